"""Spectra of any shape, smoothed by as much as left-out bins support.

Several candidates are formed from the same pseudo-periodogram. Each is scored on how well it
predicts every bin from the other bins alone, and they are averaged by that score, locally.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

from cvxpsd.estimators.likelihood.whittle import Whittle
from cvxpsd.estimators.refined.tuning import Tuning

_NARROWEST = 0.44  # bins, of the smoothing; it doubles up to about a quarter of the band
_NEARBY = 0.1  # of the band, or three bins, over which a shape is scored
_FILL = 0.02  # of the mean, under the Gaussian, so that a ratio to it can lift its far tails


class Blend(NamedTuple):
    periodogram: NDArray  # (N, L): the expected one
    gaussian: NDArray  # the part of it that keeps the Gaussian fit's shape
    width: NDArray  # of the smoothing, in bins, times the part that does not
    left_out: NDArray  # each bin as predicted without its own data


class _Candidate(NamedTuple):
    periodogram: NDArray
    left_out: NDArray  # each bin as predicted without its own data
    width: float  # 0 if it is built on the Gaussian fit


def lenient_floor(whittle: Whittle, power: NDArray, t: Tuning) -> NDArray:
    """As in the Gaussian fit, what lies far below a source's mean is judged as if under noise."""
    return whittle.floor + t.lenient * power


def _deviance(
    whittle: Whittle, seen: NDArray, predicted: NDArray, floor: NDArray, t: Tuning
) -> NDArray:
    ratio = (seen + floor).clip(1e-6 * floor) / (predicted + floor)
    return np.minimum(ratio - np.log(ratio), t.outlier) * whittle.weight


def prefer(
    whittle: Whittle, seen: NDArray, power: NDArray, two: NDArray, one: NDArray, t: Tuning
) -> NDArray:
    """The weight (N, 1) of the fit with two humps, against the fit with one."""
    floor = lenient_floor(whittle, power, t)
    gain = (_deviance(whittle, seen, one, floor, t) - _deviance(whittle, seen, two, floor, t)).sum(
        axis=1
    )
    gain = whittle.array.near(t.local_beams) @ gain
    return special.expit(gain - t.head_start)[:, None]


def blend(whittle: Whittle, seen: NDArray, power: NDArray, gaussian: NDArray, t: Tuning) -> Blend:
    """`seen` is the pseudo-periodogram, `power` (N, 1) its level, and `gaussian` the fit."""
    floor = lenient_floor(whittle, power, t)
    near = whittle.array.near(t.local_beams) * t.temper
    waves, weights = _slow_waves(seen.shape[1], t)

    def score(left_out: NDArray) -> NDArray:
        return near @ (_deviance(whittle, seen, left_out, floor, t) @ waves) @ weights

    # A running softmax, so that one candidate at a time is in memory.
    best = score(gaussian) - t.head_start * t.temper
    total, sums = np.ones_like(seen), np.array([gaussian, gaussian, 0 * gaussian, gaussian])
    for candidate in _candidates(whittle, seen, power, gaussian, floor, t):
        loss = score(candidate.left_out)
        lower = np.minimum(best, loss)
        fade, share = np.exp(np.maximum(lower - [best, loss], -200))
        best, total = lower, total * fade + share
        sums *= fade
        sums[3] += share * candidate.left_out
        share *= candidate.periodogram
        sums[0] += share
        sums[2 if candidate.width else 1] += share * (candidate.width or 1)
    periodogram, shaped, width, left_out = sums / total
    return Blend(periodogram, np.minimum(shaped, gaussian), width, left_out)


def _slow_waves(pulses: int, t: Tuning) -> tuple[NDArray, NDArray]:
    """Two factors whose product sums over a quarter of the band, and a little over all of it."""
    harmonics = np.arange(1, 7)
    phase = 2 * np.pi * np.outer(np.arange(pulses) / pulses, harmonics)
    waves = np.hstack([np.ones((pulses, 1)), np.cos(phase), np.sin(phase)])
    gains = t.local_gain * np.exp(-2 * (np.pi * harmonics * max(_NEARBY, 3 / pulses)) ** 2)
    return waves, (waves * np.concatenate([[1], gains, gains])).T


def _candidates(
    whittle: Whittle, seen: NDArray, power: NDArray, gaussian: NDArray, floor: NDArray, t: Tuning
) -> Iterator[_Candidate]:
    """A flat or Gaussian shape times the data's smoothed ratio to it, alone or with neighbours."""
    sources, pulses = seen.shape
    widths = _NARROWEST * 2.0 ** np.arange(max(int(np.log2(pulses / _NARROWEST / 8)), 0) + 2)
    distance = np.minimum(np.arange(pulses), np.arange(pulses, 0, -1))
    kernels = np.exp(-np.minimum((distance / widths[:, None]) ** 2 / 2, 60))
    responses = fft.rfft(np.stack([kernels, kernels * ~whittle.leakage.alike], 1)).real[:, :, None]
    pools = [None, whittle.array.near(t.local_beams)][:sources]
    for base in (power, gaussian + _FILL * power):
        weight = whittle.weight * base / ((base + whittle.floor) * (base + floor))
        for pool in pools:
            own = np.array([weight * seen, weight * base + 1e-100])
            own = own if pool is None else pool @ own
            spectra, narrower = fft.rfft(own)[:, None], None
            for width, response in zip(widths, responses, strict=True):
                if base is not power and width == widths[0]:
                    continue
                top, bottom = fft.irfft(spectra * response, pulses)
                bottom = np.maximum(bottom, 1e-12 * own[1].max(axis=1, keepdims=True))
                both = base * (top / bottom).clip(0)
                if base is not power:
                    yield _Candidate(both[0], both[1], 0)
                elif narrower is not None:
                    # Smoothing lowers a peak, and twice as much smoothing shows by how much.
                    sharp = narrower * np.sqrt((narrower + floor) / (both + floor))
                    yield _Candidate(sharp[0], sharp[1], width / 2)
                narrower = both
