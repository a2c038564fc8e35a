"""When to stop: an estimate of σ's remaining error, from how its steps shrink."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

_GROWTH, _LAG, _MARGIN, _HORIZON = 1.07, 3, 1.9, 60
_RATIOS = 0.6, 0.92  # by which the steps are taken to shrink, at best and at worst
# Step sizes for each bin keep the convergence geometric, so a cold start is trusted more.
_BRISK_RATIO, _BRISK_HORIZON, _BRISK_UNTIL = 0.42, 36, 300


def next_check(iteration: int) -> int:
    return max(iteration + 2, round(iteration * _GROWTH))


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
        if len(self.sigmas) > _LAG:
            self.steps.append(float(np.linalg.norm(sigma - self.sigmas[0][1])))
        if len(self.steps) <= _LAG:
            return np.inf
        step, before = self.steps[-1], self.steps[0]
        brisk = self.brisk and iteration < _BRISK_UNTIL
        best, horizon = (_BRISK_RATIO, _BRISK_HORIZON) if brisk else (_RATIOS[0], _HORIZON)
        ratio = min(max(step / before if before else 1, best), _RATIOS[1])
        self.size = max(float(np.linalg.norm(sigma)), self.floor)
        # A problem that has taken long tends to pause on plateaus, and is trusted less.
        margin = _MARGIN * min(max(iteration / 300, 1), 3)
        # Slow drift hides behind a warm start's first quick steps, so it is projected ahead too.
        drift = horizon / (iteration - self.sigmas[0][0])
        return step * max(margin * ratio / (1 - ratio), drift) / self.size
