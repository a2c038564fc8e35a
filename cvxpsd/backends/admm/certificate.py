"""A lower bound on the optimum, by weak duality (Boyd and Vandenberghe 2004, chapter 5).

Take any residual r, and dual variables y that are subgradients of the prox functions. For every
feasible u and x,

    objective ≥ Re⟨r, data⟩ − ½‖r‖² + (a constant of y) + s · x,

where the dual residual s is λJ/2 − ‖Hᴴr‖²/(2λ) + Kᵀy on σ, and Kᵀy alone on an auxiliary variable.
At the optimum s is zero, except where σ is on a limit. Before then, s · x is bounded by taking x
at the largest that it could be (Jansson 2004).
"""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.backends.admm.compiler.form import StandardForm
from cvxpsd.backends.admm.state import State
from cvxpsd.backends.admm.u_update import from_parts
from cvxpsd.model.mixing import energy
from cvxpsd.model.objective import Model
from cvxpsd.model.ridge import Ridge
from cvxpsd.support.threads import one_blas_thread

# Where nothing else bounds x at the optimum, it is taken to be within this many times its size now.
MAX_GROWTH = 10.0
_RESIDUAL_TOLERANCE = 1e-10


@one_blas_thread
def lower_bound(model: Model, form: StandardForm, state: State) -> float:
    """From the dual variables of a state that a prox has just left."""
    data = model.data
    residual = _data_residual(model, form, state)
    bound = np.vdot(residual, data.y).real - np.vdot(residual, residual).real / 2
    constant, dual_residual = _minorant_of_penalties(model, form, state)
    bound += constant

    phi_slope = model.lams * data.shape[0] / 2
    on_sigma = dual_residual[: form.sigma_width].reshape(form.floor.shape)
    on_sigma += phi_slope - energy(data.adjoint(residual)) / (2 * model.lams)
    bound += np.vdot(on_sigma.clip(0), form.floor)

    sigma = state.x[: form.sigma_width].reshape(form.floor.shape).clip(0)
    shortfall = -on_sigma.clip(max=0)
    capped = form.ceiling <= MAX_GROWTH * sigma
    bound -= shortfall[capped] @ form.ceiling[capped]
    on_auxiliaries = abs(dual_residual[form.sigma_width :])
    bound -= np.vdot(on_auxiliaries, _largest_auxiliaries(model, form, state))

    # φ is at least λJσ/2, so that sum cannot exceed the objective unless a cost is negative.
    largest_phi = max(bound, 0)
    if not model.is_declared():
        largest_phi = max(bound, MAX_GROWTH * np.sum(phi_slope * sigma))
    bound -= largest_phi * (shortfall / phi_slope)[~capped].max(initial=0)
    return float(bound)


def _data_residual(model: Model, form: StandardForm, state: State) -> NDArray:
    """The residual r that the next u-update would leave."""
    data = model.data
    allowed = form.ceiling > 0
    scale = state.scale[:, None]
    target = from_parts((state.phi.primal - state.phi.dual * scale)[:-1] * allowed, data)
    ridge = Ridge(data, allowed * scale / model.lam, data.weights)
    return ridge.multiplier(data.y - data.forward(target), _RESIDUAL_TOLERANCE)[0]


def _minorant_of_penalties(model: Model, form: StandardForm, state: State) -> tuple[float, NDArray]:
    """A constant and a gradient, such that the costs are at least constant + gradient · x."""
    x = state.x
    function = form.function
    dual = model.lam * state.penalties.dual
    multipliers = model.lam * state.multipliers
    active = multipliers[1:] > 0
    constant = form.constant + np.vdot(dual, function.offset)
    constant -= multipliers[1:][active] @ form.alphas[active]

    by_entry = np.repeat(multipliers, np.diff(form.edges))
    squares = (function.smoothing * dual**2).ravel()[: form.edges[-1]]
    constant -= np.sum(squares[by_entry > 0] / by_entry[by_entry > 0]) / 2

    if form.cones is not None:
        constant += form.cones.unpack(x, dual.ravel()[form.edges[-1] :]).constant
        constant -= x.ravel() @ form.cones.p @ x.ravel() / 2
    return float(constant), form.gradient(x, dual)


def _largest_auxiliaries(model: Model, form: StandardForm, state: State) -> NDArray:
    """How large each auxiliary entry of x is taken to be at the optimum, at most."""
    x = state.x
    typical = np.full(x.size, max(x[: form.sigma_width].max(), model.amplitude()))
    if form.cones is not None:
        typical[form.cones.indices] *= form.cones.sizes
    return MAX_GROWTH * np.maximum(abs(x), typical.reshape(x.shape))[form.sigma_width :]
