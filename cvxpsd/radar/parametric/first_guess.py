"""Where to put the first peak, before it is fitted."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from cvxpsd.model.mixing import apply
from cvxpsd.model.moments import wrap
from cvxpsd.radar.parametric.beams import Beams
from cvxpsd.radar.parametric.gaussian import (
    LOG_WIDTH,
    MEAN,
    make_peaks,
    power_of,
    width_from_correlation,
    width_of,
)
from cvxpsd.radar.parametric.likelihood import residual_of
from cvxpsd.radar.parametric.model_order import samples_under_peak
from cvxpsd.radar.parametric.ridges import smoothed_spectrum, track
from cvxpsd.radar.parametric.scoring import WIDEST
from cvxpsd.radar.parametric.tuning import Tuning
from cvxpsd.radar.preprocessing.array import Array
from cvxpsd.radar.preprocessing.noise_floor import MIN_FLOOR_SAMPLES
from cvxpsd.radar.spectra import MIN_NOISE

_NARROWEST_BINS = 0.02  # of a first guess; an echo this narrow is as good as a steady tone
_MIN_SIGNAL = 0.1  # of a beam's power, which is guessed to be an echo however high the noise is
_MIN_PAIRS = 0.15  # of those at lag zero; a lag with fewer is too uncertain to give a width
_MIN_CORRELATION = 0.1  # a lower one is mostly chance
_MAX_SMOOTHING = 0.1  # cycles, of the periodogram in which the mean is sought
_ALIASES = 3  # the highest peaks of an uneven periodogram, of which the likeliest is taken
_DECONVOLUTION_PASSES = 3
_FLOOR_SMOOTHING = 0.05  # cycles, over which a spectrum is averaged before its lowest level is read
_NO_NOISE = 10 * MIN_NOISE  # of a beam's power
_FLAT = 2.5  # times its minimum: chance spreads a flat floor over about this much
_SURELY_RAISED = 1.5  # times the known noise, which that level may reach by chance
_WIDENING_POWER = 3  # a square widens a usual echo too, which costs passes and gains nothing

_SHARPER = 5.0  # than the first guess: the periodogram in which a gap is sought
_CORE = 0.5  # of the first guess's height, above which it is sought
_SURE_GAP = 3.5  # in log likelihood


class FirstGuess(NamedTuple):
    """Where the fit of one peak starts.

    Attributes:
        peaks: (G, N, 3).
        beam_power: (G, N), noise included.
        floor: (G, N), the white power in each beam that is surely more than its known noise.
    """

    peaks: NDArray
    beam_power: NDArray
    floor: NDArray


def first_guess(
    beams: Beams, array: Array, products: NDArray, pairs: NDArray, tuning: Tuning
) -> FirstGuess:
    """Guess each source's echo from the `lag_products` of the beams around it."""
    beam_power = np.maximum(products[..., 0].real / pairs[..., 0], _MIN_SIGNAL * beams.white_noise)
    floor = _excess_floor(beams, products, pairs, beam_power)
    noise = beams.white_noise + floor

    pool = array.near(tuning.start_beams)
    pool = pool / pool.sum(axis=1, keepdims=True)
    is_array = len(pool) > 1
    pooled = products * (1 / beam_power[..., None])
    if is_array:
        pooled = apply(pool, pooled)
    signal_share = (1 - np.vecdot(pool, (noise / beam_power)[:, None])).clip(_MIN_SIGNAL)

    width, lag = _width_of_correlation(pooled, signal_share, pairs, beams, tuning)
    width = np.exp(np.vecdot(pool, np.log(width)[:, None]))
    smoothing = width.clip(max=_MAX_SMOOTHING / beams.interval)
    (periodogram,) = smoothed_spectrum(smoothing, pooled * (1 / pairs[..., :1]))
    mean = track(np.log1p(periodogram.clip(0)), array, beams, tuning) / periodogram.shape[-1]
    # The highest point says which echo is meant, but the phase of a lag says better where it is.
    phase = np.angle(np.take_along_axis(pooled, lag[..., None], axis=-1)[..., 0])
    mean += (wrap(phase / (2 * np.pi) - mean * lag) / lag).clip(-width, width)

    # Each beam receives its neighbours too (Richardson 1972; Lucy 1974).
    power = np.maximum(beam_power - noise, _MIN_SIGNAL * beam_power) / beams.response.sum(axis=2)
    for _ in range(_DECONVOLUTION_PASSES if is_array else 0):
        predicted = (beams.response @ power[..., None])[..., 0] + noise
        power = power * beam_power / predicted

    peaks = make_peaks(power, np.unwrap(mean, period=1), width)
    if not is_array and beams.interval > 1:
        peaks = _likeliest_alias(beams, peaks, periodogram, _MIN_SIGNAL * beam_power)
    elif not is_array:
        peaks = _on_one_side_of_a_gap(beams, peaks, pooled * (1 / pairs[..., :1]), periodogram)
    return FirstGuess(peaks, beam_power, floor)


def _excess_floor(beams: Beams, products: NDArray, pairs: NDArray, beam_power: NDArray) -> NDArray:
    """By how much (G, N) the lowest level of each smoothed spectrum surely exceeds the noise."""
    smoothing = _FLOOR_SMOOTHING / beams.interval
    short_lags = products[..., : fft.next_fast_len(int(1 / smoothing))] * (1 / pairs[..., :1])
    (levels,) = smoothed_spectrum(np.array(smoothing), short_lags)
    flat = levels <= _FLAT * abs(levels.min(axis=-1, keepdims=True))
    lowest = np.vecdot(levels, flat) / np.count_nonzero(flat, axis=-1)
    excess = (lowest - _SURELY_RAISED * beams.white_noise).clip(0)
    # With few samples, only a noise that is not known is fitted.
    has_enough_samples = beams.sample_count[:, None] >= MIN_FLOOR_SAMPLES
    is_unknown = beams.white_noise < _NO_NOISE * beam_power
    return np.where(has_enough_samples | is_unknown, excess, 0)


def widened(peaks: NDArray, beams: Beams, tuning: Tuning) -> NDArray:
    """The guessed peaks (G, N, 3), as the fit should start from them.

    A wide echo that starts too narrow loses its tails to the floor. A narrow one runs no such
    risk, and is left nearly as it is, which saves a pass. Past `WIDEST` the likelihood hardly
    changes with the width, so a fit that started there might not come back.
    """
    width = width_of(peaks)
    wider = peaks.copy()
    # In cycles per step, so uneven pulses are widened less. A clutter filter leaves them several
    # notches, and a peak that starts across one of those tends to stay there.
    width *= 1 + (width / tuning.start_wide) ** _WIDENING_POWER
    wider[..., LOG_WIDTH] = np.log(width.clip(max=WIDEST / beams.interval))
    return wider


def _width_of_correlation(
    products: NDArray, power: NDArray, pairs: NDArray, beams: Beams, tuning: Tuning
) -> tuple[NDArray, NDArray]:
    """The width (G, N) of a Gaussian whose correlation first falls as far as the samples' does.

    Unlike pulse pair's, it is hardly widened by a weak second peak.

    Args:
        products: (G, N, span), sums of lag products.
        power: (G, N), of the echo.
        pairs: (G, 1, span), how many are in each sum.

    Returns:
        That, and the lag (G, N) at which it was read.
    """
    usable = pairs > _MIN_PAIRS * pairs[..., :1]
    usable[..., 0] = False
    usable[..., beams.interval] = True
    longest = beams.span - 1 - usable[..., ::-1].argmax(axis=-1)
    correlation = abs(products) / pairs.clip(1)
    fallen = usable & (correlation < tuning.start_correlation * power[..., None])
    lag = np.where(fallen.any(axis=-1), fallen.argmax(axis=-1), longest)
    at_lag = np.take_along_axis(correlation, lag[..., None], axis=-1)[..., 0] / power
    width = width_from_correlation(at_lag.clip(_MIN_CORRELATION, 1), lag)
    return width.clip(_NARROWEST_BINS / beams.span, WIDEST / beams.interval), lag


def _on_one_side_of_a_gap(beams: Beams, peaks: NDArray, lags: NDArray, hump: NDArray) -> NDArray:
    """Where a lone peak (G, 1, 3) spans a gap in the periodogram, start from its highest point.

    The lags of two narrow echoes suggest one wide `hump` (G, 1, points), and a fit may stay there.
    """
    width = width_of(peaks) / _SHARPER
    (sharp,) = smoothed_spectrum(width, lags)
    ratio = np.where(hump > _CORE * hump.max(axis=2, keepdims=True), sharp / (abs(hump) + 1e-30), 1)
    lowest = ratio.min(axis=2).clip(1e-3, 1)
    samples = samples_under_peak(beams, width)
    has_gap = samples * (lowest - 1 - np.log(lowest)) > _SURE_GAP
    has_gap &= beams.notch[:, None] == 0
    sharper = make_peaks(power_of(peaks) / 2, sharp.argmax(axis=2) / sharp.shape[2], width)
    return np.where(has_gap[..., None], sharper, peaks)


def _likeliest_alias(beams: Beams, peaks: NDArray, periodogram: NDArray, floor: NDArray) -> NDArray:
    """Move a lone source's peak (G, 1, 3) to the likeliest of its periodogram's highest maxima."""
    neighbours = np.maximum(np.roll(periodogram, 1, axis=-1), np.roll(periodogram, -1, axis=-1))
    heights = np.where(periodogram >= neighbours, periodogram, -np.inf)
    means = np.argsort(-heights, axis=-1)[..., :_ALIASES] / periodogram.shape[-1]
    moved = peaks.copy()
    log_likelihoods = []
    for mean in np.moveaxis(means, -1, 0):
        moved[..., MEAN] = mean
        log_likelihoods.append(residual_of(beams, moved[:, :, None], np.log(floor)).log_likelihood)
    best = np.argmax(log_likelihoods, axis=0)
    moved[..., MEAN] = np.take_along_axis(means, best[..., None], axis=-1)[..., 0]
    return moved
