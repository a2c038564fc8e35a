"""The prox of φ, on flat float32 or float64 arrays.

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
