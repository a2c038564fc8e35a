"""Units, limits and smoothing of Doppler spectra on the frequency grid."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

DECIBELS = 10 / np.log(10)  # in one unit of the natural log of a power
MIN_NOISE = 1e-10  # of a gate's power: the least noise that the arithmetic can use
NARROWEST_BINS = 0.4  # the least width on the grid: a narrower line could fall between two bins
_FFT_FROM = 8.0  # bins; a wider Gaussian is applied by FFT, whose cost does not grow with it


def blur(spectra: NDArray, width: float) -> NDArray:
    """Non-negative spectra (..., L), smoothed round the band by a Gaussian of `width` bins."""
    if width < _FFT_FROM:
        return ndimage.gaussian_filter1d(spectra, width, mode="wrap")
    bins = spectra.shape[-1]
    lags = np.arange(bins // 2 + 1)
    lag_window = np.exp(-2 * (np.pi * width * lags / bins) ** 2)
    return fft.irfft(fft.rfft(spectra) * lag_window, bins).clip(0)


def rebinned(spectra: NDArray, bins: int) -> NDArray:
    """Spectra (..., points) on another grid, with the same power. Both have zero in the middle."""
    points = spectra.shape[-1]
    # Each bin takes its share of the points that it overlaps.
    edges = (np.arange(bins + 1) - bins // 2 - 0.5) * points / bins + points // 2 + 0.5
    turns, within = np.divmod(edges, points)
    whole = within.astype(int)
    running = np.cumsum(spectra, axis=-1)
    below = running[..., whole] - spectra[..., whole] * (1 - within % 1) + turns * running[..., -1:]
    return np.diff(below).clip(0) * (bins / points)
