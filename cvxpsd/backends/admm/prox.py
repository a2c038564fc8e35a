"""The prox of φ, on flat float32 or float64 arrays.

Each prox kernel is one relaxed Douglas–Rachford update of a `Block`:
z = carry + relax·x,  p = prox(z),  target = 2p − z,  carry = z − relax·p.

Constants are cast to the arrays' type, since one float64 would widen the whole loop.
"""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.support.jit import inner_kernel, kernel

RELAXATION = 1.9
_CHUNK = 1024  # bins handled at a time, so that their three passes stay in the L1 cache


@kernel
def prox_phi(
    x: NDArray,
    carry: NDArray,
    target: NDArray,
    root: NDArray,
    inverse: NDArray,
    steps: int,
    relative: NDArray | None = None,
    limits: NDArray | None = None,
) -> None:
    """p minimises w φ(v, σ) + ‖v − z_v‖² / 2 + (σ − z_σ)² / (2 inverse), for each column.

    Rows are the 2J real parts of v, then σ. With m = w + σ the minimiser has v = z_v (1 − w/m),
    where m − b − e/m² = 0 or m = w. That function is concave and rising, so Newton's method
    converges from any m ≥ w; `root` keeps m between calls. w is `relative`, or one.
    What is left once v is eliminated is convex in σ, so `limits` (2, bins) on σ only clip it.
    """
    f = x.dtype.type
    parts, size = x.shape[0] - 1, x.shape[1]
    relax, one, two, three = f(RELAXATION), f(1), f(2), f(3)
    half, quarter = f(0.5), f(parts / 4)
    scratch = np.empty(_CHUNK, x.dtype)
    for low in range(0, size, _CHUNK):
        span = slice(low, min(low + _CHUNK, size))
        m, give = root[span], inverse[span]
        work = scratch[: len(m)]
        work[:] = 0
        for j in range(parts):
            xs, cs = x[j, span], carry[j, span]
            for i in range(len(m)):
                z = cs[i] + relax * xs[i]
                cs[i] = z
                work[i] += z * z
        xs, cs, ts = x[parts, span], carry[parts, span], target[parts, span]
        for _ in range(steps):
            for i in range(len(m)):
                w = one if relative is None else relative[low + i]
                b = cs[i] + relax * xs[i] + w * (one - quarter * give[i])
                e, r = w * half * give[i] * work[i], m[i]
                r *= (b * r * r + three * e) / (r * r * r + two * e)
                if limits is not None:
                    r = min(max(r, w + limits[0, low + i]), w + limits[1, low + i])
                m[i] = r if r > w else w
        for i in range(len(m)):
            z, p = cs[i] + relax * xs[i], m[i] - (one if relative is None else relative[low + i])
            ts[i], cs[i], work[i] = two * p - z, z - relax * p, p / m[i]
        for j in range(parts):
            cs, ts = carry[j, span], target[j, span]
            for i in range(len(m)):
                z = cs[i]
                p = z * work[i]
                ts[i], cs[i] = two * p - z, z - relax * p


_TINY = 1e-150  # so that 0 / 0 is 0
_MOST_STEPS = 100
_CLOSE = 1e-3  # of the level: the error left after a Newton step this small is about its square
_HIGHEST_LEVEL = 1e100  # a square that is bounded by zero has no finite one


@kernel
def prox_functions(
    x: NDArray,
    carry: NDArray,
    target: NDArray,
    give: NDArray,
    low: NDArray,
    high: NDArray,
    smoothing: NDArray,
    edges: NDArray,
    alphas: NDArray,
    multipliers: NDArray,
) -> None:
    """Update a `Block`, as the kernels of kernels.py do.

    Args:
        x, carry, target: the block's.
        give, low, high, smoothing: for each entry.
        edges: (bounds + 2,), of the costs' entries, and of each bound's.
        alphas: (bounds,).
        multipliers: (bounds + 1,), for the costs and each bound. They are kept between calls.
    """
    for i in range(edges[-1]):
        carry[i] += RELAXATION * x[i]
    for part in range(len(multipliers)):
        span = slice(edges[part], edges[part + 1])
        v, entries = carry[span], (give[span], low[span], high[span], smoothing[span])
        if part > 0:
            multipliers[part] = _level(v, *entries, alphas[part - 1], multipliers[part])
        _step(v, target[span], *entries, multipliers[part])


@inner_kernel
def _step(
    v: NDArray,
    target: NDArray,
    give: NDArray,
    low: NDArray,
    high: NDArray,
    smoothing: NDArray,
    level: float,
) -> None:
    for i in range(len(v)):
        reach = level * give[i]
        slope = min(max(v[i] / (reach + smoothing[i] + _TINY), low[i]), high[i])
        p = v[i] - reach * slope
        target[i] = 2 * p - v[i]
        v[i] -= RELAXATION * p


@inner_kernel
def _level(
    v: NDArray,
    give: NDArray,
    low: NDArray,
    high: NDArray,
    smoothing: NDArray,
    alpha: float,
    level: float,
) -> float:
    """Solve Σ f(p) = α for the level, or return 0 if v is within the bound.

    The sum is convex and falling in the level, so Newton's method converges, and needs no sort.
    """
    for _ in range(_MOST_STEPS):
        total, fall = 0.0, 0.0
        for i in range(len(v)):
            inverse = 1 / (level * give[i] + smoothing[i] + _TINY)
            free = v[i] * inverse
            slope = min(max(free, low[i]), high[i])
            p = smoothing[i] * free if slope == free else v[i] - level * give[i] * slope
            total += slope * (p - smoothing[i] * slope / 2)
            fall += give[i] * slope * slope * (smoothing[i] * inverse if slope == free else 1.0)
        if fall == 0 and (level == 0 or alpha == 0):
            break
        last = level
        level = min(max(level + (total - alpha) / fall, 0.0), _HIGHEST_LEVEL) if fall > 0 else 0.0
        if abs(level - last) <= _CLOSE * level:
            break
    return level


@kernel
def set_group_slopes(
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
            lengths[group[i]] += (carry[i] + RELAXATION * x[i]) ** 2
    for g in range(len(lengths)):
        lengths[g] = 1 / (np.sqrt(lengths[g]) + _TINY)
    for i in range(len(group)):
        if group[i] >= 0:
            high[i] = radius[i] * abs(carry[i] + RELAXATION * x[i]) * lengths[group[i]]
            low[i] = -high[i]
