"""Smoothed spectra, and the ridge that runs through them from one source to the next."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from cvxpsd.radar.parametric.beams import Beams
from cvxpsd.radar.parametric.gaussian import MAX_DECAY
from cvxpsd.radar.parametric.tuning import Tuning
from cvxpsd.radar.preprocessing.array import Array
from cvxpsd.support.jit import kernel

_GRID_POINTS_IN_A_BIN = 2


def smoothed_spectrum(width: NDArray, *lags: NDArray) -> list[NDArray]:
    """Transform each array of lags (G, N, span), smoothed by Gaussians of these widths (G, N).

    The spectra run from zero frequency up. They only guide a fit, so they are in single precision.
    """
    span = lags[0].shape[-1]
    decay = np.float32(2 * np.pi**2) * width[..., None].astype(np.float32) ** 2
    window = np.exp(-np.minimum(decay * np.arange(span, dtype=np.float32) ** 2, MAX_DECAY))
    smoothed = (each.astype(np.complex64) * window for each in lags)
    return [fft.hfft(each, _GRID_POINTS_IN_A_BIN * span, overwrite_x=True) for each in smoothed]


def track(gain: NDArray, array: Array, beams: Beams, tuning: Tuning) -> NDArray:
    """The grid point (G, N) of each source, along the path with most gain (G, N, points)."""
    if gain.shape[1] == 1:
        return gain.argmax(axis=-1)
    cost = tuning.jump_cost * beams.interval / gain.shape[-1]
    return best_path(gain * array.cell[:, None], cost)


@kernel
def best_path(gain: NDArray, cost: float) -> NDArray:
    """Find the path with most gain, by dynamic programming (Viterbi 1967).

    Args:
        gain: (G, N, points), for passing through each point. The points lie on a circle.
        cost: of moving by one point between two sources.

    Returns:
        (G, N), the point of each source.
    """
    gates, sources, points = gain.shape
    path = np.empty((gates, sources), np.int64)
    origin = np.empty((sources, points), np.int64)
    best = np.empty(points)
    for g in range(gates):
        for k in range(points):
            best[k] = gain[g, 0, k]
        for n in range(1, sources):
            for k in range(points):
                origin[n, k] = k
            for step in (1, -1):  # carry the best along, twice round the circle each way
                carried = -np.inf
                start = 0
                for i in range(-points, points):
                    k = i if step > 0 else -1 - i
                    better = carried - cost > best[k]
                    carried = carried - cost if better else best[k]
                    start = start if better else origin[n, k]
                    best[k] = carried
                    origin[n, k] = start
            for k in range(points):
                best[k] += gain[g, n, k]
        path[g, -1] = best.argmax()
        for n in range(sources - 1, 0, -1):
            path[g, n - 1] = origin[n, path[g, n]]
    return path
