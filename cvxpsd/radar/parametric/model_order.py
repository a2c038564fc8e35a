"""Whether the residual asks for one more peak, and where that one should start."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from cvxpsd.radar.parametric.beams import Beams
from cvxpsd.radar.parametric.gaussian import (
    HERMITE,
    LOG_POWER,
    MEAN,
    autocorrelation,
    cumulant_gradients,
    make_peaks,
    power_of,
    width_of,
)
from cvxpsd.radar.parametric.likelihood import Residual
from cvxpsd.radar.parametric.loading import gradient_variance
from cvxpsd.radar.parametric.ridges import smoothed_spectrum, track
from cvxpsd.radar.parametric.tuning import Tuning
from cvxpsd.radar.preprocessing.array import Array
from cvxpsd.radar.support.batches import take

# False alarms, in each gate. One for a separate peak can leave a weak echo several times too wide.
# One for a shape costs a fit, and no accuracy.
SEPARATE_FALSE_ALARM_RATE = 0.003
SHAPE_FALSE_ALARM_RATE = 0.02
# The same for a lone beam's shape. One beam shows a skew so faintly that a strict test would miss
# most, and their velocities would then be biased.
LONE_FALSE_ALARM_RATE = 0.15
_FAR_NARROWER = 0.15  # times the usual width
_FAR_WIDER = 1.6
_UNDER_A_NOTCH = 1e-6  # of its highest level: the least that a spectrum is expected to hold
_SKEWNESS = 3  # among the cumulants
_KURTOSIS = 4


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


def next_peak(
    beams: Beams, array: Array, peaks: NDArray, noise: NDArray, residual: Residual, tuning: Tuning
) -> Proposal:
    """Propose a separate peak where the residual shows one, or else a split of a misshapen one.

    Args:
        beams, array: what is fitted.
        peaks: (G, N, K, 3), as fitted so far.
        noise: (G, N), the white power in each beam.
        residual: of that fit.
    """
    gates = np.arange(len(peaks))
    strongest = peaks[..., LOG_POWER].sum(axis=1).argmax(axis=1)
    main = peaks[gates, :, strongest]
    # Frequencies are counted from the main peak, since a wind shear moves all peaks alike.
    line = make_peaks(np.ones(1), -main[..., MEAN], np.full(1, 1e-12))
    shift = autocorrelation(line[:, :, None], beams.span)
    residual = residual._replace(
        observed=residual.observed * shift, expected=residual.expected * shift
    )

    width = tuning.new_width * width_of(main)
    evidence, new = _separate_peak(beams, array, main, width, residual, tuning)
    # A line's width says nothing of the weather beside it, and a very wide peak may be two. So
    # for those the usual width is tried too.
    usual = np.full_like(width, tuning.new_width * tuning.usual_width / beams.interval)
    unusual = ((width < _FAR_NARROWER * usual) | (width > _FAR_WIDER * usual)).mean(axis=1) > 0.5
    if unusual.any():
        other_evidence, other = _separate_peak(
            take(beams, unusual),
            array,
            main[unusual],
            usual[unusual],
            take(residual, unusual),
            tuning,
        )
        better = other_evidence > evidence[unusual]
        rows = gates[unusual][better]
        evidence[rows] = other_evidence[better]
        new[rows] = other[better]
    separate = evidence > 1
    misshapen, core = _core_of_misshapen_peak(beams, array, main, noise, residual, tuning)

    split = ~separate
    new[split] = core[split]
    peaks = peaks.copy()
    peaks[gates[split], :, strongest[split], LOG_POWER] = core[split, :, LOG_POWER]
    return Proposal(separate, misshapen, np.concatenate([peaks, new[:, :, None]], axis=2))


def _separate_peak(
    beams: Beams, array: Array, main: NDArray, width: NDArray, residual: Residual, tuning: Tuning
) -> tuple[NDArray, NDArray]:
    """Look for a band that holds more power than the fit expects, in several sources in a row.

    The band has this `width` (G, N), and the residual is centred on the `main` peak (G, N, 3).

    Returns:
        Each gate's evidence (G,), over what chance gives; and the peak (G, N, 3), where that is
        more than one.
    """
    observed, expected = smoothed_spectrum(width, residual.observed, residual.expected)
    np.maximum(expected, _UNDER_A_NOTCH * expected.max(axis=-1, keepdims=True), out=expected)

    samples = samples_under_peak(beams, width)[..., None].astype(observed.dtype)
    pool = array.near(tuning.shape_beams, np.float32)
    ratio = observed / expected
    pooled_samples = pool @ samples
    if len(pool) > 1:
        ratio = pool @ (samples * ratio) / pooled_samples
    independent_pools = max(array.cell.sum() / pool.sum(axis=1).max(), 1)
    trials = beams.span / beams.interval * independent_pools
    threshold = special.chdtri(1, 2 * SEPARATE_FALSE_ALARM_RATE / trials) / 2
    evidence = (pooled_samples[..., 0] * _gain(ratio.max(axis=2))).max(axis=1) / threshold
    is_significant = evidence > 1

    new = main.copy()
    if is_significant.any():
        points = track(samples[is_significant] * _gain(ratio[is_significant]), array, beams, tuning)
        excess = (
            (ratio[is_significant] - 1).clip(1e-3)
            * samples[is_significant]
            / expected[is_significant]
        )
        power = np.take_along_axis(excess, points[..., None], axis=-1)[..., 0]
        offset = np.unwrap(points / ratio.shape[-1], period=1)
        new[is_significant] = make_peaks(
            power, main[is_significant, :, MEAN] + offset, width[is_significant]
        )
    return evidence, new


def _gain(ratio: NDArray) -> NDArray:
    """In the log likelihood of a sample with this much of its expected power, if that may rise."""
    ratio = np.maximum(ratio, 1)
    return ratio - 1 - np.log(ratio)


def samples_under_peak(beams: Beams, width: NDArray) -> NDArray:
    """How many independent samples of a beam a peak of this width covers: at least one a block."""
    blocks = sum(len(each.pulses) for each in beams.blocks)
    return np.hypot(blocks, 2 * np.sqrt(np.pi) * width * beams.sample_count[:, None])


def _core_of_misshapen_peak(
    beams: Beams, array: Array, main: NDArray, noise: NDArray, residual: Residual, tuning: Tuning
) -> tuple[NDArray, NDArray]:
    """Test whether the `main` peak (G, N, 3) is misshapen. The residual is centred on it.

    Returns:
        Whether each gate (G,) may be so; and a narrower peak (G, N, 3) with half of the power,
        on the side where the spectrum is steeper.
    """
    width = width_of(main)
    power = power_of(main)
    gradients = cumulant_gradients(power, width, residual.observed - residual.expected)

    threshold = -special.ndtri(SHAPE_FALSE_ALARM_RATE / 2)
    if array.cell.sum() > threshold**2:
        # The beams' own scatter gives the scale. Even if all agree, that takes threshold² of them.
        spread = np.sqrt(np.vecdot(gradients.mT**2, array.cell)) + 1e-300
        scores = np.vecdot(gradients.mT, array.cell) / spread
        skewness = scores[:, _SKEWNESS]
        kurtosis = scores[:, _KURTOSIS]
        # A pointed top is left alone, since widths that differ within a beam give one too.
        misshapen = (abs(skewness) > threshold) | (kurtosis < -threshold)
    else:
        variance = gradient_variance(beams, main, noise, tuning)
        skewness = _score(gradients, variance, _SKEWNESS, array.cell)
        kurtosis = _score(gradients, variance, _KURTOSIS, array.cell)
        misshapen = skewness**2 + kurtosis**2 > special.chdtri(2, LONE_FALSE_ALARM_RATE)
    mean = main[..., MEAN] - np.sign(skewness)[:, None] * width / 2
    return misshapen, make_peaks(power / 2, mean, tuning.new_width * width)


def _score(gradients: NDArray, variance: NDArray, degree: int, cell: NDArray) -> NDArray:
    """One cumulant's gradient (G,) in standard deviations, less the fitted ones' part (Rao 1948).

    Args:
        gradients: (G, N, 5), by each cumulant, which multiplies a peak by a Hermite polynomial.
        variance: (G, N, distances), as `gradient_variance` gives it.
        degree: of the cumulant.
        cell: (N,), the share of a beam that each source stands for.
    """
    degrees = np.arange(degree % 2, degree + 1, 2)  # odd and even ones have nothing in common
    slopes = HERMITE[:, degrees]
    gradient = gradients[..., degrees]
    products = (slopes[:, :, None] * slopes[:, None]).reshape(len(slopes), -1)
    covariance = (variance @ products).reshape(*gradient.shape, -1)
    for _ in degrees[:-1]:  # Gaussian elimination
        share = covariance[..., 1:, 0] / covariance[..., :1, 0]
        gradient = gradient[..., 1:] - share * gradient[..., :1]
        covariance = covariance[..., 1:, 1:] - share[..., None] * covariance[..., :1, 1:]
    spread = np.sqrt(np.vecdot(covariance[..., 0, 0], cell).clip(1e-300))
    return np.vecdot(gradient[..., 0], cell) / spread
