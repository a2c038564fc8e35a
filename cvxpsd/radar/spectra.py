"""The Gaussian Doppler spectrum, in cycles per pulse."""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.model.window import grid

NARROWEST_BINS = 0.4  # a narrower Gaussian could fall between two bins


def gaussian_bins(mean: NDArray, width: NDArray, pulses: int) -> NDArray:
    """Aliased Gaussians (N, L) on the grid, each with a mean of one.

    A line too narrow for the grid is widened so that it keeps its power and its mean.
    """
    width = np.maximum(width, NARROWEST_BINS / pulses)[:, None]
    offset = grid(pulses) - mean[:, None]
    offset -= np.rint(offset)
    folds = int(6 * width.max(initial=0) + 0.5)
    shape = np.zeros_like(offset)
    for fold in range(-folds, folds + 1):
        shape += np.exp(-np.minimum(((offset + fold) / width) ** 2 / 2, 200))
    return shape / shape.mean(axis=1, keepdims=True)
