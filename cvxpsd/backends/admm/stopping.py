"""When to stop: σ has settled, and the primal and dual residuals are small."""

from collections import deque
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cvxpsd.backends.admm import tuning
from cvxpsd.backends.admm.iteration import ADMM
from cvxpsd.model.solution import Progress
from cvxpsd.support.jit import kernel


def next_check(iteration: int) -> int:
    return max(iteration + 2, round(iteration * tuning.CHECK_GROWTH))


def is_nearly_done(history: Sequence[Progress], tol: float) -> bool:
    """Whether the error's trend reaches `tol` before new step sizes could show any gain.

    They make σ jump, and the error estimate is blind until that jump has left its window.
    """
    if len(history) <= tuning.CHECK_LAG:
        return False
    now = history[-1].error
    before = history[-1 - tuning.CHECK_LAG].error
    return now * now < tol * before < np.inf


class ErrorEstimate:
    """Extrapolates σ's distance from its limit.

    The error falls as a power of the iteration at first, and geometrically later. Over intervals
    that grow by a constant factor the steps then shrink by a constant ratio q, or faster, so the
    distance still to go is at most step · q / (1 − q).

    Args:
        floor: a ‖σ‖ that is smaller than this is judged by its absolute error.
        geometric: whether the convergence is geometric from the start.

    Attributes:
        norm: ‖σ‖ at the last check, or `floor`.
    """

    def __init__(self, floor: float, geometric: bool) -> None:
        self.geometric = geometric
        self.floor = floor
        self.norm = floor
        self.sigmas: deque[tuple[int, NDArray]] = deque(maxlen=tuning.CHECK_LAG + 1)
        self.steps: deque[float] = deque(maxlen=tuning.CHECK_LAG + 1)

    def __call__(self, iteration: int, sigma: NDArray) -> float:
        """The relative error, given σ at this check. It is infinite for the first few."""
        self.sigmas.append((iteration, sigma))
        if len(self.sigmas) <= tuning.CHECK_LAG:
            return np.inf
        earlier_iteration, earlier_sigma = self.sigmas[0]
        step, norm = _distance_and_norm(sigma.ravel(), earlier_sigma.ravel())
        self.steps.append(step)
        if len(self.steps) <= tuning.CHECK_LAG:
            return np.inf
        self.norm = max(norm, self.floor)

        if self.geometric and iteration < tuning.LONG_SOLVE:
            min_contraction = tuning.GEOMETRIC_CONTRACTION
            horizon = tuning.GEOMETRIC_HORIZON
        else:
            min_contraction = tuning.MIN_CONTRACTION
            horizon = tuning.DRIFT_HORIZON
        contraction = step / self.steps[0] if self.steps[0] else 1
        contraction = min(max(contraction, min_contraction), tuning.MAX_CONTRACTION)
        growth = min(max(iteration / tuning.LONG_SOLVE, 1), tuning.MAX_MARGIN_GROWTH)
        series = tuning.ERROR_MARGIN * growth * contraction / (1 - contraction)
        # Slow drift hides behind a warm start's first quick steps, so it is projected ahead too.
        drift = horizon / (iteration - earlier_iteration)
        return step * max(series, drift) / self.norm


@kernel
def _distance_and_norm(a: NDArray, b: NDArray) -> tuple[float, float]:
    """‖a − b‖ and ‖a‖, in one pass."""
    squared_distance = 0.0
    squared_norm = 0.0
    for i in range(len(a)):
        squared_distance += (a[i] - b[i]) ** 2
        squared_norm += a[i] ** 2
    return np.sqrt(squared_distance), np.sqrt(squared_norm)


def kkt_error(admm: ADMM, norm: float) -> float:
    """The primal and dual residuals (Boyd et al. 2011, section 3.3), as a relative error in σ.

    After a prox, each dual variable is exactly a subgradient of its function at the copy z. So the
    iterates are a solution if x = z, and if the dual variables on σ sum to zero. Each residual is
    measured against φ, whose slope in σ is λJ/2 whatever the penalty. No ρ enters, so a poor one
    can delay the stop, but cannot bring it forward.

    Args:
        admm: just after a step.
        norm: ‖σ‖, or the least that counts as more than zero.
    """
    penalties = admm.penalties
    trials = admm.trials
    scale = admm.scale
    phi = admm.phi.unscaled()
    rows = penalties.block.unscaled()
    sigma = abs(admm.sigma())

    # How far (u, σ) is from its copy; and how far σ would have to move for K x to reach its own.
    phi_residual = np.linalg.norm(admm.phi.x * scale[:, None] - phi.primal) / np.sqrt(1 + trials)
    residual = penalties.block.x - rows.primal
    squares = np.vecdot(residual, residual) / penalties.row_scale
    row_residual = np.sqrt(squares.sum() * np.average(scale, weights=scale))
    # A stencil can hide a large, smooth error in σ. Its dual variable is then large in proportion,
    # so their product, which is that part of the duality gap, shows it.
    gap = np.vdot(abs(rows.dual), abs(residual)) / (trials * max(sigma.sum(), norm))
    primal_error = max(phi_residual / norm, row_residual / norm, 2 * gap)
    for name, split in admm.data_side.splits.items():
        unit = admm.model.data.mixing.norm if name == "residual" else 1.0
        residual, dual = split.primal_residual()
        primal_error = max(primal_error, np.linalg.norm(residual) / (unit * norm * np.sqrt(trials)))
        primal_error = max(
            primal_error, 2 * (abs(dual) @ abs(residual)) / (trials * max(sigma.sum(), norm))
        )

    # φ's curvature in σ is about λJ / σ, which turns the dual residual into a distance.
    form = admm.form
    lam = admm.model.lam
    gradient = form.gradient(penalties.x.astype(float), lam * rows.dual)[: form.sigma_width] / lam
    dual_residual = gradient.reshape(sigma.shape) + phi.dual[-1]
    distance = dual_residual / trials * np.maximum(sigma, tuning.WEAK_BIN * scale[:, None])
    dual_error = np.linalg.norm(distance) / norm
    return float(max(tuning.RESIDUAL_MARGIN * primal_error, dual_error))
