"""Spectra of any shape, smoothed by as much as left-out bins support.

Several candidates are formed from the same pseudo-periodogram. Each is scored on how well it
predicts every bin from the other bins alone, and they are averaged by that score, locally.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from cvxpsd.estimators.refined.ladder import NARROWEST, smoothed_ratios
from cvxpsd.estimators.refined.tuning import Tuning
from cvxpsd.likelihood.whittle import Whittle
from cvxpsd.support.jit import kernel

_NEARBY = 0.1  # of the band, or three bins, over which a shape is scored
_NEGLIGIBLE = -30.0  # the log of a share
_FILL = 0.02  # of the mean, under the Gaussian, so that a ratio to it can lift its far tails


class Blend(NamedTuple):
    periodogram: NDArray  # (N, L): the expected one
    gaussian: NDArray  # the part of it that keeps the Gaussian fit's shape
    width: NDArray  # of the smoothing, in bins, times the part that does not
    left_out: NDArray  # each bin as predicted without its own data


def lenient_floor(whittle: Whittle, power: NDArray, t: Tuning) -> NDArray:
    """As in the Gaussian fit, what lies far below a source's mean is judged as if under noise."""
    return whittle.floor + t.lenient * power


def _deviance(level: NDArray, predicted: NDArray, outlier: float) -> NDArray:
    """Minus the log likelihood of each bin. Both arrays include the floor."""
    ratio = level / predicted
    ratio -= np.log(ratio)
    return np.minimum(ratio, outlier, out=ratio)


def prefer(
    whittle: Whittle, seen: NDArray, power: NDArray, two: NDArray, one: NDArray, t: Tuning
) -> NDArray:
    """The weight (N, 1) of the fit with two humps, against the fit with one."""
    floor = lenient_floor(whittle, power, t)
    losses = _deviance((seen + floor).clip(1e-6 * floor), np.array([one, two]) + floor, t.outlier)
    gain = whittle.array.near(t.local_beams) @ (losses[0] - losses[1]) @ whittle.weight
    return special.expit(gain - t.head_start)[:, None]


def blend(whittle: Whittle, seen: NDArray, power: NDArray, gaussian: NDArray, t: Tuning) -> Blend:
    """`seen` is the pseudo-periodogram, `power` (N, 1) its level, and `gaussian` the fit.

    Single precision is enough, since each bin is judged only against its own floor.
    """
    floor = lenient_floor(whittle, power, t)
    level = np.maximum(seen + floor, 1e-6 * floor).astype(np.float32)
    waves, weights = _slow_waves(seen.shape[1], t.local_gain)
    waves = (waves * (t.temper * whittle.weight[:, None])).astype(np.float32)
    near = whittle.array.near(t.local_beams, np.float32)
    floor, fit = floor.astype(np.float32), gaussian.astype(np.float32)
    usual = _deviance(level, fit + floor, t.outlier)

    # A running softmax, so that one rung's candidates at a time are in memory.
    best = np.full_like(fit, -t.head_start * t.temper)
    sums = np.array([fit, fit, 0 * fit, fit, np.ones_like(fit)])
    for shapes, widths in _candidates(whittle, seen, power, gaussian, floor, t):
        loss = near @ ((_deviance(level, shapes[1] + floor, t.outlier) - usual) @ waves) @ weights
        lower = np.minimum(best, loss.min(axis=0))
        sums *= np.exp(np.maximum(lower - best, _NEGLIGIBLE))
        share = np.exp(np.maximum(lower - loss, _NEGLIGIBLE))
        _add(
            sums.reshape(5, -1),
            share.reshape(len(share), -1),
            shapes.reshape(2, len(share), -1),
            widths,
        )
        best = lower
    periodogram, shaped, width, left_out = (sums[:4] / sums[4]).astype(float)
    return Blend(periodogram, np.minimum(shaped, gaussian), width, left_out)


@kernel
def _add(sums: NDArray, share: NDArray, shapes: NDArray, widths: NDArray) -> None:
    """Add each candidate's share to the fields of a Blend, and then to the total."""
    for c, width in enumerate(widths):
        for k in range(sums.shape[1]):
            part = share[c, k] * shapes[0, c, k]
            sums[0, k] += part
            sums[1, k] += part if width == 0 else np.float32(0)
            sums[2, k] += part * width
            sums[3, k] += share[c, k] * shapes[1, c, k]
            sums[4, k] += share[c, k]


@lru_cache(8)
def _slow_waves(pulses: int, gain: float) -> tuple[NDArray, NDArray]:
    """Two factors whose product sums over a quarter of the band, and a little over all of it."""
    harmonics = np.arange(1, 7)
    phase = 2 * np.pi * np.outer(np.arange(pulses) / pulses, harmonics)
    waves = np.hstack([np.ones((pulses, 1)), np.cos(phase), np.sin(phase)])
    gains = gain * np.exp(-2 * (np.pi * harmonics * max(_NEARBY, 3 / pulses)) ** 2)
    return waves, np.ascontiguousarray((waves * np.concatenate([[1], gains, gains])).T, np.float32)


def _candidates(
    whittle: Whittle, seen: NDArray, power: NDArray, gaussian: NDArray, floor: NDArray, t: Tuning
) -> Iterator[tuple[NDArray, NDArray]]:
    """A flat or Gaussian shape times the data's smoothed ratio to it, alone or with neighbours.

    Each rung gives some, as (2, count, N, L): from all bins, and with each bin's own data left
    out. Their widths of smoothing follow, with 0 for those that are built on the Gaussian.
    """
    base = np.array([power + 0 * gaussian, gaussian + _FILL * power])[:, None]
    weight = whittle.weight * base / ((base + whittle.floor) * (base + floor))
    sides, base = np.array([weight * seen, weight * base], np.float32), base.astype(np.float32)
    if len(seen) > 1:
        pooled = whittle.array.near(t.local_beams, np.float32) @ sides
        sides = np.concatenate([sides, pooled], axis=2)
    width, narrower = NARROWEST / 2, None
    for shapes in smoothed_ratios(sides[0], sides[1], whittle.leakage.alike):
        shapes *= base
        flat = shapes[:, 0].copy()
        if narrower is not None:
            # Smoothing lowers a peak, and twice as much smoothing shows by how much.
            shapes[:, 0] = narrower * np.sqrt((narrower + floor) / (flat + floor))
            widths = np.repeat(np.array([width, 0], np.float32), sides.shape[2])
            yield shapes.reshape(2, -1, *seen.shape), widths
        width, narrower = 2 * width, flat
