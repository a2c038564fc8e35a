"""When to stop: σ has settled, and the primal and dual residuals are small."""

import math
from collections import deque

import numpy as np
from numpy.typing import NDArray

from cvxpsd.backends.admm import tuning
from cvxpsd.backends.admm.compiler.prox_function import COST
from cvxpsd.backends.admm.iteration import ADMM
from cvxpsd.backends.admm.state import PrimalDual
from cvxpsd.support.jit import kernel

_TINY = 1e-300
_ROUNDING = 1e-9  # of the data's amplitude: a source that is weaker cannot be told from zero


def next_check(iteration: int) -> int:
    return max(iteration + tuning.CHECK_INTERVAL, round(iteration * tuning.CHECK_GROWTH))


class StoppingRule:
    """Estimates σ's relative distance from the solution, at each check.

    The error falls as a power of the iteration at first, and geometrically later. Over intervals
    that grow by a constant factor the steps then shrink by a constant ratio q, or faster, so the
    distance still to go is at most step · q / (1 − q). Each gate is held to `tol`. Once they all
    meet it, the residuals are checked too, and each source at its own scale.

    Args:
        admm: whose iterates are judged.

    Attributes:
        norm: ‖σ‖ at the last check, or the least that counts as more than zero.
        weak_scale: a better scale for each source, if only weak ones are holding up the stop.
    """

    def __init__(self, admm: ADMM) -> None:
        self.admm = admm

        model = admm.model
        bins_in_a_gate = admm.form.floor.size / model.data.gates
        self.floors = tuning.ZERO_SIGMA * model.amplitudes() * np.sqrt(bins_in_a_gate)
        self.norm = float(np.linalg.norm(self.floors))
        self.weak_scale: NDArray | None = None
        self.sigmas: deque[tuple[int, NDArray]] = deque(maxlen=tuning.CHECK_LAG + 1)
        self.steps: deque[float] = deque(maxlen=tuning.CHECK_LAG + 1)

    def error(self, iteration: int, sigma: NDArray) -> float:
        """Given σ at this check. It is infinite for the first few."""
        admm = self.admm
        self.sigmas.append((iteration, sigma))
        if len(self.sigmas) <= tuning.CHECK_LAG:
            return np.inf
        earlier_iteration, earlier_sigma = self.sigmas[0]
        squares = _squared_steps_and_sizes(sigma, earlier_sigma)
        steps, norms = np.sqrt(squares.reshape(2, len(self.floors), -1).sum(axis=2))
        norms = np.maximum(norms, self.floors)
        self.norm = math.sqrt(norms @ norms)
        self.steps.append(float((steps / norms).max()))
        if len(self.steps) <= tuning.CHECK_LAG:
            return np.inf
        steps_to_go = self._steps_to_go(iteration, iteration - earlier_iteration)
        error = self.steps[-1] * steps_to_go
        if error > admm.tol:
            return error

        error = max(error, kkt_error(admm, self.norm))
        if error <= admm.tol:
            error = max(
                error, self._error_by_source(np.sqrt(squares[0]), np.sqrt(squares[1]), steps_to_go)
            )
        admm.penalties.use_double_precision()  # in case rounding is what is left
        return error

    def _steps_to_go(self, iteration: int, interval: int) -> float:
        """The distance still to go, over the last step."""
        data = self.admm.model.data
        # With more bins than pulses, σ drifts slowly among spectra that the data cannot tell apart.
        is_geometric = self.admm.penalties.solver.by_bin and data.shape[2] <= data.y.shape[-1]
        if is_geometric and iteration < tuning.LONG_SOLVE:
            min_contraction = tuning.GEOMETRIC_CONTRACTION
            horizon = tuning.GEOMETRIC_HORIZON
        else:
            min_contraction = tuning.MIN_CONTRACTION
            horizon = tuning.DRIFT_HORIZON
        contraction = self.steps[-1] / self.steps[0] if self.steps[0] else 1
        contraction = min(max(contraction, min_contraction), tuning.MAX_CONTRACTION)
        growth = min(max(iteration / tuning.LONG_SOLVE, 1), tuning.MAX_MARGIN_GROWTH)
        series = tuning.ERROR_MARGIN * growth * contraction / (1 - contraction)
        # Slow drift hides behind a warm start's first quick steps, so it is projected ahead too.
        return max(series, horizon / interval)

    def _error_by_source(self, steps: NDArray, sizes: NDArray, steps_to_go: float) -> float:
        """The worst source's error over SOURCE_LEEWAY. None counts as weaker than the noise."""
        admm = self.admm
        data = admm.model.data
        bins = data.shape[2]
        scale = admm.scale
        apart = admm.phi.x - admm.phi.z()
        residuals = scale * np.sqrt(np.einsum("jnk,jnk->n", apart, apart) / (1 + admm.trials))
        distances = np.maximum(steps * steps_to_go, residuals) / tuning.SOURCE_LEEWAY
        if (distances <= admm.tol * sizes).all():
            return float((distances / (sizes + _TINY)).max())

        misfit = abs(data.residual(admm.result()[1]))
        noise = tuning.FAINT_SOURCE * np.median(misfit, axis=(0, 2, 3)) / data.mixing.norm
        noise = np.maximum(noise, _ROUNDING * admm.model.amplitudes())
        sizes = np.maximum(sizes, np.repeat(noise, len(sizes) // data.gates) * np.sqrt(bins))
        errors = distances / sizes
        suitable = tuning.WEAK_SCALE * np.maximum(sizes, residuals) / np.sqrt(bins)
        is_too_coarse = scale > tuning.MAX_GROWTH * suitable
        if (is_too_coarse & (errors > tuning.STALLED * admm.tol)).any():
            self.weak_scale = np.where(is_too_coarse, suitable, scale)
        return float(errors.max())


@kernel
def _squared_steps_and_sizes(now: NDArray, before: NDArray) -> NDArray:
    """‖now − before‖² and ‖now‖² of each row, in one pass: (2, rows)."""
    squares = np.empty((2, len(now)))
    for n in range(len(now)):
        step = now.dtype.type(0)
        size = now.dtype.type(0)
        for k in range(now.shape[1]):
            difference = now[n, k] - before[n, k]
            step += difference * difference
            size += now[n, k] * now[n, k]
        squares[0, n] = step
        squares[1, n] = size
    return squares


def kkt_error(admm: ADMM, norm: float) -> float:
    """The primal and dual residuals (Boyd et al. 2011, section 3.3), as a relative error in σ.

    After a prox, each dual variable is exactly a subgradient of its function at the copy z. So the
    iterates are a solution if x = z, and if the dual variables on x sum to zero. Each residual is
    measured against φ, whose slope in σ is λJ/2 whatever the penalty. No ρ enters, so a poor one
    can delay the stop, but cannot bring it forward.

    Args:
        admm: just after a step.
        norm: ‖σ‖, or the least that counts as more than zero.
    """
    sigma = abs(admm.sigma())
    phi = admm.phi.unscaled()
    rows = admm.penalties.block.unscaled()
    phi_value = admm.trials * max(sigma.sum(), norm)  # about λφ, over λ
    return max(
        tuning.RESIDUAL_MARGIN * _primal_error(admm, phi, rows, norm, phi_value),
        _dual_error(admm, phi, rows, sigma) / norm,
        _excess_cost(admm, rows) / phi_value,
    )


def _primal_error(
    admm: ADMM, phi: PrimalDual, rows: PrimalDual, norm: float, phi_value: float
) -> float:
    """How far (u, σ) is from its copy, and how far σ must move for K x to reach its own."""
    penalties = admm.penalties
    scale = admm.scale
    distances = [
        np.linalg.norm(admm.phi.x * scale[:, None] - phi.primal) / np.sqrt(1 + admm.trials)
    ]
    residual = penalties.block.x - rows.primal
    squares = np.vecdot(residual, residual) / penalties.row_scale
    distances.append(np.sqrt(squares.sum() * (scale @ scale) / scale.sum()))
    # A stencil can hide a large, smooth error in σ. Its dual variable is then large in proportion,
    # so their product, which is that part of the duality gap, shows it.
    gaps = [np.vdot(abs(rows.dual), abs(residual))]
    for name, split in admm.data_side.splits.items():
        unit = admm.model.data.mixing.norm if name == "residual" else 1.0
        residual, dual = split.primal_residual()
        distances.append(np.linalg.norm(residual) / (unit * np.sqrt(admm.trials)))
        gaps.append(abs(dual) @ abs(residual))
    return float(max(max(distances) / norm, 2 * max(gaps) / phi_value))


def _dual_error(admm: ADMM, phi: PrimalDual, rows: PrimalDual, sigma: NDArray) -> float:
    """φ's curvature in σ is about λJ / σ, which turns the dual residual into a distance."""
    form = admm.form
    penalties = admm.penalties
    lam = admm.model.lam
    scale = admm.scale
    gradient = form.gradient(penalties.x.astype(float), lam * rows.dual.astype(float)) / lam
    on_sigma = gradient[: form.sigma_width].reshape(sigma.shape) + phi.dual[-1]
    distance = np.linalg.norm(on_sigma * np.maximum(sigma, tuning.WEAK_BIN * scale[:, None]))
    # A column's scale says how far its variable moves for a given move of σ.
    in_sigmas_unit = np.sqrt(penalties.column_scale * scale.mean())[:, None] * gradient
    of_auxiliaries = np.linalg.norm(in_sigmas_unit.ravel()[form.auxiliaries()])
    return float(max(distance, tuning.WEAK_BIN * of_auxiliaries) / admm.trials)


def _excess_cost(admm: ADMM, rows: PrimalDual) -> float:
    """The most by which the costs over λ, at the σ that would be returned, exceed those at z.

    A large weight makes that large even where σ is close.
    """
    form = admm.form
    function = form.function
    is_cost = function.bound == COST
    if not is_cost.any():
        return 0.0
    x = admm.penalties.x.astype(float)
    x[: form.sigma_width] = admm.result()[0].reshape(-1, form.period)
    residual = (form.image(x) - rows.primal)[is_cost]
    limit = np.where(residual > 0, function.upper[is_cost], -function.lower[is_cost])
    is_kinked = np.isfinite(limit) & (function.smoothing[is_cost] == 0)
    return float(limit[is_kinked] @ abs(residual[is_kinked])) / admm.model.lam
