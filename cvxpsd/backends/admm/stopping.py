"""When to stop: σ has settled, and the iterates meet the conditions for a minimum."""

from collections import deque
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cvxpsd.backends.admm.iteration import Splitting
from cvxpsd.model.solution import Progress
from cvxpsd.support.jit import kernel

_GROWTH, _LAG, _MARGIN, _HORIZON = 1.07, 3, 1.9, 60
_RATIOS = 0.6, 0.92  # by which the steps are taken to shrink, at best and at worst
# Step sizes for each bin keep the convergence geometric, so a cold start is trusted more.
_BRISK_RATIO, _BRISK_HORIZON, _BRISK_UNTIL = 0.42, 36, 300
# Where sources share a beam the objective is nearly flat, and σ's error is several residuals long.
# This was fitted on reference/random_problems.py.
_MARGIN_ON_DISTANCES = 10.0
_WEAK_BIN = 0.3  # of its source's unit: a force could lift a bin that is at zero by about this much


def next_check(iteration: int) -> int:
    return max(iteration + 2, round(iteration * _GROWTH))


def is_nearly_done(history: Sequence[Progress], tol: float) -> bool:
    """Whether the error's trend reaches `tol` before new step sizes could show any gain.

    They make σ jump, and the estimate is blind until that jump has left its window.
    """
    if len(history) <= _LAG:
        return False
    now, before = history[-1].error, history[-1 - _LAG].error
    return now * now < tol * before < np.inf


class ErrorEstimate:
    """Extrapolates σ's distance from its limit.

    The error falls as a power of the iteration at first, and geometrically later. Over intervals
    that grow by a constant factor the steps then shrink by a constant ratio, or faster, so the
    rest of the way is at most a geometric series.
    """

    def __init__(self, floor: float, brisk: bool) -> None:
        self.brisk = brisk
        self.floor = self.size = floor  # a σ smaller than this is judged by its absolute error
        self.sigmas: deque[tuple[int, NDArray]] = deque(maxlen=_LAG + 1)
        self.steps: deque[float] = deque(maxlen=_LAG + 1)

    def __call__(self, iteration: int, sigma: NDArray) -> float:
        """The relative error, given σ at this check."""
        self.sigmas.append((iteration, sigma))
        if len(self.sigmas) <= _LAG:
            return np.inf
        step, size = _distance_and_size(sigma.ravel(), self.sigmas[0][1].ravel())
        self.steps.append(step)
        if len(self.steps) <= _LAG:
            return np.inf
        before = self.steps[0]
        brisk = self.brisk and iteration < _BRISK_UNTIL
        best, horizon = (_BRISK_RATIO, _BRISK_HORIZON) if brisk else (_RATIOS[0], _HORIZON)
        ratio = min(max(step / before if before else 1, best), _RATIOS[1])
        self.size = max(size, self.floor)
        # A problem that has taken long tends to pause on plateaus, and is trusted less.
        margin = _MARGIN * min(max(iteration / 300, 1), 3)
        # Slow drift hides behind a warm start's first quick steps, so it is projected ahead too.
        drift = horizon / (iteration - self.sigmas[0][0])
        return step * max(margin * ratio / (1 - ratio), drift) / self.size


@kernel
def _distance_and_size(a: NDArray, b: NDArray) -> tuple[float, float]:
    """‖a − b‖ and ‖a‖, in one pass."""
    apart = own = 0.0
    for i in range(len(a)):
        apart += (a[i] - b[i]) ** 2
        own += a[i] ** 2
    return np.sqrt(apart), np.sqrt(own)


def optimality(split: Splitting, size: float) -> float:
    """How far the iterates are from the conditions for a minimum, as a relative error in σ.

    After a prox, each multiplier is exactly a slope of its function at the copy. So the iterates
    are a solution if the copies agree and the multipliers balance (the KKT conditions). Each
    residual is measured against φ, whose slope in σ is λJ/2 whatever the penalty. No step size
    enters, so a poor one can delay the stop, but cannot bring it forward.

    Args:
        split: just after both proximal steps.
        size: ‖σ‖, or the least that counts as more than zero.
    """
    penalties, trials, unit = split.penalties, split.model.data.shape[0], split.unit
    phi, (copy, multiplier) = split.phi.pair(), penalties.block.pair()
    sigma, apart = abs(split.sigma()), penalties.block.x - copy

    # How far (u, σ) is from its copy; and how far σ would have to move for K x to reach its own.
    of_phi = np.linalg.norm(split.phi.x * unit[:, None] - phi.primal) / np.sqrt(1 + trials)
    squares = np.vecdot(apart, apart) / penalties.row_sizes
    of_penalties = np.sqrt(squares.sum() * np.average(unit, weights=unit))
    # A stencil can hide a large, smooth error in σ. Its multiplier is then large in proportion, so
    # their product, which is that part of the duality gap, shows it.
    work = np.vdot(abs(multiplier), abs(apart)) / (trials * max(sigma.sum(), size))
    # φ's curvature in σ is about λJ / σ, which turns a force into a distance.
    form, lam = penalties.form, split.model.lam
    force = form.force(penalties.x.astype(float), lam * multiplier)[: form.sigma_width] / lam
    force = force.reshape(sigma.shape) + phi.dual[-1]
    unbalanced = np.linalg.norm(force / trials * np.maximum(sigma, _WEAK_BIN * unit[:, None]))

    distance = max(of_phi / size, of_penalties / size, 2 * work)
    return float(max(_MARGIN_ON_DISTANCES * distance, unbalanced / size))
