"""The Gaussian peak: its parameters, and every formula that depends on its shape.

A Doppler spectrum is a sum of K peaks, held in an array (..., K, 3). The last axis has each peak's
log power, mean and log width. Means and widths are in cycles per step, and a step is the time
between even pulses. A peak of power P, mean f and width w has the autocorrelation

    r(l) = P exp(2πi f l − 2π² w² l²)

at lag l (Doviak and Zrnić 1993, chapter 6). The kernels step from each lag or bin to the next by
multiplying, which is faster than an exponential.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from cvxpsd.radar.parametric.whitening import clear
from cvxpsd.radar.spectra import NARROWEST_BINS
from cvxpsd.radar.support import lanes
from cvxpsd.support.jit import inner_kernel, kernel

PER_PEAK = 3  # parameters
LOG_POWER, MEAN, LOG_WIDTH = range(PER_PEAK)

MAX_DECAY = 30.0  # a factor of e⁻³⁰ is far below the least noise that the arithmetic can use
_TAIL = 7.0  # widths, beyond which a peak adds nothing to its moments
_NEGLIGIBLE_LAG = 1e-4  # of the noise and of the peak: the derivatives end at a smaller lag

# Sums over a peak's frequencies are taken at these distances from its mean, in widths.
DISTANCES = np.linspace(0.375, 4.875, 7)
# The derivatives of its log spectrum there. By its parameters, with the mean in widths:
LOG_SLOPES = np.array([np.ones_like(DISTANCES), DISTANCES, DISTANCES**2 - 1])
# And by its cumulants: power, mean, variance, skewness and kurtosis (Gram and Charlier's series).
CUMULANTS = np.arange(5)
HERMITE = hermevander(DISTANCES, CUMULANTS[-1])


class PeakMoments(NamedTuple):
    """The moments of spectra, or their standard errors. Each field has one value per spectrum."""

    log_power: NDArray
    mean: NDArray
    width: NDArray


def make_peaks(power: NDArray, mean: NDArray, width: NDArray) -> NDArray:
    """Join three arrays that broadcast together into peaks (..., 3)."""
    return np.stack(np.broadcast_arrays(np.log(power), mean, np.log(width)), axis=-1)


def power_of(peaks: NDArray) -> NDArray:
    return np.exp(peaks[..., LOG_POWER])


def width_of(peaks: NDArray) -> NDArray:
    return np.exp(peaks[..., LOG_WIDTH])


def scaled(peaks: NDArray, *, power: ArrayLike = 1.0, width: ArrayLike = 1.0) -> NDArray:
    """A copy of the peaks, with these factors on their powers and their widths."""
    peaks = peaks.copy()
    with np.errstate(divide="ignore"):
        peaks[..., LOG_POWER] += np.log(power)
    peaks[..., LOG_WIDTH] += np.log(width)
    return peaks


def as_parameters(peaks: NDArray) -> NDArray:
    """Peaks (..., K, 3) as a row of parameters (..., 3K)."""
    return peaks.reshape(*peaks.shape[:-2], -1)


def as_peaks(parameters: NDArray) -> NDArray:
    """A row of parameters (..., 3K) as peaks (..., K, 3)."""
    return parameters.reshape(*parameters.shape[:-1], -1, PER_PEAK)


def shape_at_distances(width: float = 1.0) -> NDArray:
    """The spectrum at the `DISTANCES` of a peak of height one, that is this many times as wide."""
    return np.exp(-((DISTANCES / width) ** 2) / 2)


def noise_over_height(noise: NDArray, peak: NDArray) -> NDArray:
    """White noise of this power, over the top of a peak's spectrum."""
    return noise * np.sqrt(2 * np.pi) * width_of(peak) * np.exp(-peak[..., LOG_POWER])


def width_from_correlation(correlation: NDArray, lag: NDArray) -> NDArray:
    """The width of the peak whose |r(lag)| / r(0) is this."""
    return np.sqrt(-np.log(correlation) / 2) / (np.pi * lag)


def _by_spectrum(peaks: NDArray) -> NDArray:
    """Peaks (..., K, 3) as a kernel takes them: (spectra, K, 3)."""
    return np.ascontiguousarray(peaks, float).reshape(-1, *peaks.shape[-2:])


def autocorrelation(peaks: NDArray, lags: int) -> NDArray:
    """r (..., lags) of a sum of peaks (..., K, 3), from lag zero."""
    return _autocorrelation(_by_spectrum(peaks), lags).reshape(*peaks.shape[:-2], lags)


@kernel
def _autocorrelation(peaks: NDArray, lags: int) -> NDArray:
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
                if decay * lag**2 > MAX_DECAY:
                    break
                out[i, lag] += value
                value *= ratio
                ratio = complex(ratio.real * fall**2, ratio.imag * fall**2)
    return out


def spectrum(peaks: NDArray, bins: int) -> NDArray:
    """Sum peaks (..., K, 3) on the frequency grid. The mean of the result (..., bins) is power.

    A line too narrow for the grid is widened, so that it keeps its power and its mean.
    """
    return _spectrum(_by_spectrum(peaks), bins).reshape(*peaks.shape[:-2], bins)


@kernel
def _spectrum(peaks: NDArray, bins: int) -> NDArray:
    out = np.zeros((len(peaks), bins))
    shape = np.empty(bins)
    for i in range(len(peaks)):
        for k in range(peaks.shape[1]):
            log_power = peaks[i, k, LOG_POWER]
            mean = peaks[i, k, MEAN]
            log_width = peaks[i, k, LOG_WIDTH]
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
    extent = np.sqrt(2 * MAX_DECAY) * width
    first = int(np.floor(centre - extent))
    last = int(np.ceil(centre + extent))
    decay = 1 / (2 * width**2)
    offset = first - centre
    value = np.exp(-decay * offset**2)
    ratio = np.exp(-decay * (2 * offset + 1))
    ratio_of_ratios = np.exp(-2 * decay)
    index = first % len(shape)
    total = 0.0
    for j in range(len(shape)):
        shape[j] = 0
    for _ in range(first, last + 1):
        shape[np.uint64(index)] += value
        total += value
        value *= ratio
        ratio *= ratio_of_ratios
        index = index + 1 if index + 1 < len(shape) else 0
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
        for k in range(len(power)):
            if peaks[i, k, LOG_POWER] != -np.inf:
                power[k] = np.exp(peaks[i, k, LOG_POWER])
                width[k] = np.exp(peaks[i, k, LOG_WIDTH])
                size = power[k] * np.exp(-2 * (np.pi * width[k]) ** 2)
                angle = 2 * np.pi * peaks[i, k, MEAN]
                total += power[k]
                first_lag += complex(size * np.cos(angle), size * np.sin(angle))
        mean = math.atan2(first_lag.imag, first_lag.real) / (2 * np.pi)
        squares = 0.0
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
                probability = math.erfc(-z / 2**0.5) / 2
                square -= 2 * width * (z * probability + density)
    return square


def periodogram_slopes(peaks: NDArray, window: NDArray) -> NDArray:
    """The derivatives (3, bins, N) of the mean periodogram of peaks (N, K, 3) under a taper.

    They are by the log power, the mean and the log width of all a source's peaks together. The
    first is the periodogram itself.
    """
    lag = np.arange(len(window))
    by_variance = peaks.copy()
    by_variance[..., LOG_POWER] += 2 * peaks[..., LOG_WIDTH]
    lags = np.empty((PER_PEAK, len(peaks), len(lag)), complex)
    lags[LOG_POWER] = autocorrelation(peaks, len(lag))
    lags[MEAN] = lags[LOG_POWER] * (2j * np.pi * lag)
    lags[LOG_WIDTH] = autocorrelation(by_variance, len(lag)) * -((2 * np.pi * lag) ** 2)
    both_signs = np.correlate(window, window, "full")[len(lag) - 1 :] * np.where(lag, 2, 1)
    slopes = np.ascontiguousarray(fft.fft(lags * both_signs).real.mT)
    slopes[LOG_POWER] = slopes[LOG_POWER].clip(0)
    return slopes


def cumulant_gradients(power: NDArray, width: NDArray, by_lag: NDArray) -> NDArray:
    """The gradient (..., 5) of a function by the `CUMULANTS` of a peak at zero, in its widths.

    `by_lag` (..., lags) is that function's gradient by the peak's autocorrelation.
    """
    lags = np.arange(by_lag.shape[-1])
    factors = np.where(lags, 2, 1)[:, None] * (-2j * np.pi * lags[:, None]) ** CUMULANTS
    centred = make_peaks(power, np.zeros(1), width)[..., None, :]
    weighted = by_lag * autocorrelation(centred, len(lags))
    gradients = np.vecdot(factors.T.conj(), weighted[..., None, :]).real
    return gradients * width[..., None] ** CUMULANTS


# The derivatives R′ of a covariance matrix, for several beams at once (see `support.lanes`).
#
# Write r(l) = phase(l) · envelope(l). Its derivatives by log power, mean and log width are r times
# 1, 2πi l and −4π² w² l². Once the phase is taken out of the samples, multiplying by any of them is
# a real filter, and mostly a short one.


@inner_kernel
def tabulate_slopes(
    peaks: NDArray, beam: lanes.Rows, white: lanes.Real, phases: NDArray, envelopes: NDArray
) -> int:
    """Tabulate the derivatives of each peak's autocorrelation.

    Args:
        peaks: (beams, K, 3), of which the rows `beam` are taken.
        white: the power of the noise. Lags that are far beneath it are set to zero.
        phases: (K, span), which is set to each peak's phase.
        envelopes: (K, span, 3), which is set to the derivatives without that, or the mean's i.

    Returns:
        How many lags are not zero in every lane.
    """
    used_lags = 0
    for k in range(len(phases)):
        decay = 2 * np.pi**2 * lanes.exp(2 * peaks[beam, k, LOG_WIDTH])
        envelope = lanes.exp(peaks[beam, k, LOG_POWER])
        ratio = lanes.exp(-decay)
        ratio_of_ratios = ratio * ratio
        negligible = _NEGLIGIBLE_LAG * lanes.minimum(envelope, white)
        phase = 1 + 0j
        phase_step = lanes.phasor(2 * np.pi * peaks[beam, k, MEAN])
        for lag in range(phases.shape[1]):
            phases[k, lag] = phase
            envelopes[k, lag, LOG_POWER] = envelope
            envelopes[k, lag, MEAN] = envelope * (2 * np.pi * lag)
            envelopes[k, lag, LOG_WIDTH] = envelope * decay * (-2 * lag * lag)
            if lanes.any_lane(envelope > 0):
                used_lags = max(used_lags, lag + 1)
            ratio = lanes.where(envelope < negligible, 0, ratio)
            phase = phase * phase_step
            envelope = envelope * ratio
            ratio = ratio * ratio_of_ratios
    return used_lags


@inner_kernel
def trace_with_slopes(
    phases: NDArray, envelopes: NDArray, diagonals: NDArray, gradient: NDArray
) -> None:
    """Set gradient (3K,) to each tr(A R′), from the sums (span,) of A along its diagonals."""
    clear(gradient)
    for k in range(len(phases)):
        first = PER_PEAK * k
        for lag in range(len(diagonals)):
            both_signs = (2 if lag else 1) * lanes.conj(diagonals[lag]) * phases[k, lag]
            in_phase = lanes.real(both_signs)
            quadrature = lanes.real(lanes.times_i(both_signs))
            gradient[first + LOG_POWER] += in_phase * envelopes[k, lag, LOG_POWER]
            gradient[first + MEAN] += quadrature * envelopes[k, lag, MEAN]
            gradient[first + LOG_WIDTH] += in_phase * envelopes[k, lag, LOG_WIDTH]


@inner_kernel
def multiply_by_slopes(
    phases: NDArray,
    envelopes: NDArray,
    used_lags: int,
    times: NDArray,
    z: NDArray,
    padded: NDArray,
    out: NDArray,
) -> None:
    """Set the first 3K rows of `out` to R′z, for each derivative R′.

    Args:
        phases, envelopes, used_lags: from `tabulate_slopes`.
        times, z: (L,).
        padded: (3 · span,), to work in. It must be zero wherever no pulse falls.
    """
    span = phases.shape[1]
    for k in range(len(phases)):
        envelope = envelopes[k]
        for t in range(len(times)):
            padded[span + times[t]] = lanes.conj(phases[k, times[t]]) * z[t]
        for t in range(len(times)):
            now = span + times[t]
            by_power = envelope[0, LOG_POWER] * padded[now]
            by_mean = 0j
            by_width = 0j
            for lag in range(1, min(used_lags, max(times[t], times[-1] - times[t]) + 1)):
                before = padded[np.uint64(now - lag)]
                after = padded[np.uint64(now + lag)]
                by_power += envelope[np.uint64(lag), LOG_POWER] * (before + after)
                by_mean += envelope[np.uint64(lag), MEAN] * (before - after)
                by_width += envelope[np.uint64(lag), LOG_WIDTH] * (before + after)
            phase = phases[k, times[t]]
            out[PER_PEAK * k + LOG_POWER, t] = phase * by_power
            out[PER_PEAK * k + MEAN, t] = phase * lanes.times_i(by_mean)
            out[PER_PEAK * k + LOG_WIDTH, t] = phase * by_width
