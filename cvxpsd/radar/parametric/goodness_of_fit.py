"""Whether the samples are what the fitted model says they are, whatever may be wrong with them.

The model has one thing to say: each beam is a steady Gaussian echo, independent of far beams. Then

- its pulses, once whitened, have the same mean energy at all times;
- it fades, but not for longer than its spectrum allows;
- it has nothing in common with a stronger beam, or with any function of the samples' amplitude;
- no part of it keeps its phase through the dwell while the rest fades, as scatterers that move
  among each other cannot.

Each test finds how much larger the errors are than the model claims. None knows of any flaw.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from cvxpsd.model.moments import wrap
from cvxpsd.radar.parametric import gaussian
from cvxpsd.radar.parametric.copies import copied_from_a_beam, made_by_distortion
from cvxpsd.radar.parametric.envelope import absence
from cvxpsd.radar.parametric.likelihood import Whitened, whiten_beams
from cvxpsd.radar.parametric.posterior import Posterior
from cvxpsd.radar.pipeline.misfit import Misfit
from cvxpsd.radar.pipeline.status import Cause
from cvxpsd.radar.preprocessing.array import Array
from cvxpsd.radar.preprocessing.gate import Gate
from cvxpsd.radar.support.runs import Runs, loudest

FALSE_ALARM_RATE = 5e-4  # of each test, in a gate
_UNEVEN = 1.5  # the ratio of energies that an imperfect shape of spectrum can give
_MIN_LEVEL = 0.7  # of the model's energy; less says only that its floor is too high
_BEAMS_IN_A_PATCH = 1, 4, 16
_OVERLAP = 1.5  # neighbouring beams share some of their echo, so this many count as one
_MIN_REAL = 0.01  # of an echo that is a copy; this limits how far its errors grow
# Cycles a pulse, or 0.3 m/s for an S-band radar. Turbulence and shear make weather wider than this.
_LINE_WIDTH = 0.006
_FADING = 3.0  # times that width, past which a peak is surely weather
_APART = 2.0  # of the weather's widths; a nearer line may be its own narrow core
_MATTERS = 0.1  # of a source's power: a weaker line hardly moves the moments
_MIN_SNR = 2.0  # of the weather, and
_MIN_WEATHER = 1e-4  # its least share; less may be the line's own skirt
_MIN_PULSES = 24  # in which a line can be told from a narrow echo


class Verdict(NamedTuple):
    """For G gates of N sources.

    Attributes:
        misfit: of each gate.
        inflation: (G, N), by which the variance of each moment should be multiplied.
        pull: each (G, N), how far a line has moved the moments from those of the weather.
        copy: (G,), the power of the strongest beam that is a copy of another, in units of the
            noise in that beam; or zero.
    """

    misfit: Misfit
    inflation: NDArray
    pull: gaussian.PeakMoments
    copy: NDArray


def check_fit(posterior: Posterior, gates: Gate, detected: NDArray) -> Verdict:
    """`detected` (G, N) is true for the sources that are reported as echoes."""
    echoes, floor = posterior.lags()
    beams, array = posterior.beams, gates.array
    whitened = whiten_beams(beams, echoes + floor)
    absent = absence(posterior, whitened.expected, FALSE_ALARM_RATE / max(array.cell.sum(), 1))
    unsteady = np.maximum(_unsteadiness(whitened, array), np.where(detected, absent, 1))
    copied = np.maximum(
        copied_from_a_beam(beams, array, echoes, floor, detected, FALSE_ALARM_RATE),
        made_by_distortion(beams, gates, whitened, detected, FALSE_ALARM_RATE),
    )
    line_share, pull = _lines(posterior, detected)

    shares = np.array([copied, 1 - 1 / unsteady, line_share]).max(axis=2)
    cause = np.select(list(shares > 0), [Cause.COPY, Cause.UNSTEADY, Cause.TARGET], Cause.NONE)
    inflation = unsteady / (1 - copied).clip(_MIN_REAL)
    strongest_copy = (copied * echoes[..., 0].real / beams.noise[..., 0].real).max(axis=1)
    return Verdict(Misfit(shares.max(axis=0), cause), inflation, pull, strongest_copy)


def _unsteadiness(whitened: Whitened, array: Array) -> NDArray:
    """Compare the whitened energy in patches of beams and pulses with that at all other times.

    The patches have every size, from one sample to half of the dwell.

    Returns:
        (G, N), the greatest ratio that chance cannot explain, or one.
    """
    energy, expected = whitened.energy, whitened.expected
    level = energy.sum(axis=2, keepdims=True) / expected.sum(axis=2, keepdims=True)
    energy = energy * (1 / np.maximum(level, 1))
    pulses, beams = energy.shape[2], np.ptp(array.position) + 1
    lengths = 2 ** np.arange(int(np.log2(pulses)))
    runs = np.ceil((pulses - lengths) / np.maximum(lengths // 2, 1)) + 1
    heights = [each for each in _BEAMS_IN_A_PATCH if each == 1 or each < beams]
    worst = np.ones(energy.shape[:2])
    for height in heights:
        patch = ((array.position - array.position.min()) // height).astype(int)
        members = patch == np.unique(patch)[:, None]
        weights = members * array.cell / _OVERLAP
        weights /= weights.sum(axis=1, keepdims=True).clip(max=1)  # a part of a beam is one sample
        seen, count = (each if weights.size == 1 else weights @ each for each in (energy, expected))
        chance = FALSE_ALARM_RATE / (len(heights) * len(lengths) * len(members) * runs)
        ratio = _sure_ratio(loudest(seen, count, lengths, _MIN_LEVEL), count.sum(axis=2), chance)
        worst = np.maximum(worst, ratio[:, members.argmax(axis=0)])
    return worst


def _sure_ratio(runs: Runs, total: NDArray, chance: NDArray) -> NDArray:
    """The greatest ratio (G, patches) that passes an F-test, or one.

    Args:
        runs: (G, patches, lengths), the loudest.
        total: (G, patches), how many samples each series has.
        chance: (lengths,), of a false alarm in one run.
    """
    ratio, samples = runs.ratio / _UNEVEN, runs.samples
    others = (total[..., None] - samples).clip(0.5)
    # The test is slow, so it is spared the runs that the most samples would not make sure.
    sure = ratio > special.fdtri(2 * samples.max(axis=(0, 1)), 2 * total.max(), 1 - chance)
    tail = special.fdtrc(2 * samples[sure], 2 * others[sure], ratio[sure])
    sure[sure] = tail < np.broadcast_to(chance, sure.shape)[sure]
    return np.where(sure, runs.ratio, 1).max(axis=2)


def _lines(posterior: Posterior, detected: NDArray) -> tuple[NDArray, gaussian.PeakMoments]:
    """Find the sources with a line, such as a bird's, and apart from it an echo that fades.

    Returns:
        The line's share (G, N) of such a source's power, and how far it has moved the moments.
    """
    beams, every = posterior.beams, posterior.peaks
    width, power = np.exp(every[..., gaussian.LOG_WIDTH]), np.exp(every[..., gaussian.LOG_POWER])
    mean, total = every[..., gaussian.MEAN], power.sum(axis=2) + 1e-300
    is_line = width * beams.interval < _LINE_WIDTH
    of_lines = (power * is_line).sum(axis=2) / total
    line = np.take_along_axis(mean, (power * is_line).argmax(axis=2)[..., None], axis=2)
    is_weather = (width * beams.interval > _FADING * _LINE_WIDTH) & (
        abs(wrap(mean - line)) > _APART * width
    )
    weather_power = (power * is_weather).sum(axis=2)
    floor = posterior.floor_as_source_power()
    has_weather = weather_power > np.maximum(_MIN_SNR * floor, _MIN_WEATHER * total)
    mixed = detected & has_weather & (of_lines > _MATTERS)
    mixed &= beams.sample_count[:, None] >= _MIN_PULSES

    pull = np.zeros((3, *mixed.shape))
    weather = every[mixed]
    weather[is_line[mixed], gaussian.LOG_POWER] = -np.inf
    pull[:, mixed] = np.subtract(gaussian.moments(every[mixed]), gaussian.moments(weather))
    moved = gaussian.PeakMoments(*pull)
    return of_lines * mixed, moved._replace(mean=wrap(moved.mean))
