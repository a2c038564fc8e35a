"""Whether the samples are what the fitted model says they are, whatever may be wrong with them.

The model has one thing to say: each beam is a steady Gaussian echo, independent of far beams. Then

- its pulses, once whitened, have the same mean energy at all times, or else a steady trend;
- it fades, but not for longer than its spectrum allows;
- it has nothing in common with a stronger beam, or with any function of the samples' amplitude;
- no part of it keeps its phase through the dwell while the rest fades, as scatterers that move
  among each other cannot.

Each test finds how much larger the errors are than the model claims. None knows of any flaw.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from cvxpsd.model.moments import wrap
from cvxpsd.radar.method import FitCheck
from cvxpsd.radar.parametric import gaussian
from cvxpsd.radar.parametric.copies import copied_from_a_beam, made_by_distortion
from cvxpsd.radar.parametric.envelope import absence
from cvxpsd.radar.parametric.likelihood import Whitened, whiten_beams
from cvxpsd.radar.parametric.posterior import Posterior, difference
from cvxpsd.radar.preprocessing.array import Array
from cvxpsd.radar.preprocessing.gate import Gate
from cvxpsd.radar.preprocessing.trend import has_trend, power_trend
from cvxpsd.radar.support.runs import Runs, loudest

FALSE_ALARM_RATE = 5e-4  # of each test, in a gate
_UNEVEN = 1.5  # the ratio of energies that an imperfect shape of spectrum can give
_LOPSIDED = 3.0  # that between the halves of a dwell, past which a trend is looked for
_MIN_LEVEL = 0.7  # of the model's energy; less says only that its floor is too high
_BEAMS_IN_A_PATCH = 1, 4, 16
_OVERLAP = 1.5  # neighbouring beams share some of their echo, so this many count as one
_MIN_REAL = 0.01  # of an echo that is a copy; this limits how far its errors grow
# Cycles a pulse, or 0.3 m/s for an S-band radar. Turbulence and shear make weather wider than this.
_LINE_WIDTH = 0.006
_LINE_WIDTH_BINS = 0.18  # of a block. A wider peak is seen to fade, as a cloud's liquid droplets do
_FADING = 3.0  # times that width, past which a peak is surely weather
_APART = 2.0  # of the weather's widths; a nearer line may be its own narrow core
_MIN_LINE_SHARE = 0.1  # of a source's power: a weaker line hardly moves the moments
_MIN_SNR = 2.0  # of the weather, and
_MIN_WEATHER = 1e-4  # its least share; less may be the line's own skirt
_MIN_PULSES = 24  # in which a line can be told from a narrow echo


def check_fit(posterior: Posterior, gates: Gate, detected: NDArray) -> FitCheck:
    """`detected` (G, N) is true for the sources that are reported as echoes."""
    echoes, floor = posterior.lags()
    beams = posterior.beams
    array = gates.array
    whitened = whiten_beams(beams, echoes + floor)
    unsteady, unevenness = _steadiness(posterior, whitened, gates, detected)
    copied = np.maximum(
        copied_from_a_beam(beams, array, echoes, floor, detected, FALSE_ALARM_RATE),
        made_by_distortion(beams, gates, whitened, detected, FALSE_ALARM_RATE),
    )
    line_share, bias = _lines(posterior, detected)

    copy_power = copied * echoes[..., 0].real / beams.white_noise
    return FitCheck(
        copied=copied.max(axis=1),
        unsteady=(1 - 1 / unsteady).max(axis=1),
        line=line_share.max(axis=1),
        copy_power=copy_power.max(axis=1),
        inflation=unsteady * unevenness / (1 - copied).clip(_MIN_REAL),
        bias=bias,
    )


def _steadiness(
    posterior: Posterior, whitened: Whitened, gates: Gate, detected: NDArray
) -> tuple[NDArray, NDArray | float]:
    """The factors (G, N) by which the errors grow: from an unsteady echo, and from a trend."""
    chance = FALSE_ALARM_RATE / max(gates.array.cell.sum(), 1)

    def tested(samples: NDArray, energy: NDArray) -> NDArray:
        absent = absence(posterior, samples, whitened.expected, chance)
        uneven = _unsteadiness(whitened._replace(energy=energy), gates.array)
        return np.maximum(uneven, np.where(detected, absent, 1))

    samples = posterior.beams.samples
    unsteady = tested(samples, whitened.energy)
    if gates.y.shape[-2] > 1:
        return unsteady, 1.0
    halves = [half.sum(axis=1) for half in np.array_split(whitened.energy[:, 0], 2, axis=1)]
    is_lopsided = np.maximum(*halves) > _LOPSIDED * np.minimum(*halves)
    rows = np.flatnonzero(is_lopsided | (unsteady[:, 0] > 1))
    if not len(rows):
        return unsteady, 1.0
    trend = np.ones(samples.shape)
    trend[rows] = power_trend(samples[rows, 0], whitened.expected[rows, 0] > 0)[:, None]
    if (has_trend(trend) & (unsteady > 1)).any():
        unsteady = np.minimum(unsteady, tested(samples / np.sqrt(trend), whitened.energy / trend))
    return unsteady, np.mean(trend**2, axis=2)


def _unsteadiness(whitened: Whitened, array: Array) -> NDArray:
    """Compare the whitened energy in patches of beams and pulses with that at all other times.

    The patches have every size, from one sample to half of the dwell.

    Returns:
        (G, N), the greatest ratio that chance cannot explain, or one.
    """
    energy = whitened.energy
    expected = whitened.expected
    level = energy.sum(axis=2, keepdims=True) / expected.sum(axis=2, keepdims=True)
    energy = energy * (1 / np.maximum(level, 1))
    pulses = energy.shape[2]
    beams = np.ptp(array.position) + 1
    lengths = 2 ** np.arange(int(np.log2(pulses)))
    runs = np.ceil((pulses - lengths) / np.maximum(lengths // 2, 1)) + 1
    heights = [each for each in _BEAMS_IN_A_PATCH if each == 1 or each < beams]
    worst = np.ones(energy.shape[:2])
    for height in heights:
        patch = ((array.position - array.position.min()) // height).astype(int)
        members = patch == np.unique(patch)[:, None]
        weights = members * array.cell / _OVERLAP
        weights /= weights.sum(axis=1, keepdims=True).clip(max=1)  # a part of a beam is one sample
        observed = energy if weights.size == 1 else weights @ energy
        count = expected if weights.size == 1 else weights @ expected
        chance = FALSE_ALARM_RATE / (len(heights) * len(lengths) * len(members) * runs)
        ratio = _sure_ratio(
            loudest(observed, count, lengths, _MIN_LEVEL), count.sum(axis=2), chance
        )
        worst = np.maximum(worst, ratio[:, members.argmax(axis=0)])
    return worst


def _sure_ratio(runs: Runs, total: NDArray, chance: NDArray) -> NDArray:
    """The greatest ratio (G, patches) that passes an F-test, or one.

    Args:
        runs: (G, patches, lengths), the loudest.
        total: (G, patches), how many samples each series has.
        chance: (lengths,), of a false alarm in one run.
    """
    ratio = runs.ratio / _UNEVEN
    samples = runs.samples
    others = (total[..., None] - samples).clip(0.5)
    # The test is slow, so it is spared the runs that the most samples would not make sure.
    significant = ratio > special.fdtri(2 * samples.max(axis=(0, 1)), 2 * total.max(), 1 - chance)
    tail = special.fdtrc(2 * samples[significant], 2 * others[significant], ratio[significant])
    significant[significant] = tail < np.broadcast_to(chance, significant.shape)[significant]
    return np.where(significant, runs.ratio, 1).max(axis=2)


def _lines(posterior: Posterior, detected: NDArray) -> tuple[NDArray, NDArray]:
    """Find the sources with a line, such as a bird's, and apart from it an echo that fades.

    Returns:
        The line's share (G, N) of such a source's power, and how far it has moved the moments.
    """
    beams = posterior.beams
    peaks = posterior.peaks
    power = gaussian.power_of(peaks)
    mean = peaks[..., gaussian.MEAN]
    width = gaussian.width_of(peaks)
    total = power.sum(axis=2) + 1e-300

    is_line = width < min(_LINE_WIDTH / beams.interval, _LINE_WIDTH_BINS / beams.span)
    line_power = power * is_line
    line_share = line_power.sum(axis=2) / total
    line_mean = np.take_along_axis(mean, line_power.argmax(axis=2)[..., None], axis=2)
    fades = width * beams.interval > _FADING * _LINE_WIDTH
    is_weather = fades & (abs(wrap(mean - line_mean)) > _APART * width)
    least_weather = np.maximum(_MIN_SNR * posterior.floor_as_source_power(), _MIN_WEATHER * total)
    has_weather = (power * is_weather).sum(axis=2) > least_weather
    has_both = detected & has_weather & (line_share > _MIN_LINE_SHARE)
    has_both &= beams.sample_count[:, None] >= _MIN_PULSES

    weather = peaks[has_both]
    weather[is_line[has_both], gaussian.LOG_POWER] = -np.inf
    bias = np.zeros((len(gaussian.PeakMoments._fields), *has_both.shape))
    with_line = np.array(gaussian.moments(peaks[has_both]))
    bias[:, has_both] = difference(with_line, np.array(gaussian.moments(weather)))
    return line_share * has_both, bias
