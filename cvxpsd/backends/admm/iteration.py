"""One iteration of the ADMM, in the scaled form of Boyd et al. (2011), sections 3.1.1 and 3.4.3.

With x = (σ, auxiliary variables), the model is split as

    minimise    ½ ‖y − H u‖² + λ φ(z₁) + f(z₂)
    subject to  (u, σ) = z₁,    K x + offset = z₂.

`ADMM.step` has the updates. A loss, or a term in u, adds a third block; see splits.py.
"""

import numpy as np
from numpy.typing import DTypeLike, NDArray

from cvxpsd.backends.admm import prox, tuning
from cvxpsd.backends.admm.compiler.form import StandardForm
from cvxpsd.backends.admm.data_side import DataSide
from cvxpsd.backends.admm.momentum import Momentum
from cvxpsd.backends.admm.splits import CopyBlock
from cvxpsd.backends.admm.state import Block, State
from cvxpsd.backends.admm.step_sizes import StepSizes, sigma_rho, sigma_rho_by_bin
from cvxpsd.backends.admm.u_update import from_parts
from cvxpsd.backends.admm.x_update import x_update_for
from cvxpsd.model.objective import Model
from cvxpsd.support.jit import kernel
from cvxpsd.support.memory import aligned

# Newton steps in the prox of φ. One is enough once the last iteration's root is close.
_FIRST_NEWTON_STEPS = 8
_NEWTON_STEPS_AFTER_NEW_RHO = 3
_NO_CEILING = 1e30  # which single precision still holds
_SINGLE_RANGE = 1e-9, 1e9  # of scales and weights, whose products single precision still holds
_VANISHED = 1e-3  # of a source's scale


def fits_single(values: NDArray) -> bool:
    """Whether all are in range for single precision, or else zero or infinite."""
    sizes = abs(values)
    is_outside = (sizes < _SINGLE_RANGE[0]) | (sizes > _SINGLE_RANGE[1])
    return not (is_outside & (sizes > 0) & (sizes < np.inf)).any()


class ADMM:
    """The iterates of one solve, and the updates that move them. `restart` gives it its first.

    Attributes:
        phi: the block (u, σ) = z₁, as (2J + 1, N, L), in each source's scale.
        penalties: the block K x + offset = z₂, with x, in the model's own units.
        scale: (N,), of each source.
    """

    newton_steps: int

    def __init__(self, model: Model, step_sizes: StepSizes, tol: float) -> None:
        self.model = model
        self.form = step_sizes.form
        self.tol = tol
        function = self.form.function
        numbers = np.array(model.lam), function.lower, function.upper, function.smoothing
        self.may_be_single = tol > tuning.SINGLE_PRECISION_TOL and all(map(fits_single, numbers))
        self.trials = model.data.shape[0]
        self.penalties = PenaltyBlock(step_sizes, model.lam)
        self.data_side = DataSide(model, self.form, tol / 10)

    def step(self) -> None:
        """Take one iteration. With w the scaled dual variables and γ the relaxation,

        u  ← argmin  ½ ‖y − H u‖² + ρ₁/2 ‖u − (z₁ − w₁)ᵤ‖²
        x  ← argmin  ρ₁/2 ‖σ − (z₁ − w₁)_σ‖² + ρ₂/2 ‖K x + offset − (z₂ − w₂)‖²

        v₁ = γ (u, σ) + (1 − γ) z₁ + w₁            z₁ ← prox_{λφ/ρ₁}(v₁)    w₁ ← v₁ − z₁
        v₂ = γ (K x + offset) + (1 − γ) z₂ + w₂    z₂ ← prox_{f/ρ₂}(v₂)     w₂ ← v₂ − z₂
        """
        # In this order each block's prox finds its arrays still in the cache.
        self.penalties.update_x(*self.on_sigma)
        self.penalties.prox()
        self.data_side.update_u(*self.on_u)
        self._prox_phi()
        if self.form.splits:
            self.data_side.prox(self.phi.x[:-1], self.penalties.x.ravel())

    def _prox_phi(self) -> None:
        prox.prox_phi(
            *self.flat,
            self.phi.gamma,
            self.root,
            self.inverse_rho,
            self.newton_steps,
            self.weight,
            self.limits,
        )
        self.newton_steps = 1

    def restart(self, state: State) -> None:
        """Go on from `state`, with its step sizes."""
        model = self.model
        form = self.form
        self.scale = state.scale
        scale = state.scale[:, None]
        single = self.may_be_single and fits_single(scale) and not state.needs_double
        dtype = np.float32 if single else np.float64
        self.sigma_rho: NDArray | float = sigma_rho(self.trials)
        rho = np.append(np.ones(2 * self.trials), self.sigma_rho)[:, None, None]
        self.phi = Block(state.phi, scale, rho, state.gamma, dtype)
        self.on_u = self.phi.target[:-1], self.phi.x[:-1]
        self.on_sigma = self.phi.target[-1], self.phi.x[-1]
        self.data_side.restart(state.splits, state.scale, state.gamma, dtype)
        self.penalties.restart(state, self.sigma_rho, single, self.data_side.copies)

        # What `prox_phi` takes.
        arrays = self.phi.x, self.phi.carry, self.phi.target
        self.flat = [each.reshape(len(each), -1) for each in arrays]
        self.weight = None if model.relative is None else model.relative.ravel().astype(dtype)
        self.limits = None
        if form.floor.any() or np.isfinite(form.ceiling).any():
            limits = np.array([form.floor, form.ceiling]) / scale
            self.limits = limits.clip(max=_NO_CEILING).reshape(2, -1).astype(dtype)
        self.inverse_rho = aligned(np.full(form.floor.size, 1 / self.sigma_rho), dtype)
        self.root_at_zero = 1 if self.weight is None else self.weight
        self.root = aligned(self.root_at_zero + self.phi.x[-1].ravel().clip(0), dtype)
        self.newton_steps = _FIRST_NEWTON_STEPS
        self.momentum = Momentum(self.phi, self.weight)

    def fit_rho_of_splits(self) -> None:
        """Revise ρ on u and on the residual."""
        states = self.data_side.refitted()
        if states is None:
            return
        self.data_side.restart(states, self.scale, self.phi.gamma, self.data_side.dtype)
        if self.data_side.copies:
            penalties = self.penalties
            penalties.restart(self.state(), self.sigma_rho, penalties.single, self.data_side.copies)

    def fit_rho_by_bin(self) -> None:
        """Give each bin of σ and each entry of K x its own ρ, if the x-update allows that."""
        if not self.penalties.solver.by_bin:
            return
        if self.form.cones is None:  # whose rows share one ρ, which suits one ρ on σ
            dual = (self.phi.z(-1) - self.phi.target[-1]) * np.asarray(self.phi.rho)[-1]
            self.sigma_rho = sigma_rho_by_bin(self.trials, self.phi.x[-1], dual)
            self.inverse_rho[:] = 1 / self.sigma_rho.ravel()
            self.phi.set_rho(self.sigma_rho, rows=-1)
            self.newton_steps = _NEWTON_STEPS_AFTER_NEW_RHO
        self.penalties.fit_rho_by_entry(self.sigma_rho)

    def sigma(self, dtype: DTypeLike = float) -> NDArray:
        """(N, L), from the x-update. It may be a little below zero."""
        return self.penalties.sigma.astype(dtype)

    def u(self) -> NDArray:
        """Each source's real and imaginary parts (G·N, 2J·K), from the u-update."""
        return np.hstack(list(self.phi.x[:-1])) * self.scale[:, None]

    def state(self) -> State:
        penalties = self.penalties
        return State(
            phi=self.phi.unscaled(),
            x=penalties.x.astype(float),
            penalties=penalties.block.unscaled(),
            multipliers=penalties.multipliers.copy(),
            scale=self.scale,
            beta=penalties.beta,
            splits=self.data_side.states(),
            gamma=self.phi.gamma,
        )

    def result(self) -> tuple[NDArray, NDArray]:
        """σ and u from the least-squares updates, whose u fits the data and whose σ is smooth.

        Where σ is near zero it is raised, by no more than the primal residual, so that φ stays as
        small as it is at the copy z₁.
        """
        x = self.phi.x
        z = self.phi.z()
        scale = self.scale[:, None]
        if (self.root == self.root_at_zero).all() and abs(x).max() < _VANISHED:
            return np.zeros(x.shape[1:]), np.zeros(self.model.data.shape, complex)
        residual = np.sqrt(2 * ((x[:-1] - z[:-1]) ** 2).mean(axis=0))
        sigma = np.maximum(self.sigma(), np.maximum(z[-1] / 2, residual) * scale)
        sigma = sigma.clip(self.form.floor, self.form.ceiling)
        u = from_parts(x[:-1] * np.where(sigma > 0, scale, 0), self.model.data)
        return sigma, u


class PenaltyBlock:
    """The constraint K x + offset = z₂, with the x-update and the prox of f.

    Attributes:
        x: (width, period). `sigma` (N, L) is a view of its first columns.
        multipliers: (bounds + 1,), on the costs and on each bound, over λ.
    """

    block: Block
    is_factored: bool

    def __init__(self, step_sizes: StepSizes, lam: float) -> None:
        self.step_sizes = step_sizes
        self.lam = lam
        self.form: StandardForm = step_sizes.form
        cones = self.form.cones
        self.solver = x_update_for(self.form, lam)
        self.proximal = prox.Proximal(self.form)
        self.has_offset = self.form.function.offset.any()
        self.has_rho_by_entry = False
        if cones is not None:
            self.cone_roots = np.zeros(cones.layout.exponential + len(cones.layout.powers))

    def update_x(self, target: NDArray, out: NDArray) -> None:
        """x ← argmin ρ₁ ‖σ − target‖² + ρ₂ ‖K x + offset − (z₂ − w₂)‖², and write its σ to `out`.

        `target` and `out` are (N, L), in each source's scale.
        """
        block = self.block
        offset = self.form.function.offset
        if not self.is_factored:
            self.solver.factor(self.proximal_weight, np.asarray(block.rho), self.single)
            self._cast(self.solver.dtype)
            self.is_factored = True
        _scale_rows(target, self.scale, self.sigma)
        for each in self.copies:
            self.x.ravel()[each.order] = each.copy.target
        row_target = block.target - offset if self.has_offset else block.target
        if self.has_offset:
            block.x[:] = offset
        else:
            block.x.fill(0)
        self.solver.solve(self.x, row_target, block.x)
        _scale_rows(self.sigma, self.inverse_scale, out)

    def prox(self) -> None:
        """z₂ ← prox_{f/ρ₂}(v₂) and w₂ ← v₂ − z₂. The prox of a cone is the projection onto it."""
        form = self.form
        x, carry, target = self.flat
        end = form.edges[-1]  # the rows of the cones follow
        gamma = self.block.gamma
        self.proximal(x, carry, target, gamma, self.multipliers)
        if form.cones is not None:
            stretch = self.step_sizes.stretch[end:]
            v = carry[end:] + gamma * x[end:]
            z = v * stretch
            form.cones.project(z, self.cone_roots)
            z /= stretch
            target[end:] = 2 * z - v
            carry[end:] = v - gamma * z

    def restart(
        self, state: State, sigma_rho: NDArray | float, single: bool, copies: list[CopyBlock]
    ) -> None:
        """Go on from `state`, which is not changed. `single` allows single precision."""
        form = self.form
        self.single = single
        self.x = state.x.astype(float)
        self.beta = state.beta
        self.multipliers = state.multipliers.copy()
        self.multipliers[0] = 1 / self.lam
        self.scale = state.scale[:, None]
        self.inverse_scale = 1 / self.scale

        self.copies = copies
        for each in copies:
            self.step_sizes.copy_scale[each.order // form.period] = 1 / np.asarray(each.copy.rho)
        self.step_sizes.balance_cones(state.penalties)
        self.row_scale, self.column_scale = self.step_sizes.scales(state.scale)
        by_row = self.beta[form.function_of_row] / self.row_scale
        rho = np.repeat(by_row[:, None], form.period, axis=1)
        if self.has_rho_by_entry:
            rho = np.where(self.step_sizes.keeps_rho[:, None], rho, self.block.rho)
        self.block = Block(state.penalties, 1.0, rho, state.gamma, self.solver.dtype)
        self.sigma = self.x[: form.sigma_width].reshape(form.floor.shape)
        self._set_weights(sigma_rho)

    def fit_rho_by_entry(self, sigma_rho: NDArray | float) -> None:
        block = self.block
        if self.form.edges[-1]:
            rho = self.step_sizes.rho_by_entry(
                np.asarray(block.rho), block.unscaled(), self.multipliers, self.row_scale
            )
            block.set_rho(rho)
        self.has_rho_by_entry = True
        self._set_weights(sigma_rho)

    def use_double_precision(self) -> None:
        if self.single:
            self.single = False
            self.is_factored = False

    def _cast(self, dtype: type) -> None:
        """Keep the iterates no more precisely than they are solved for, so they fit the cache."""
        block = self.block
        form = self.form
        block.cast(dtype)
        self.proximal.set_rho(np.asarray(block.rho), dtype)
        self.x = aligned(self.x, dtype)
        self.sigma = self.x[: form.sigma_width].reshape(form.floor.shape)
        self.flat = block.x.ravel(), block.carry.ravel(), block.target.ravel()

    def _set_weights(self, sigma_rho: NDArray | float) -> None:
        """Bring what depends on ρ up to date. σ's proximal weight is ρ₁."""
        form = self.form
        rho = np.asarray(self.block.rho)
        by_column = self.step_sizes.proximal_weight(rho, self.column_scale)
        self.proximal_weight = np.repeat(by_column[:, None], form.period, axis=1)
        on_sigma = self.proximal_weight[: form.sigma_width].reshape(self.sigma.shape)
        on_sigma[:] = sigma_rho / self.scale
        for each in self.copies:
            self.proximal_weight.ravel()[each.order] = each.copy.rho
        self.is_factored = False


@kernel
def _scale_rows(values: NDArray, factors: NDArray, out: NDArray) -> None:
    """out = values · factors (N, 1). NumPy is slow at this when the precisions differ."""
    for n in range(len(values)):
        factor = out.dtype.type(factors[n, 0])
        for k in range(values.shape[1]):
            out[n, k] = values[n, k] * factor
