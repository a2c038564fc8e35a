"""The noise variance of one element's sample, as each method needs it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.array.gate import Gate
from cvxpsd.estimators.refined.estimator import fit_peaks
from cvxpsd.likelihood.beams import Beams
from cvxpsd.likelihood.noise import FEWEST_FOR_A_FLOOR, at_most, noise_floor
from cvxpsd.likelihood.whitening import DEEPEST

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
        floor: the white level that an echo must stand out of. That is `usable`; or a single beam's
            whole power, if its noise is in doubt or surely higher than was given.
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
        level, usable, known, floor = (each * factor for each in self[:4])
        return Noise(level, usable, known, floor, self.samples)


def measure_noise(gates: Gate, given: NDArray) -> Noise:
    """`given` (G,) is NaN where the user has not said."""
    unknown, single = np.isnan(given), gates.y.shape[-2] == 1
    measured, samples = gates.power.copy(), np.ones(len(given))
    # An array's floor stands in for a noise that is unknown. A single beam's checks a given one.
    if len(rows := np.flatnonzero((~unknown if single else unknown) & (gates.power > 0))):
        measured[rows], samples[rows] = noise_floor(gates[rows])
    least = DEEPEST * gates.power + (gates.power == 0)
    level = np.where(unknown, measured, given)
    usable = np.maximum(level, least)
    known = np.where(unknown & single, least, usable)
    raised = at_most(measured, samples, 1 - _BY_CHANCE) > usable
    raised &= gates.samples >= FEWEST_FOR_A_FLOOR
    whole = single & (unknown | raised) & (gates.power > 0)
    samples = np.select([whole, unknown], [0, samples], np.inf)
    return Noise(level, usable, known, np.where(whole, gates.power, usable), samples)


def settled(noise: Noise, gates: Gate, rows: NDArray, quickly: bool) -> Noise:
    """Leave no doubt about single beams' noise, for a method that does not fit a floor itself.

    Args:
        noise, gates: of G stacked gates.
        rows: (G,), true for those that the method will be given.
        quickly: whether to take the periodogram's floor where that is close enough. The noise of
            the others is fitted together with their echoes.
    """
    rows = rows & noise.in_doubt
    usable, to_fit = noise.usable.copy(), rows.copy()
    # The periodogram of uneven or very few pulses has no floor to read.
    readable = rows & (gates.samples >= FEWEST_FOR_A_FLOOR) & (gates.times is None)
    if quickly and readable.any():
        usable[readable] = np.maximum(noise_floor(gates[readable])[0], noise.known[readable])
        to_fit &= usable > _SMALL_PART * gates.power
    if to_fit.any():
        some, known = gates[to_fit], noise.known[to_fit]
        usable[to_fit] = known * fit_peaks(Beams.of(some, known), some.array).floor_over_noise[:, 0]
    return noise._replace(
        level=noise.level * (usable / noise.usable),
        usable=usable,
        known=np.where(rows, usable, noise.known),
    )
