"""Where to put a peak before it is fitted: the first one, then any that the residual asks for."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

from cvxpsd.array.response import Array
from cvxpsd.estimators.refined.scoring import WIDEST
from cvxpsd.estimators.refined.tuning import Tuning
from cvxpsd.likelihood.beams import Beams
from cvxpsd.likelihood.exact import Residual, evaluate
from cvxpsd.likelihood.noise import FEWEST_FOR_A_FLOOR
from cvxpsd.likelihood.peaks import LOG_POWER, LOG_WIDTH, MEAN, autocorrelation, make_peaks
from cvxpsd.likelihood.whitening import DEEPEST
from cvxpsd.support.batches import take
from cvxpsd.support.jit import kernel

FALSE_ALARM_RATE = 0.02  # of each test that asks for another peak. It costs a fit, and no accuracy
_GRID_POINTS_IN_A_BIN = 2
_NARROWEST_BINS = 0.02  # of a first guess; an echo this narrow is as good as a steady tone
_LEAST_SIGNAL = 0.1  # of a beam's power, which is guessed to be an echo however high the noise is
_LEAST_PAIRS = 0.15  # of those at lag zero; a lag with fewer is too uncertain to give a width
_ALIASES = 3  # the highest peaks of an uneven periodogram, of which the likeliest is taken
_DECONVOLUTION_PASSES = 3
_FLOOR_SMOOTHING = 0.06  # cycles, over which a spectrum is averaged before its lowest level is read
_NO_NOISE = 10 * DEEPEST  # of a beam's power
_FAR_NARROWER = 0.15  # than the usual width
_FLAT = 2.5  # times its minimum: chance spreads a flat floor over about this much
_SURELY_RAISED = 1.5  # times the known noise, which that level may reach by chance


class Guess(NamedTuple):
    """Where the fit of one peak starts.

    Attributes:
        peaks: (G, N, 3).
        beam_power: (G, N), noise included.
        floor: (G, N), the white power in each beam that is surely more than its known noise.
    """

    peaks: NDArray
    beam_power: NDArray
    floor: NDArray


class Proposal(NamedTuple):
    """One more peak for each source.

    Attributes:
        separate: (G,), whether the residual shows a peak that the fit lacks.
        misshapen: (G,), whether the strongest peak may be far from Gaussian.
        peaks: (G, N, K + 1, 3), to start that fit from.
    """

    separate: NDArray
    misshapen: NDArray
    peaks: NDArray


def first_guess(beams: Beams, array: Array, tuning: Tuning) -> Guess:
    """Guess each source's echo from the sample autocorrelations of the beams around it."""
    products, pairs = beams.lag_products()
    noise = beams.noise[..., 0].real
    beam_power = np.maximum(products[..., 0].real / pairs[0], _LEAST_SIGNAL * noise)
    smoothing = np.full(noise.shape, _FLOOR_SMOOTHING / beams.interval)
    levels = _smoothed_spectrum(products / pairs[0], smoothing)
    lowest = np.mean(
        levels, axis=-1, where=levels <= _FLAT * abs(levels.min(axis=-1, keepdims=True))
    )
    excess = (lowest - _SURELY_RAISED * noise).clip(0)
    if beams.sample_count < FEWEST_FOR_A_FLOOR:  # then only a noise that is not known is fitted
        excess *= noise < _NO_NOISE * beam_power
    noise = noise + excess
    pool = array.near(tuning.start_beams)
    pool = pool / pool.sum(axis=1, keepdims=True)
    pooled = pool @ (products / beam_power[..., None])
    signal_share = (1 - np.vecdot(pool, (noise / beam_power)[:, None])).clip(_LEAST_SIGNAL)

    width = _width_of_correlation(pooled / signal_share[..., None], pairs, beams, tuning)
    width = np.exp(np.vecdot(pool, np.log(width)[:, None]))
    periodogram = _smoothed_spectrum(pooled / pairs[0], width.clip(max=0.1 / beams.interval))
    mean = _track(np.log1p(periodogram.clip(0)), array, beams, tuning) / periodogram.shape[-1]

    # Each beam receives its neighbours too (Richardson 1972; Lucy 1974).
    power = np.maximum(beam_power - noise, _LEAST_SIGNAL * beam_power) / beams.response.sum(axis=2)
    for _ in range(_DECONVOLUTION_PASSES if len(pool) > 1 else 0):
        power = power * beam_power / ((beams.response @ power[..., None])[..., 0] + noise)

    peaks = make_peaks(power, np.unwrap(mean, period=1), width)
    if len(pool) == 1 and beams.interval > 1:
        peaks = _likeliest_alias(beams, peaks, periodogram, _LEAST_SIGNAL * beam_power)
    return Guess(peaks, beam_power, excess)


def next_peak(
    beams: Beams, array: Array, peaks: NDArray, residual: Residual, tuning: Tuning
) -> Proposal:
    """Propose a separate peak where the residual shows one, or else a split of a misshapen one.

    Args:
        beams, array: what is fitted.
        peaks: (G, N, K, 3), as fitted so far.
        residual: of that fit.
    """
    gates = np.arange(len(peaks))
    strongest = peaks[..., LOG_POWER].sum(axis=1).argmax(axis=1)
    main = peaks[gates, :, strongest]
    width = tuning.new_width * np.exp(main[..., LOG_WIDTH])
    evidence, new = _separate_peak(beams, array, main, width, residual, tuning)
    # A line's width says nothing of the weather beside it, so the usual width is tried too.
    usual = np.full_like(width, tuning.new_width * tuning.usual_width / beams.interval)
    if (narrow := np.median(width / usual, axis=1) < _FAR_NARROWER).any():
        some = take(beams, narrow), array, main[narrow], usual[narrow], take(residual, narrow)
        other_evidence, other = _separate_peak(*some, tuning)
        better = other_evidence > evidence[narrow]
        rows = gates[narrow][better]
        evidence[rows], new[rows] = other_evidence[better], other[better]
    separate = evidence > 1
    misshapen, core = _core_of_misshapen_peak(beams, array, main, residual, tuning)

    split = ~separate
    new[split] = core[split]
    peaks = peaks.copy()
    peaks[gates[split], :, strongest[split], LOG_POWER] = core[split, :, LOG_POWER]
    return Proposal(separate, misshapen, np.concatenate([peaks, new[:, :, None]], axis=2))


def _separate_peak(
    beams: Beams, array: Array, main: NDArray, width: NDArray, residual: Residual, tuning: Tuning
) -> tuple[NDArray, NDArray]:
    """Look for a band that holds more power than the fit expects, in several sources in a row.

    Frequencies are counted from the `main` peak (G, N, 3), since a wind shear moves both alike.
    The band has this `width` (G, N).

    Returns:
        Each gate's evidence (G,), over what chance gives; and the peak (G, N, 3), where that is
        more than one.
    """
    shift = np.exp(-2j * np.pi * main[..., MEAN, None] * np.arange(beams.span))
    seen, expected = (_smoothed_spectrum(lags * shift, width) for lags in residual)
    expected = np.maximum(expected, 1e-9 * expected.max(axis=-1, keepdims=True))  # under a notch

    samples = _samples_under_peak(beams, width)[..., None]
    pool = array.near(tuning.shape_beams)
    pooled_samples = pool @ samples
    ratio = np.maximum(pool @ (samples * seen / expected) / pooled_samples, 1)
    gain = ratio - 1 - np.log(ratio)  # in the log likelihood of each sample, if its level is freed
    places_searched = (
        beams.span / beams.interval * max(array.cell.sum() / pool.sum(axis=1).max(), 1)
    )
    threshold = special.chdtri(1, 2 * FALSE_ALARM_RATE / places_searched) / 2
    evidence = (pooled_samples * gain).max(axis=(1, 2)) / threshold
    found = evidence > 1

    new = main.copy()
    if found.any():
        points = _track((samples * gain)[found], array, beams, tuning)
        excess = ((ratio - 1).clip(1e-3) * samples / expected)[found]
        power = np.take_along_axis(excess, points[..., None], axis=-1)[..., 0]
        offset = np.unwrap(points / ratio.shape[-1], period=1)
        new[found] = make_peaks(power, main[found, :, MEAN] + offset, width[found])
    return evidence, new


def _core_of_misshapen_peak(
    beams: Beams, array: Array, main: NDArray, residual: Residual, tuning: Tuning
) -> tuple[NDArray, NDArray]:
    """Test whether the `main` peak (G, N, 3) is skewed alike in most beams, or flat on top.

    Returns:
        Whether each gate (G,) may be so; and a narrower peak (G, N, 3) with half of the power,
        on the side where the spectrum is steeper.
    """
    width = np.exp(main[..., LOG_WIDTH])
    lags = autocorrelation(main[:, :, None], beams.span)
    # Derivatives of a Gaussian by its third and fourth cumulants (Gram and Charlier's series).
    phase = 2j * np.pi * width[..., None] * np.arange(beams.span)
    gradients = residual.gradient(np.stack([lags * phase**3, lags * phase**4], axis=2)).mT
    spread = np.sqrt(np.vecdot(gradients**2, array.cell)) + 1e-300
    skewness, kurtosis = (np.vecdot(gradients, array.cell) / spread).T
    threshold = -special.ndtri(FALSE_ALARM_RATE / 2)
    # A pointed top is left alone, since widths that differ within a beam give one too.
    misshapen = (abs(skewness) > threshold) | (kurtosis < -threshold)
    # Even if all beams agree, that takes threshold² of them. So a few can never clear a peak.
    if array.cell.sum() < threshold**2:
        misshapen[:] = True
    mean = main[..., MEAN] - np.sign(skewness)[:, None] * width / 2
    power = np.exp(main[..., LOG_POWER]) / 2
    return misshapen, make_peaks(power, mean, tuning.new_width * width)


def _width_of_correlation(
    products: NDArray, pairs: NDArray, beams: Beams, tuning: Tuning
) -> NDArray:
    """The width (G, N) of a Gaussian whose correlation first falls as far as the samples' does.

    Unlike pulse pair's, it is hardly widened by a weak second peak.

    Args:
        products: (G, N, span), sums of lag products, in units of the echo's power.
        pairs: (span,), how many are in each sum.
    """
    lags = np.flatnonzero(pairs > _LEAST_PAIRS * pairs[0])
    lags = np.union1d(lags[1:], beams.interval)
    correlation = abs(products[..., lags]) / pairs[lags].clip(1)
    fallen = correlation < tuning.start_correlation
    fallen[..., -1] = True
    first = fallen.argmax(axis=-1)
    there = np.take_along_axis(correlation, first[..., None], axis=-1)[..., 0].clip(0.1, 1)
    width = np.sqrt(-np.log(there) / 2) / (np.pi * lags[first])
    return width.clip(_NARROWEST_BINS / beams.span, WIDEST / beams.interval)


def _likeliest_alias(beams: Beams, peaks: NDArray, periodogram: NDArray, floor: NDArray) -> NDArray:
    """Move a lone source's peak (G, 1, 3) to the likeliest of its periodogram's highest maxima."""
    neighbours = np.maximum(np.roll(periodogram, 1, axis=-1), np.roll(periodogram, -1, axis=-1))
    heights = np.where(periodogram >= neighbours, periodogram, -np.inf)
    means = np.argsort(-heights, axis=-1)[..., :_ALIASES] / periodogram.shape[-1]
    moved = peaks.copy()
    log_likelihoods = []
    for mean in np.moveaxis(means, -1, 0):
        moved[..., MEAN] = mean
        log_likelihoods.append(evaluate(beams, moved[:, :, None], np.log(floor)).log_likelihood)
    best = np.argmax(log_likelihoods, axis=0)
    moved[..., MEAN] = np.take_along_axis(means, best[..., None], axis=-1)[..., 0]
    return moved


def _samples_under_peak(beams: Beams, width: NDArray) -> NDArray:
    """How many independent samples of a beam a peak of this width covers: at least one a block."""
    blocks = sum(len(each.places) for each in beams.blocks)
    return np.hypot(blocks, 2 * np.sqrt(np.pi) * width * beams.sample_count)


def _smoothed_spectrum(lags: NDArray, width: NDArray) -> NDArray:
    """Transform lags (G, N, span), smoothed by Gaussians of these widths (G, N), from zero up."""
    span = lags.shape[-1]
    window = autocorrelation(make_peaks(np.ones(1), np.zeros(1), width)[:, :, None], span)
    return fft.hfft(lags * window, _GRID_POINTS_IN_A_BIN * span)


def _track(gain: NDArray, array: Array, beams: Beams, tuning: Tuning) -> NDArray:
    """The grid point (G, N) of each source, along the path with most gain (G, N, points)."""
    if gain.shape[1] == 1:
        return gain.argmax(axis=-1)
    cost = tuning.jump_cost * beams.interval / gain.shape[-1]
    return best_path(gain * array.cell[:, None], cost)


@kernel
def best_path(gain: NDArray, cost: float) -> NDArray:
    """Find the path with most gain, by dynamic programming (Viterbi 1967).

    Args:
        gain: (G, N, points), for passing through each point. The points lie on a circle.
        cost: of moving by one point between two sources.

    Returns:
        (G, N), the point of each source.
    """
    gates, sources, points = gain.shape
    path = np.empty((gates, sources), np.int64)
    origin = np.empty((sources, points), np.int64)
    twice_round = np.arange(2 * points) % points
    for g in range(gates):
        best = gain[g, 0].copy()
        for n in range(1, sources):
            origin[n] = np.arange(points)
            for order in (twice_round, twice_round[::-1].copy()):
                for i in range(1, len(order)):
                    last, here = order[i - 1], order[i]
                    if best[last] - cost > best[here]:
                        best[here] = best[last] - cost
                        origin[n, here] = origin[n, last]
            best += gain[g, n]
        path[g, -1] = best.argmax()
        for n in range(sources - 1, 0, -1):
            path[g, n - 1] = origin[n, path[g, n]]
    return path
