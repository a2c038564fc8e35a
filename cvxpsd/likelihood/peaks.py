"""A Doppler spectrum as a sum of Gaussian peaks.

An array of peaks has the shape (..., peaks, 3). Its last axis holds each peak's log power, mean
and log width. Means and widths are in cycles per step, and a step is the time between even pulses.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from cvxpsd.radar.spectra import NARROWEST_BINS
from cvxpsd.support.jit import kernel

LOG_POWER, MEAN, LOG_WIDTH = range(3)
DECIBELS = 10 / np.log(10)  # in one unit of log power
_VANISHED = 40.0  # a factor of e⁻⁴⁰ is below the rounding of double precision


class Moments(NamedTuple):
    """The moments of spectra, or their standard errors. Each field has one value per spectrum."""

    log_power: NDArray
    mean: NDArray
    width: NDArray


def make_peaks(power: NDArray, mean: NDArray, width: NDArray) -> NDArray:
    """Join three arrays that broadcast together into peaks (..., 3)."""
    return np.stack(np.broadcast_arrays(np.log(power), mean, np.log(width)), axis=-1)


def wrap(cycles: NDArray) -> NDArray:
    """Take each frequency to its alias between −½ and ½."""
    return cycles - np.rint(cycles)


def autocorrelation(peaks: NDArray, lags: int) -> NDArray:
    """Each peak's autocorrelation, and its derivatives.

    A peak of power P, mean f and width w has r(l) = P exp(2πi f l − 2π² w² l²) at lag l
    (Doviak and Zrnić 1993, chapter 6).

    Args:
        peaks: (..., 3).
        lags: how many to give, from zero.

    Returns:
        (..., 3, lags), the derivatives by log power, mean and log width. The first is r itself.
    """
    rows = np.ascontiguousarray(peaks).reshape(-1, 3)
    return _autocorrelation(rows, lags).reshape(*peaks.shape, lags)


@kernel
def _autocorrelation(peaks: NDArray, lags: int) -> NDArray:
    """Step from each lag to the next by multiplying, which is faster than an exponential."""
    out = np.zeros((len(peaks), 3, lags), np.complex128)
    for i, peak in enumerate(peaks):
        decay = 2 * (np.pi * np.exp(peak[LOG_WIDTH])) ** 2
        value = np.exp(peak[LOG_POWER]) + 0j
        ratio = np.exp(2j * np.pi * peak[MEAN] - decay)
        ratio_of_ratios = np.exp(-2 * decay)
        for lag in range(lags):
            if decay * lag**2 > _VANISHED:
                break
            out[i, LOG_POWER, lag] = value
            out[i, MEAN, lag] = value * (2j * np.pi * lag)
            out[i, LOG_WIDTH, lag] = value * (-2 * decay * lag**2)
            value *= ratio
            ratio *= ratio_of_ratios
    return out


def spectrum(peaks: NDArray, bins: int) -> NDArray:
    """Sum peaks (..., K, 3) on the frequency grid. The mean of the result (..., bins) is power.

    A line too narrow for the grid is widened, as `radar.spectra.gaussian_bins` widens it.
    """
    rows = np.ascontiguousarray(peaks).reshape(-1, *peaks.shape[-2:])
    return _spectrum(rows, bins).reshape(*peaks.shape[:-2], bins)


@kernel
def _spectrum(peaks: NDArray, bins: int) -> NDArray:
    out = np.zeros((len(peaks), bins))
    for i in range(len(peaks)):
        for peak in peaks[i]:
            if not np.isfinite(peak).all():
                out[i] += 0 if peak[LOG_POWER] == -np.inf else np.nan
                continue
            width = max(np.exp(peak[LOG_WIDTH]) * bins, NARROWEST_BINS)
            centre = peak[MEAN] * bins + bins // 2
            reach = np.sqrt(2 * _VANISHED) * width
            places = np.arange(int(np.floor(centre - reach)), int(np.ceil(centre + reach)) + 1)
            shape = np.exp(-(((places - centre) / width) ** 2) / 2)
            shape *= np.exp(peak[LOG_POWER]) * bins / shape.sum()
            for k, place in enumerate(places):
                out[i, place % bins] += shape[k]
    return out


def moments(peaks: NDArray) -> Moments:
    """The moments of a sum of peaks (..., K, 3), as an infinitely fine grid would give them.

    The mean is the phase of the first lag. The width is the rms distance from it round the circle.
    """
    power = np.exp(peaks[..., LOG_POWER])
    width = np.exp(peaks[..., LOG_WIDTH])
    total = _sum(power)
    first_lag = power * np.exp(2j * np.pi * peaks[..., MEAN] - 2 * (np.pi * width) ** 2)
    mean = np.angle(_sum(first_lag)) / (2 * np.pi)
    offset = wrap(peaks[..., MEAN] - mean[..., None])
    variance = _sum(power * _wrapped_mean_square(offset, width)) / total
    return Moments(np.log(total), mean, np.sqrt(variance))


def _sum(values: NDArray) -> NDArray:
    """Over the peaks, strictly in order, so that peaks with no power do not change the rounding."""
    return np.cumsum(values, axis=-1)[..., -1]


def _wrapped_mean_square(mean: NDArray, width: NDArray) -> NDArray:
    """The mean of wrap(x)², for a Gaussian x.

    It follows from wrap(x)² = x² − 2 Σ max(|x| − edge, 0), with edges at ½, 1½ and so on.
    """
    square = mean**2 + width**2
    for edge in (0.5, 1.5):
        for side in (mean, -mean):
            z = (side - edge) / width
            beyond = width * (z * special.ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))
            square = square - 2 * beyond
    return square
