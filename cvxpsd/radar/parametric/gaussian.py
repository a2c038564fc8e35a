"""A Doppler spectrum as a sum of Gaussian peaks.

An array of peaks has the shape (..., peaks, 3). Its last axis holds each peak's log power, mean
and log width. Means and widths are in cycles per step, and a step is the time between even pulses.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.spectra import NARROWEST_BINS
from cvxpsd.support.jit import inner_kernel, kernel

LOG_POWER, MEAN, LOG_WIDTH = range(3)
VANISHED = 30.0  # a factor of e⁻³⁰ is far below the least noise that the arithmetic can use
_TAIL = 7.0  # widths, beyond which a peak adds nothing to its moments


class PeakMoments(NamedTuple):
    """The moments of spectra, or their standard errors. Each field has one value per spectrum."""

    log_power: NDArray
    mean: NDArray
    width: NDArray


def make_peaks(power: NDArray, mean: NDArray, width: NDArray) -> NDArray:
    """Join three arrays that broadcast together into peaks (..., 3)."""
    return np.stack(np.broadcast_arrays(np.log(power), mean, np.log(width)), axis=-1)


def _by_spectrum(peaks: NDArray) -> NDArray:
    """Peaks (..., K, 3) as a kernel takes them: (spectra, K, 3)."""
    return np.ascontiguousarray(peaks, float).reshape(-1, *peaks.shape[-2:])


def autocorrelation(peaks: NDArray, lags: int) -> NDArray:
    """That (..., lags) of a sum of peaks (..., K, 3), from lag zero.

    A peak of power P, mean f and width w has r(l) = P exp(2πi f l − 2π² w² l²) at lag l
    (Doviak and Zrnić 1993, chapter 6).
    """
    return _autocorrelation(_by_spectrum(peaks), lags).reshape(*peaks.shape[:-2], lags)


@kernel
def _autocorrelation(peaks: NDArray, lags: int) -> NDArray:
    """Step from each lag to the next by multiplying, which is faster than an exponential."""
    out = np.zeros((len(peaks), lags), np.complex128)
    for i in range(len(peaks)):
        for k in range(peaks.shape[1]):
            if peaks[i, k, LOG_POWER] == -np.inf:
                continue
            decay = 2 * (np.pi * np.exp(peaks[i, k, LOG_WIDTH])) ** 2
            value = np.exp(peaks[i, k, LOG_POWER]) + 0j
            fall = np.exp(-decay)
            angle = 2 * np.pi * peaks[i, k, MEAN]
            ratio = complex(fall * np.cos(angle), fall * np.sin(angle))
            for lag in range(lags):
                if decay * lag**2 > VANISHED:
                    break
                out[i, lag] += value
                value *= ratio
                ratio = complex(ratio.real * fall**2, ratio.imag * fall**2)
    return out


def spectrum(peaks: NDArray, bins: int) -> NDArray:
    """Sum peaks (..., K, 3) on the frequency grid. The mean of the result (..., bins) is power.

    A line too narrow for the grid is widened, as `radar.spectra.gaussian_bins` widens it.
    """
    return _spectrum(_by_spectrum(peaks), bins).reshape(*peaks.shape[:-2], bins)


@kernel
def _spectrum(peaks: NDArray, bins: int) -> NDArray:
    out = np.zeros((len(peaks), bins))
    shape = np.empty(bins)
    for i in range(len(peaks)):
        for k in range(peaks.shape[1]):
            log_power = peaks[i, k, 0]
            mean = peaks[i, k, 1]
            log_width = peaks[i, k, 2]
            if log_power == -np.inf:
                continue
            if np.isfinite(log_power + mean + log_width):
                width = max(np.exp(log_width) * bins, NARROWEST_BINS)
                scale = np.exp(log_power) * bins / _aliased(mean * bins + bins // 2, width, shape)
            else:
                scale = np.nan
            for j in range(bins):
                out[i, j] += scale * shape[j]
    return out


@inner_kernel
def _aliased(centre: float, width: float, shape: NDArray) -> float:
    """Fill `shape` with a Gaussian that wraps round it, in bins. Return its sum."""
    reach = np.sqrt(2 * VANISHED) * width
    first = int(np.floor(centre - reach))
    last = int(np.ceil(centre + reach))
    decay = 1 / (2 * width**2)
    offset = first - centre
    value = np.exp(-decay * offset**2)
    ratio = np.exp(-decay * (2 * offset + 1))
    ratio_of_ratios = np.exp(-2 * decay)
    place = first % len(shape)
    total = 0.0
    for j in range(len(shape)):
        shape[j] = 0
    for _ in range(first, last + 1):
        shape[np.uint64(place)] += value
        total = total + value
        value = value * ratio
        ratio = ratio * ratio_of_ratios
        place = place + 1 if place + 1 < len(shape) else 0
    return total


def moments(peaks: NDArray) -> PeakMoments:
    """The moments of a sum of peaks (..., K, 3), as an infinitely fine grid would give them.

    The mean is the phase of the first lag. The width is the rms distance from it round the circle.
    """
    return PeakMoments(*_moments(_by_spectrum(peaks)).reshape(3, *peaks.shape[:-2]))


@kernel
def _moments(peaks: NDArray) -> NDArray:
    out = np.empty((3, len(peaks)))
    power = np.empty(peaks.shape[1])
    width = np.empty(peaks.shape[1])
    for i in range(len(peaks)):
        total = 0.0
        first_lag = 0j
        squares = 0.0
        for k in range(len(power)):
            if peaks[i, k, LOG_POWER] != -np.inf:
                power[k] = np.exp(peaks[i, k, LOG_POWER])
                width[k] = np.exp(peaks[i, k, LOG_WIDTH])
                size = power[k] * np.exp(-2 * (np.pi * width[k]) ** 2)
                angle = 2 * np.pi * peaks[i, k, MEAN]
                total += power[k]
                first_lag += complex(size * np.cos(angle), size * np.sin(angle))
        mean = math.atan2(first_lag.imag, first_lag.real) / (2 * np.pi)
        for k in range(len(power)):
            if peaks[i, k, LOG_POWER] != -np.inf:
                offset = peaks[i, k, MEAN] - mean
                squares += power[k] * _wrapped_mean_square(offset - np.rint(offset), width[k])
        out[0, i] = np.log(total)
        out[1, i] = mean
        out[2, i] = np.sqrt(squares / total)
    return out


@inner_kernel
def _wrapped_mean_square(mean: float, width: float) -> float:
    """The mean of wrap(x)², for a Gaussian x.

    It follows from wrap(x)² = x² − 2 Σ max(|x| − edge, 0), with edges at ½, 1½ and so on.
    """
    square = mean**2 + width**2
    for edge in (0.5, 1.5):
        for side in (mean, -mean):
            z = (side - edge) / width
            if z > -_TAIL:
                density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
                share = math.erfc(-z / 2**0.5) / 2
                square -= 2 * width * (z * share + density)
    return square
