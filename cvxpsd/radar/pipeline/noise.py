"""The noise variance of one element's sample, as each method needs it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.preprocessing.gate import Gate
from cvxpsd.radar.preprocessing.noise_floor import (
    MIN_FLOOR_SAMPLES,
    noise_floor,
    noise_from_lags,
    upper_confidence_limit,
)
from cvxpsd.radar.spectra import MIN_NOISE

_STRONG_CLUTTER = 100.0  # times the power that is left
_BY_CHANCE = 1e-3  # that noise at the level given is measured to be above it

# Of the power. An echo's skirts raise a periodogram's floor, but under this they cost only 0.1 dB.
_SMALL_PART = 0.03


class Noise(NamedTuple):
    """For G stacked gates. Each field is (G,).

    Attributes:
        level: as it was given, or else as it was measured without a fit. For a single beam that is
            its whole power, which is right if it holds no echo.
        usable: the same, but no less than the arithmetic can use.
        known: the part of the noise that is beyond doubt. A single beam's echo may be too wide to
            leave any floor in sight, so unless that noise was given, this is next to nothing.
        samples: how many independent ones `level` rests on; zero if it is the whole power.
    """

    level: NDArray
    usable: NDArray
    known: NDArray
    samples: NDArray

    @property
    def in_doubt(self) -> NDArray:
        """Whether the level must be fitted together with the echo."""
        return self.known < self.usable

    def scaled(self, factor: NDArray | float) -> "Noise":
        return Noise(
            self.level * factor,
            self.usable * factor,
            self.known * factor,
            self.samples,
        )


def measure_noise(gates: Gate, given: NDArray) -> Noise:
    """`given` (G,) is NaN where the user has not said."""
    unknown = np.isnan(given)
    single = gates.y.shape[-2] == 1
    level = np.where(unknown, gates.power, given)
    samples = np.where(unknown, 0, np.inf)
    rows = unknown & (gates.power > 0)
    if not single and rows.any():
        level[rows], samples[rows] = noise_floor(gates[rows])
    least = MIN_NOISE * gates.power + (gates.power == 0)
    usable = np.maximum(level, least)
    return Noise(level, usable, np.where(unknown & single, least, usable), samples)


def under_clutter(noise: Noise, gates: Gate, removed: NDArray) -> Noise:
    """Doubt the given noise of single beams from which strong clutter (G,) was `removed`.

    Phase noise spreads some of the clutter evenly over the band, and that is no echo.
    """
    in_doubt = (removed > _STRONG_CLUTTER * gates.power) & (gates.y.shape[-2] == 1)
    in_doubt &= upper_confidence_limit(gates.power, gates.samples, 1 - _BY_CHANCE) > noise.usable
    return noise._replace(
        usable=np.where(in_doubt, gates.power, noise.usable),
        samples=np.where(in_doubt, 0, noise.samples),
    )


def settled(noise: Noise, gates: Gate, rows: NDArray, is_given: NDArray) -> Noise:
    """Measure the noise of some single beams (G,), for a method that does not fit it."""
    rows = rows & noise.in_doubt
    usable = noise.usable.copy()
    # The periodogram of uneven or very few pulses has no floor to read.
    readable = rows & (gates.samples >= MIN_FLOOR_SAMPLES) & (gates.times is None)
    if readable.any():
        usable[readable] = noise_floor(gates[readable])[0]
    rough = rows & (usable > _SMALL_PART * gates.power)
    if rough.any():
        usable[rough] = np.minimum(usable[rough], noise_from_lags(gates[rough]))
    usable = np.maximum(usable, noise.known)
    return noise._replace(
        level=np.where(is_given, noise.level, noise.level * (usable / noise.usable)),
        usable=usable,
        known=np.where(rows, usable, noise.known),
    )
