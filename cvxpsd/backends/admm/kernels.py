"""The loop's elementwise work, on flat float32 or float64 arrays.

Each prox kernel is one relaxed Douglas–Rachford update of a `Block`:
z = carry + relax·x,  p = prox(z),  target = 2p − z,  carry = z − relax·p.

Constants are cast to the arrays' type, since one float64 would widen the whole loop.
"""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.support.jit import kernel

RELAX = 1.9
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
) -> None:
    """p minimises w φ(v, σ) + ‖v − z_v‖² / 2 + (σ − z_σ)² / (2 inverse), for each column.

    Rows are the 2J real parts of v, then σ. With m = w + σ the minimiser has v = z_v (1 − w/m),
    where m − b − e/m² = 0 or m = w. That function is concave and rising, so Newton's method
    converges from any m ≥ w; `root` keeps m between calls. w is `relative`, or one.
    """
    f = x.dtype.type
    parts, size = x.shape[0] - 1, x.shape[1]
    relax, one, two, three = f(RELAX), f(1), f(2), f(3)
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


@kernel
def shrink(x: NDArray, carry: NDArray, target: NDArray, slope: NDArray, level: float) -> None:
    """p is z, soft-thresholded by level · slope."""
    f = x.dtype.type
    relax, two, theta = f(RELAX), f(2), f(level)
    for i in range(len(x)):
        z, limit = carry[i] + relax * x[i], theta * slope[i]
        clipped = z if z < limit else limit
        p = z - (clipped if clipped > -limit else -limit)
        target[i], carry[i] = two * p - z, z - relax * p


@kernel
def ball_level(
    x: NDArray, carry: NDArray, slope: NDArray, weights: NDArray, radius: float, level: float
) -> float:
    """The level at which `shrink` lands on the ball Σ weights |p| ≤ radius; 0 from inside it.

    The sum is convex, falling and piecewise linear in the level, so Newton's method from the last
    level needs no sort.
    """
    f = x.dtype.type
    relax, zero = f(RELAX), f(0)
    close = 1e-3 if x.itemsize == 4 else 1e-7  # the step after one this small is its square
    for _ in range(100):
        theta, total, fall = f(level), zero, zero
        for i in range(len(x)):
            over = abs(carry[i] + relax * x[i]) - theta * slope[i]
            weight = weights[i] if over > zero else zero
            total += weight * over
            fall += weight * slope[i]
        if fall == 0 and (level == 0 or radius == 0):
            break
        last, level = level, max(level + (total - radius) / fall, 0.0) if fall > 0 else 0.0
        if abs(level - last) <= close * level:
            break
    return level


@kernel
def shrink_each(
    x: NDArray,
    carry: NDArray,
    target: NDArray,
    slope: NDArray,
    weights: NDArray,
    radii: NDArray,
    levels: NDArray,
) -> None:
    """`shrink` arrays (B, N, L) onto a ball for each source. `levels` is kept between calls."""
    for n in range(len(radii)):
        flat = x[:, n].ravel(), carry[:, n].ravel(), slope[:, n].ravel(), weights[:, n].ravel()
        levels[n] = ball_level(*flat, radii[n], levels[n])
        for b in range(len(x)):
            shrink(x[b, n], carry[b, n], target[b, n], slope[b, n], levels[n])


@kernel
def add_stencils(out: NDArray, x: NDArray, table: NDArray, taps: NDArray) -> None:
    """For each row (i, j, shift) of the table, out[i, n, k] += tap · x[j, n, (k + shift) % L]."""
    sources, pulses = x.shape[1:]
    size = sources * pulses
    for row in range(len(taps)):
        to, of = out[table[row, 0]].reshape(size), x[table[row, 1]].reshape(size)
        shift, tap = table[row, 2], taps[row]
        # One long shifted sum vectorises; the few bins that it takes from a neighbouring
        # source are then mended.
        ahead, behind = max(shift, 0), max(-shift, 0)
        a, b = to[behind : size - ahead], of[ahead : size - behind]
        for i in range(len(a)):
            a[i] += tap * b[i]
        first, wrap = (pulses - ahead, -pulses) if shift > 0 else (0, pulses)
        for k in range(first, first + abs(shift)):
            for i in range(k, size, pulses):
                to[i] += tap * of[i + shift + wrap]
                if 0 <= i + shift < size:
                    to[i] -= tap * of[i + shift]
