"""Circular moments of spectra on the grid, in cycles per pulse."""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.model.window import grid


def wrap(cycles: NDArray) -> NDArray:
    """Take each frequency to its alias between −½ and ½."""
    return cycles - np.rint(cycles)


def mean_and_width(spectrum: NDArray) -> tuple[NDArray, NDArray]:
    """The phase of the first lag, and the rms distance from it around the circle. NaN if empty."""
    frequency = grid(spectrum.shape[-1])
    total = spectrum.sum(axis=-1)
    total = np.where(total > 0, total, np.nan)
    radians = 2 * np.pi * frequency
    mean = np.arctan2(spectrum @ np.sin(radians), spectrum @ np.cos(radians)) / (2 * np.pi)
    offset = wrap(frequency - mean[..., None])
    width = np.sqrt(np.vecdot(spectrum * offset, offset) / total)
    return np.where(np.isnan(total), np.nan, mean), width
