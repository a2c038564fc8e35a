"""The proximal step of every piece, cost or bound, on flat arrays.

With a multiplier μ (the `level`) on the function f of compiler/piece.py, and `give` for one over
the step size, the nearest point to v is

    p = v − μ · give · g,    where g = v / (μ · give + softness), clipped to [low, high],

and g is f's slope at p. A cost has μ = 1. For a bound, μ is found so that Σ f(p) = α.
"""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.backends.admm.prox import RELAX
from cvxpsd.support.jit import inner_kernel, kernel

_TINY = 1e-150  # so that 0 / 0 is 0
_MOST_STEPS = 100
_CLOSE = 1e-3  # of the level: the error left after a Newton step this small is about its square
_HIGHEST_LEVEL = 1e100  # a square that is bounded by zero has no finite one


@kernel
def prox_pieces(
    x: NDArray,
    carry: NDArray,
    target: NDArray,
    give: NDArray,
    low: NDArray,
    high: NDArray,
    softness: NDArray,
    edges: NDArray,
    alphas: NDArray,
    levels: NDArray,
) -> None:
    """Update a `Block`, as the kernels of kernels.py do.

    Args:
        x, carry, target: the block's.
        give, low, high, softness: for each entry.
        edges: (bounds + 2,), of the costs' entries, and of each bound's.
        alphas: (bounds,).
        levels: (bounds + 1,), for the costs and each bound. They are kept between calls.
    """
    for i in range(edges[-1]):
        carry[i] += RELAX * x[i]
    for part in range(len(levels)):
        span = slice(edges[part], edges[part + 1])
        v, entries = carry[span], (give[span], low[span], high[span], softness[span])
        if part > 0:
            levels[part] = _level(v, *entries, alphas[part - 1], levels[part])
        _step(v, target[span], *entries, levels[part])


@inner_kernel
def _step(
    v: NDArray,
    target: NDArray,
    give: NDArray,
    low: NDArray,
    high: NDArray,
    softness: NDArray,
    level: float,
) -> None:
    for i in range(len(v)):
        reach = level * give[i]
        slope = min(max(v[i] / (reach + softness[i] + _TINY), low[i]), high[i])
        p = v[i] - reach * slope
        target[i] = 2 * p - v[i]
        v[i] -= RELAX * p


@inner_kernel
def _level(
    v: NDArray,
    give: NDArray,
    low: NDArray,
    high: NDArray,
    softness: NDArray,
    alpha: float,
    level: float,
) -> float:
    """Solve Σ f(p) = α for the level, or return 0 if v is within the bound.

    The sum is convex and falling in the level, so Newton's method converges, and needs no sort.
    """
    for _ in range(_MOST_STEPS):
        total, fall = 0.0, 0.0
        for i in range(len(v)):
            inverse = 1 / (level * give[i] + softness[i] + _TINY)
            free = v[i] * inverse
            slope = min(max(free, low[i]), high[i])
            p = softness[i] * free if slope == free else v[i] - level * give[i] * slope
            total += slope * (p - softness[i] * slope / 2)
            fall += give[i] * slope * slope * (softness[i] * inverse if slope == free else 1.0)
        if fall == 0 and (level == 0 or alpha == 0):
            break
        last = level
        level = min(max(level + (total - alpha) / fall, 0.0), _HIGHEST_LEVEL) if fall > 0 else 0.0
        if abs(level - last) <= _CLOSE * level:
            break
    return level


@kernel
def aim_groups(
    x: NDArray,
    carry: NDArray,
    group: NDArray,
    radius: NDArray,
    lengths: NDArray,
    low: NDArray,
    high: NDArray,
) -> None:
    """Set the limits of grouped entries, so that shrinking each alone shrinks its group as one.

    The step leaves a group's direction as it is. Along that direction, w ‖p‖₂ is the weighted ℓ1
    norm with the weights w |v| / ‖v‖₂.

    Args:
        x, carry: the block's.
        group: of each entry, or a negative number.
        radius: w, for each entry.
        lengths: (groups,), to work in.
        low, high: for each entry.
    """
    lengths[:] = 0
    for i in range(len(group)):
        if group[i] >= 0:
            lengths[group[i]] += (carry[i] + RELAX * x[i]) ** 2
    for g in range(len(lengths)):
        lengths[g] = 1 / (np.sqrt(lengths[g]) + _TINY)
    for i in range(len(group)):
        if group[i] >= 0:
            high[i] = radius[i] * abs(carry[i] + RELAX * x[i]) * lengths[group[i]]
            low[i] = -high[i]
