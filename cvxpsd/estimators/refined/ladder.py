"""Smoothing round the band by Gaussians whose width doubles from one rung to the next.

Each rung is the last one smoothed by five taps, spread further apart each time. A rung therefore
costs the same at any width, and in proportion to the bins.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from cvxpsd.support.jit import kernel

NARROWEST = 0.44  # bins; the width doubles up to about a quarter of the band
_REACH = np.arange(-2, 3)
_ROUNDING = 1e-6  # of a sum in single precision; what is left of it below this has no digits


def smoothed_ratios(top: NDArray, bottom: NDArray, alike: NDArray) -> Iterator[NDArray]:
    """For each rung, smoothed `top` over smoothed `bottom` (..., L), and no less than zero.

    Each is (2, ..., L). The second leaves out the bins whose distance is `alike` (L,).
    """
    shape, near = top.shape, np.flatnonzero(alike)
    raw = np.array([top, bottom], np.float32).reshape(2, -1, shape[-1])
    smooth = raw.copy()
    for shifts, taps, whole in rungs(shape[-1]):
        yield _climb(smooth, shifts, taps, raw, near, whole[near]).reshape(2, *shape)


@lru_cache(8)
def rungs(pulses: int) -> list[tuple[NDArray, NDArray, NDArray]]:
    """For each, the shifts and taps that lead to it, and the whole kernel (L,) that results."""
    found, whole = [], np.eye(1, pulses)[0]
    for rung in range(max(int(np.log2(pulses / NARROWEST / 8)), 0) + 2):
        # To double a Gaussian's width, add three times its variance.
        taps = np.exp(-((_REACH / NARROWEST) ** 2) / (6 if rung else 2))
        taps, shifts = taps / taps.sum(), _REACH * 2 ** max(rung - 1, 0) % pulses
        whole = taps @ [np.roll(whole, shift) for shift in shifts]
        found.append((shifts, taps.astype(np.float32), whole.astype(np.float32)))
    return found


@kernel
def _climb(
    smooth: NDArray, shifts: NDArray, taps: NDArray, raw: NDArray, near: NDArray, weights: NDArray
) -> NDArray:
    """Take `smooth` (2, rows, L) up one rung, and return its two ratios."""
    out, pulses, tiny = np.empty_like(smooth), smooth.shape[2], np.float32(1e-30)
    twice, apart = np.empty(2 * pulses, np.float32), np.empty((2, pulses), np.float32)
    for n in range(smooth.shape[1]):
        for side in range(2):
            for k in range(pulses):
                twice[k] = twice[pulses + k] = smooth[side, n, k]
                smooth[side, n, k] = 0
            for i in range(len(taps)):
                tap, shift = taps[i], np.uint64(shifts[i])
                for k in range(pulses):
                    smooth[side, n, k] += tap * twice[np.uint64(k) + shift]
            for k in range(pulses):
                twice[k] = twice[pulses + k] = raw[side, n, k]
                apart[side, k] = smooth[side, n, k]
            for i in range(len(near)):
                tap, shift = weights[i], np.uint64(near[i])
                for k in range(pulses):
                    apart[side, k] -= tap * twice[np.uint64(k) + shift]
        for k in range(pulses):
            bottom = smooth[1, n, k] + tiny
            out[0, n, k] = max(smooth[0, n, k], tiny) / bottom
            out[1, n, k] = max(apart[0, k], tiny) / max(apart[1, k], np.float32(_ROUNDING) * bottom)
    return out
