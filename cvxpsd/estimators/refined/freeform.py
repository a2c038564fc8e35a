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

_POOLED, _JUDGED = 2.8, 2.0  # beams over which a candidate may pool, and over which it is scored
_TEMPER = 0.4  # on the log likelihood, since neighbouring bins are not quite independent
_HEAD_START = 3.0  # of the simpler model, in log likelihood
_OUTLIER = 7.0  # the most that one bin can count against a candidate


class Blend(NamedTuple):
    periodogram: NDArray  # (N, L): the expected one
    gaussian: NDArray  # the part of it that keeps the Gaussian fit's shape
    width: NDArray  # of the smoothing, in bins, times the part that does not
    left_out: NDArray  # each bin as predicted without its own data


class _Candidate(NamedTuple):
    periodogram: NDArray
    left_out: NDArray  # each bin as predicted without its own data
    width: float  # 0 if it is built on the Gaussian fit


def across(sources: int, width: float) -> NDArray:
    """Gaussian weights (N, N) between sources, one on the diagonal."""
    index = np.arange(sources)
    return np.exp(-np.minimum((index / width) ** 2 / 2, 60))[abs(index - index[:, None])]


def lenient_floor(whittle: Whittle, power: NDArray) -> NDArray:
    """As in the Gaussian fit, what lies far below a source's mean is judged as if under noise."""
    return whittle.floor + 0.07 * power


def _deviance(whittle: Whittle, seen: NDArray, predicted: NDArray, floor: NDArray) -> NDArray:
    ratio = (seen + floor).clip(1e-6 * floor) / (predicted + floor)
    return np.minimum(ratio - np.log(ratio), _OUTLIER) * whittle.weight


def prefer(whittle: Whittle, seen: NDArray, power: NDArray, two: NDArray, one: NDArray) -> NDArray:
    """The weight (N, 1) of the fit with two humps, against the fit with one."""
    floor = lenient_floor(whittle, power)
    gain = (_deviance(whittle, seen, one, floor) - _deviance(whittle, seen, two, floor)).sum(axis=1)
    gain = across(len(seen), 3 * whittle.per_beam) @ gain / whittle.per_beam
    return special.expit(gain - _HEAD_START)[:, None]


def blend(whittle: Whittle, seen: NDArray, power: NDArray, gaussian: NDArray) -> Blend:
    """`seen` is the pseudo-periodogram, `power` (N, 1) its level, and `gaussian` the fit."""
    sources, pulses = seen.shape
    floor = lenient_floor(whittle, power)
    near = across(sources, _JUDGED * whittle.per_beam) * (_TEMPER / whittle.per_beam)
    waves, weights = _slow_waves(pulses)

    def score(left_out: NDArray) -> NDArray:
        return near @ (_deviance(whittle, seen, left_out, floor) @ waves) @ weights

    # A running softmax, so that one candidate at a time is in memory.
    best = score(gaussian) - _HEAD_START * _TEMPER
    total, sums = np.ones_like(seen), np.array([gaussian, gaussian, 0 * gaussian, gaussian])
    for candidate in _candidates(whittle, seen, power, gaussian, floor):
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


def _slow_waves(pulses: int) -> tuple[NDArray, NDArray]:
    """Two factors whose product sums over a quarter of the band, and a little over all of it."""
    harmonics = np.arange(1, 7)
    phase = 2 * np.pi * np.outer(np.arange(pulses) / pulses, harmonics)
    waves = np.hstack([np.ones((pulses, 1)), np.cos(phase), np.sin(phase)])
    gains = 1.7 * np.exp(-2 * (np.pi * harmonics * max(0.1, 3 / pulses)) ** 2)
    return waves, (waves * np.concatenate([[1], gains, gains])).T


def _candidates(
    whittle: Whittle, seen: NDArray, power: NDArray, gaussian: NDArray, floor: NDArray
) -> Iterator[_Candidate]:
    """A flat or Gaussian shape times the data's smoothed ratio to it, alone or with neighbours."""
    sources, pulses = seen.shape
    widths = 0.44 * 2.0 ** np.arange(max(int(np.log2(pulses / 3.5)), 0) + 2)
    distance = np.minimum(np.arange(pulses), np.arange(pulses, 0, -1))
    kernels = np.exp(-np.minimum((distance / widths[:, None]) ** 2 / 2, 60))
    responses = fft.rfft(np.stack([kernels, kernels * ~whittle.leakage.alike], 1)).real[:, :, None]
    pools = [None, across(sources, _POOLED * whittle.per_beam)][:sources]
    for base in (power, gaussian + 0.025 * power):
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
