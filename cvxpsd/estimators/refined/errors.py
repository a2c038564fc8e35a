"""Standard errors of the moments of spectra that have no particular shape."""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.model.moments import mean_and_width
from cvxpsd.model.window import grid


def sampling_errors(spectra: NDArray, floor: NDArray, weight: NDArray | float) -> NDArray:
    """Of log power, mean and width (3, N), from the chance in each bin's periodogram.

    A bin's variance is (S + floor)² over `weight`, the independent samples in it. Smoothing takes
    out the bins that hold only noise, so each counts by the share of it that is signal.
    """
    mean, width = np.nan_to_num(mean_and_width(spectra))[..., None]
    offset = (grid(spectra.shape[1]) - mean + 0.5) % 1 - 0.5
    scale = spectra.sum(axis=1, keepdims=True) + 1e-300
    lag = np.vecdot(spectra / scale, np.cos(2 * np.pi * offset))[:, None]
    turn = np.sin(2 * np.pi * offset) / (2 * np.pi * lag.clip(0.05))
    slopes = np.array([1 + 0 * offset, turn, (offset**2 - width**2) / (2 * width + 1e-9)])
    variance = (spectra / scale) * ((spectra + floor) / scale).clip(max=1e100) / weight
    return np.sqrt((slopes**2 * variance).sum(axis=2))
