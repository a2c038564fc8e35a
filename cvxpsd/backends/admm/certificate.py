"""A lower bound on the optimum, by weak duality (Boyd and Vandenberghe 2004, chapter 5).

Take dual variables y in the domain of each prox function's conjugate, and any multiplier μ on the
residual. Let g be the pull on u, which is Hᴴμ less Kᵀy on u. For every feasible u and x,

    objective ≥ Re⟨μ, samples⟩ + (a constant of y and μ) + s · x,

where the slope s is λJ/2 − ‖g‖² / 2λ + Kᵀy on σ, and Kᵀy alone on an auxiliary variable. At the
optimum s is zero, except where σ is on a limit. Before then, two more steps are needed.

- An auxiliary variable can be as large as it likes, so y is corrected until s is zero on it.
- A negative s on σ costs at most a share of Φ = Σ λJσ/2, and Φ is bounded by the objective itself.

If either fails, the bound is −∞.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from cvxpsd.backends.admm.compiler.form import StandardForm
from cvxpsd.backends.admm.compiler.prox_function import UNGROUPED, group_lengths
from cvxpsd.backends.admm.state import State
from cvxpsd.backends.admm.u_update import from_parts
from cvxpsd.model.mixing import energy
from cvxpsd.model.objective import Model
from cvxpsd.model.ridge import Ridge
from cvxpsd.support.threads import one_blas_thread

_NEAR_CEILING = 10.0  # times σ: a ceiling that is lower bounds its bin better than Φ does
_RESIDUAL_TOLERANCE = 1e-10
_ROUNDING = 1e-10  # of the terms in a slope: a smaller sum is zero
_REGULARISATION = 1e-12  # of the diagonal, for variables that the terms do not determine
_MAX_CORRECTIONS = 300
_TINY = 1e-300


class Minorant(NamedTuple):
    """objective ≥ constant − share · Φ, for every feasible point."""

    constant: float
    share: float


def lower_bound(model: Model, own: Minorant, solve: Callable[[Model], Minorant]) -> float:
    """The optimum is at least this. `solve` finds the minorant of another model, if need be."""
    if own.share == 0 or own.constant == -np.inf:
        return own.constant
    if model.has_no_negative_cost():
        floor = 0.0 if model.takes("residual") else model.data.unexplainable
        phi_share = 1.0
    else:  # the objective is that with half of λ, and at least Φ / 2 more
        floor, share = solve(replace(model, lam=model.lam / 2))
        phi_share = (1 - share) / 2
    if phi_share <= 0 or floor == -np.inf:
        return -np.inf
    # Φ ≤ (optimum − floor) / phi_share
    ratio = own.share / phi_share
    return max(floor, (own.constant + ratio * floor) / (1 + ratio))


@one_blas_thread
def minorant(model: Model, form: StandardForm, state: State) -> Minorant:
    """From the dual variables of any state."""
    data = model.data
    lam = model.lam
    duals = _Duals(form, lam * state.multipliers)
    dual = duals.balanced(lam * state.penalties.dual.astype(float), state.x)
    if dual is None:
        return Minorant(-np.inf, 0.0)
    constant = duals.constant(dual, state.x)
    slope = form.gradient(state.x, dual)

    pulls = {}
    for name, split in form.splits.items():
        own_slope = slope
        if split.form is not None:
            own = state.splits[name]
            own_duals = _Duals(split.form, lam * own.multipliers)
            own_dual = own_duals.projected(lam * own.rows.dual[:, None])
            x = np.zeros((split.form.width, 1))
            constant += own_duals.constant(own_dual, x)
            own_slope = split.form.gradient(x, own_dual)
        pulls[name] = own_slope.ravel()[split.order]
    if "residual" in pulls:
        mu = pulls["residual"].view(complex).reshape(data.y.shape)
    else:
        mu = _least_squares_residual(model, form, state)
        constant -= np.vdot(mu, mu).real / 2
    constant += np.vdot(mu, data.y).real
    pull = data.adjoint(mu)
    if "u" in pulls:
        pull -= from_parts(pulls["u"].reshape(-1, *form.floor.shape), data)

    phi_slope = model.lams * data.shape[0] / 2
    on_sigma = slope[: form.sigma_width].reshape(form.floor.shape)
    on_sigma = on_sigma + phi_slope - energy(pull) / (2 * model.lams)
    constant += np.vdot(on_sigma.clip(0), form.floor)
    shortfall = -on_sigma.clip(max=0)
    sigma = state.x[: form.sigma_width].reshape(form.floor.shape).clip(0)
    capped = form.ceiling <= _NEAR_CEILING * sigma
    constant -= shortfall[capped] @ form.ceiling[capped]
    return Minorant(float(constant), float((shortfall / phi_slope)[~capped].max(initial=0)))


def _least_squares_residual(model: Model, form: StandardForm, state: State) -> NDArray:
    """The residual that the next u-update would leave."""
    data = model.data
    allowed = form.ceiling > 0
    scale = state.scale[:, None]
    dual = state.phi.dual[:-1]
    if "u" in form.splits:
        dual = dual + state.splits["u"].pull(form.splits["u"]).reshape(dual.shape)
    target = from_parts((state.phi.primal[:-1] - dual * scale) * allowed, data)
    ridge = Ridge(data, allowed * scale / model.lam, data.weights)
    return ridge.multiplier(data.y - data.forward(target), _RESIDUAL_TOLERANCE)[0]


class _Duals:
    """The dual variables (rows, period) that a form allows, under these `multipliers`."""

    def __init__(self, form: StandardForm, multipliers: NDArray) -> None:
        self.form = form
        self.multipliers = multipliers
        function = form.function
        self.end = form.edges[-1]  # the rows of the cones follow
        by_entry = np.zeros(function.offset.size)
        by_entry[: self.end] = np.repeat(multipliers, np.diff(form.edges))
        self.multiplier = by_entry.reshape(function.offset.shape)
        is_active = self.multiplier > 0
        self.lower = self.multiplier * np.where(is_active, function.lower, 0)
        self.upper = self.multiplier * np.where(is_active, function.upper, 0)

    def constant(self, dual: NDArray, x: NDArray) -> float:
        """The form's costs are at least this plus x times `form.gradient`, where it is feasible."""
        form = self.form
        active = self.multipliers[1:] > 0
        constant = form.constant + np.vdot(dual, form.function.offset)
        constant -= self.multipliers[1:][active] @ form.alphas[active]
        constant -= np.sum(form.function.smoothing * dual**2 / (self.multiplier + _TINY)) / 2
        if form.cones is not None:
            constant += form.cones.unpack(x, dual.ravel()[self.end :]).constant
            constant -= x.ravel() @ form.cones.p @ x.ravel() / 2
        return float(constant)

    def projected(self, dual: NDArray) -> NDArray:
        """The nearest that are allowed."""
        group = self.form.function.group
        shrinkage = np.minimum(self.upper / (group_lengths(dual, group) + _TINY), 1)
        allowed = np.where(group == UNGROUPED, dual.clip(self.lower, self.upper), dual * shrinkage)
        cones = self.form.cones
        if cones is not None:  # by Moreau's identity, for the polar cone
            in_cones = dual.ravel()[self.end :].copy()
            cones.project(in_cones, np.zeros(len(in_cones)))
            allowed.ravel()[self.end :] = dual.ravel()[self.end :] - in_cones
        return allowed

    def balanced(self, dual: NDArray, x: NDArray) -> NDArray | None:
        """Some that are allowed, near these, with no slope on any auxiliary variable; or None.

        It projects in turn onto those with no slope, and onto those that are allowed. Where there
        are only norms, it is enough to shrink the first until they are allowed.
        """
        form = self.form
        dual = self.projected(dual)
        columns = form.auxiliaries()
        if not len(columns):
            return dual
        matrix = form.function.operator.matrix(x.size)[:, columns]
        of_cost = form.gradient(x, 0 * dual).ravel()[columns]
        largest = (abs(matrix).T @ abs(dual).ravel() + abs(of_cost)).max()

        def slope(candidate: NDArray) -> NDArray:
            return matrix.T @ candidate.ravel() + of_cost

        freedom = self._freedom(dual).ravel()
        normal = matrix.T @ sparse.diags_array(freedom) @ matrix
        regularisation = _REGULARISATION * np.where(normal.diagonal() > 0, normal.diagonal(), 1)
        factors = splu(sparse.csc_array(normal + sparse.diags_array(regularisation)))
        allowed = dual
        for _ in range(_MAX_CORRECTIONS):
            if abs(slope(allowed)).max() <= _ROUNDING * largest:
                return allowed
            dual = 2 * allowed - dual  # a reflection, which can reach the inside in a few steps
            for _ in range(2):  # the second undoes the regularisation
                dual = dual - (freedom * (matrix @ factors.solve(slope(dual)))).reshape(dual.shape)
            allowed = self.projected(dual)
        moved = allowed != dual
        shrunk = self.projected(dual * abs(allowed[moved] / (dual[moved] + _TINY)).min(initial=1))
        return shrunk if abs(slope(shrunk)).max() <= _ROUNDING * largest else None

    def _freedom(self, dual: NDArray) -> NDArray:
        """About how far each may move. One that has a limit at zero moves in proportion."""
        size = group_lengths(dual, self.form.function.group)
        is_two_sided = (self.lower < 0) & (self.upper > 0)
        freedom = np.where(is_two_sided, np.minimum(self.upper, size.max()), size)
        is_fixed = self.lower == self.upper
        is_fixed.ravel()[self.end :] = False
        return np.where(is_fixed, 0, freedom)
