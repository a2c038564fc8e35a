"""The noise variance of one element's sample, as each method needs it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.parametric.estimator import fitted_noise
from cvxpsd.radar.preprocessing.gate import Gate
from cvxpsd.radar.preprocessing.noise_floor import (
    MIN_FLOOR_SAMPLES,
    noise_floor,
    upper_confidence_limit,
)
from cvxpsd.radar.spectra import MIN_NOISE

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
        floor: the white level that an echo must stand out of. That is `usable`, unless
            `with_raised_floors` has made it a single beam's whole power.
        samples: how many independent ones `floor` rests on; zero if it is the whole power.
    """

    level: NDArray
    usable: NDArray
    known: NDArray
    floor: NDArray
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
            self.floor * factor,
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
    return Noise(level, usable, np.where(unknown & single, least, usable), usable, samples)


def with_raised_floors(noise: Noise, gates: Gate) -> Noise:
    """Find the single beams whose white level is surely more than the noise that was given."""
    if gates.y.shape[-2] > 1:
        return noise
    # No floor is higher than the whole power, and that dismisses most empty gates.
    raised = upper_confidence_limit(gates.power, gates.samples, 1 - _BY_CHANCE) > noise.usable
    raised &= gates.samples >= MIN_FLOOR_SAMPLES
    rows = np.flatnonzero(raised)
    if rows.size:
        floor, freedom = noise_floor(gates[rows])
        raised[rows] = upper_confidence_limit(floor, freedom, 1 - _BY_CHANCE) > noise.usable[rows]
    return noise._replace(
        floor=np.where(raised, gates.power, noise.floor), samples=np.where(raised, 0, noise.samples)
    )


def settled(noise: Noise, gates: Gate, rows: NDArray, from_periodogram: bool) -> Noise:
    """Leave no doubt about single beams' noise, for a method that does not fit a floor itself.

    Args:
        noise, gates: of G stacked gates.
        rows: (G,), true for those that the method will be given.
        from_periodogram: whether to take the periodogram's floor where that is close enough. The
            noise of the others is fitted together with their echoes.
    """
    rows = rows & noise.in_doubt
    usable = noise.usable.copy()
    to_fit = rows.copy()
    # The periodogram of uneven or very few pulses has no floor to read.
    readable = rows & (gates.samples >= MIN_FLOOR_SAMPLES) & (gates.times is None)
    if from_periodogram and readable.any():
        usable[readable] = np.maximum(noise_floor(gates[readable])[0], noise.known[readable])
        to_fit &= usable > _SMALL_PART * gates.power
    if to_fit.any():
        usable[to_fit] = fitted_noise(gates[to_fit], noise.known[to_fit])
    return noise._replace(
        level=noise.level * (usable / noise.usable),
        usable=usable,
        known=np.where(rows, usable, noise.known),
    )
