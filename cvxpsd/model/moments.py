"""Circular moments of spectra on the grid, in cycles per pulse."""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.model.window import grid


def mean_and_width(spectrum: NDArray) -> tuple[NDArray, NDArray]:
    """The phase of the first lag, and the rms distance from it around the circle. NaN if empty."""
    f, total = grid(spectrum.shape[-1]), spectrum.sum(axis=-1)
    total = np.where(total > 0, total, np.nan)
    mean = np.arctan2(spectrum @ np.sin(2 * np.pi * f), spectrum @ np.cos(2 * np.pi * f)) / (
        2 * np.pi
    )
    offset = f - mean[..., None]
    offset -= np.rint(offset)
    return mean + 0 * total, np.sqrt(np.vecdot(spectrum * offset, offset) / total)


def unfolded(mean: NDArray, power: NDArray) -> NDArray:
    """Means (N,) made continuous across sources, and shifted so that most power is unchanged."""
    out, known = mean.copy(), np.isfinite(mean)
    if known.any():
        folds = np.rint(np.unwrap(mean[known], period=1) - mean[known]).astype(int)
        out[known] += folds - folds.min() - np.bincount(folds - folds.min(), power[known]).argmax()
    return out
