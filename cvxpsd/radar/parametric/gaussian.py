"""A Doppler spectrum as a sum of Gaussian peaks.

An array of peaks has the shape (..., peaks, 3). Its last axis holds each peak's log power, mean
and log width. Means and widths are in cycles per step, and a step is the time between even pulses.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.parametric.whitening import clear
from cvxpsd.radar.spectra import NARROWEST_BINS
from cvxpsd.radar.support.lanes import (
    Real,
    Rows,
    any_lane,
    conj,
    exp,
    minimum,
    phasor,
    real,
    times_i,
    where,
)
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


_BENEATH = 1e-4  # of the noise and of the peak


@inner_kernel
def tabulate(peaks: NDArray, beam: Rows, white: Real, turns: NDArray, sizes: NDArray) -> int:
    """Step from each lag to the next by multiplying, which is faster than an exponential.

    Args:
        peaks: (beams, K, 3), of which these rows are taken.
        white: the power of the noise. Lags that are far beneath it are set to zero.
        turns: (K, span), which is set to each peak's phase.
        sizes: (K, span, 3), which is set to the three derivatives without that, or the mean's i.

    Returns:
        How many lags are not zero in every lane.
    """
    reach = 0
    for k in range(len(turns)):
        decay = 2 * np.pi**2 * exp(2 * peaks[beam, k, LOG_WIDTH])
        size, ratio = exp(peaks[beam, k, LOG_POWER]), exp(-decay)
        ratio_of_ratios, least = ratio * ratio, _BENEATH * minimum(size, white)
        turn, step = 1 + 0j, phasor(2 * np.pi * peaks[beam, k, MEAN])
        for lag in range(turns.shape[1]):
            turns[k, lag] = turn
            sizes[k, lag, LOG_POWER] = size
            sizes[k, lag, MEAN] = size * (2 * np.pi * lag)
            sizes[k, lag, LOG_WIDTH] = size * decay * (-2 * lag * lag)
            if any_lane(size > 0):
                reach = max(reach, lag + 1)
            ratio = where(size < least, 0, ratio)
            turn, size, ratio = turn * step, size * ratio, ratio * ratio_of_ratios
    return reach


@inner_kernel
def trace_with_slopes(
    turns: NDArray, sizes: NDArray, diagonals: NDArray, gradient: NDArray
) -> None:
    """Set gradient (3K,) to each tr(A R′), from the sums (span,) of A along its diagonals."""
    clear(gradient)
    for k in range(len(turns)):
        for lag in range(len(diagonals)):
            both_signs = (2 if lag else 1) * conj(diagonals[lag]) * turns[k, lag]
            gradient[3 * k + LOG_POWER] += real(both_signs) * sizes[k, lag, LOG_POWER]
            gradient[3 * k + MEAN] += real(times_i(both_signs)) * sizes[k, lag, MEAN]
            gradient[3 * k + LOG_WIDTH] += real(both_signs) * sizes[k, lag, LOG_WIDTH]


@inner_kernel
def multiply_by_slopes(
    turns: NDArray,
    sizes: NDArray,
    reach: int,
    times: NDArray,
    z: NDArray,
    padded: NDArray,
    out: NDArray,
) -> None:
    """Set the first 3K rows of `out` to R′z, for each derivative R′.

    Args:
        turns, sizes, reach: from `tabulate`.
        times, z: (L,).
        padded: (3 · span,), to work in. It must be zero wherever no pulse falls.
    """
    span = turns.shape[1]
    for k in range(len(turns)):
        size = sizes[k]
        for t in range(len(times)):
            padded[span + times[t]] = conj(turns[k, times[t]]) * z[t]
        for t in range(len(times)):
            now = span + times[t]
            by_power, by_mean, by_width = size[0, LOG_POWER] * padded[now], 0j, 0j
            for lag in range(1, min(reach, max(times[t], times[-1] - times[t]) + 1)):
                before, after = padded[np.uint64(now - lag)], padded[np.uint64(now + lag)]
                by_power += size[np.uint64(lag), LOG_POWER] * (before + after)
                by_mean += size[np.uint64(lag), MEAN] * (before - after)
                by_width += size[np.uint64(lag), LOG_WIDTH] * (before + after)
            turn = turns[k, times[t]]
            out[3 * k + LOG_POWER, t] = turn * by_power
            out[3 * k + MEAN, t] = turn * times_i(by_mean)
            out[3 * k + LOG_WIDTH, t] = turn * by_width
