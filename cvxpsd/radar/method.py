"""What a method is: a function from gates and their noise to an `Estimate`."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.model.moments import mean_and_width
from cvxpsd.radar.polarimetry import Delay, Polarimetry, usual_polarimetry
from cvxpsd.radar.preprocessing.gate import Gate
from cvxpsd.support import checks

Shape = tuple[int, int]  # of the spectra: sources and bins
Check = Callable[[str, Any, Shape], Any]  # from a parameter's name and value, the value to use


class FitCheck(NamedTuple):
    """What a method's own tests say of its fit to G gates. The defaults say that all is well.

    Attributes:
        copied, unsteady, line: (G,), the greatest share of a source's power that is a copy of
            another echo, that changes within the dwell, or that is a steady target in the weather.
        copy_power: (G,), of the strongest beam that is a copy, over the noise in that beam.
        inflation: (G, N), a factor on the variance of each moment.
        bias: (3, G, N), by which a steady target has moved the log power, the mean and the width.
    """

    copied: NDArray | float = 0.0
    unsteady: NDArray | float = 0.0
    line: NDArray | float = 0.0
    copy_power: NDArray | float = 0.0
    inflation: NDArray | float = 1.0
    bias: NDArray | float = 0.0


@dataclass(frozen=True, eq=False)
class Estimate:
    """What a method finds in G stacked gates, with N modelled sources and U of the user's.

    All else follows from the spectra. A method that knows more overrides the functions below.
    Frequencies are in cycles per step, and results are named as in pipeline/fields.py.

    Attributes:
        spectrum: (G, N, bins), σ², whose mean over the bins is the source's power. A method that
            takes one gate at a time leaves out the first axis.
        outputs: a value for each of the `Method`'s.
        converged: for all the gates, or (G,).
        power_mismatch: as a share, if a method that promises the right power has missed it.
    """

    spectrum: NDArray
    outputs: dict[str, Any] = field(default_factory=dict)
    converged: bool | NDArray = True
    power_mismatch: float = 0.0

    def floor_over_noise(self) -> NDArray:
        """The white power in each beam, over the noise that the method was given: (G, N or 1)."""
        return np.ones((len(self.spectrum), 1))

    def beams(self, gates: Gate) -> NDArray:
        """The samples (G, J, N, L) of the beam that points at each source."""
        return gates.beams

    def check(self, gates: Gate, detected: NDArray) -> FitCheck:
        """Test the fit against the samples, for the sources (G, N) that are `detected`."""
        return FitCheck()

    def moments(self, gates: Gate, spectra: NDArray) -> dict[str, NDArray]:
        """Those (G, U) of the user's sources, whose spectra (G, U, bins) are given."""
        return unambiguous(gates, *mean_and_width(spectra))

    def may_be_flat(self, gates: Gate) -> NDArray:
        """Which of the user's sources (U,) can be seen to have a flat spectrum, and no velocity.

        A plain beam among others holds their sidelobes too, which can look the same.
        """
        return gates.array.is_alone[gates.array.listed]

    def errors(self, gates: Gate, check: FitCheck) -> dict[str, NDArray]:
        """The standard errors (G, U) of the power, in dB, and of the moments."""
        return {}

    def polarimetry(
        self, channels: list[Gate], noises: list[NDArray], delay: Delay | None, check: FitCheck
    ) -> tuple[Polarimetry, NDArray]:
        """Measure each modelled source.

        Args:
            channels: the gates of H and of V.
            noises: (G,) for each, the variance of one element's sample that is known to be noise.
            delay: of V, if it was sent after H.
            check: of the fit to H.

        Returns:
            The measurements, and V's noise (G,), if the method fits that.
        """
        return usual_polarimetry(channels, noises, self.spectrum, delay), noises[1]


def unambiguous(gates: Gate, mean: NDArray, width: NDArray) -> dict[str, NDArray]:
    """The mean and the width by name; or NaN, if several velocities give the same samples."""
    if gates.folds > 1:
        mean = np.full_like(mean, np.nan)
        width = np.full_like(width, np.nan)
    return {"mean_velocity": mean, "spectrum_width": width}


class Cost(NamedTuple):
    """Roughly how a solver's time grows, from runs at up to 400 times the usual size."""

    seconds: float  # for a gate of the paper's radar with 32 pulses, on one core
    size: float  # the power of the sources times the bins
    crowding: float  # the power of the sources in a beam, which the data cannot tell apart

    def of(self, segments: int, shape: Shape, beams: float) -> float:
        """Seconds for a gate whose sources span this many beams."""
        size = shape[0] * shape[1] / _USUAL_BINS
        crowding = max(shape[0] / beams / _USUAL_SOURCES_IN_A_BEAM, 1)
        return self.seconds * segments * size**self.size * crowding**self.crowding


_USUAL_BINS = 110 * 32
_USUAL_SOURCES_IN_A_BEAM = 2.2


@dataclass(frozen=True)
class Method:
    """`run(gate, noise, **parameters)` gives an Estimate.

    Attributes:
        checks: for each parameter that is not simply a positive number.
        outputs: the name and meaning of each number that it gives for a gate; or a function
            that finds them from the parameters and the spectra's shape.
        batched: whether `run` takes stacked gates, with an array of their noise levels.
        corrected: whether it takes the gate with its gains corrected and with sources wherever
            there are echoes. Otherwise it gets the radar exactly as the user described it.
        uneven: whether it takes pulses that are not evenly spaced.
        has_errors: whether its Estimates give standard errors.
        fills_notch: whether it restores the weather that the clutter filter takes.
        fits_noise: whether it finds a single beam's noise itself, if the user has not given it.
        thins_angles: whether it is given fewer angles, if the user's are far closer than a beam.
        cost: if a gate can take very long.
    """

    run: Callable[..., Estimate]
    checks: Mapping[str, Check] = field(default_factory=dict)
    outputs: Mapping[str, str] | Callable[..., Mapping[str, str]] = field(default_factory=dict)
    batched: bool = False
    corrected: bool = False
    uneven: bool = False
    has_errors: bool = False
    fills_notch: bool = False
    fits_noise: bool = False
    thins_angles: bool = False
    cost: Cost | None = None

    @property
    def defaults(self) -> dict[str, Any]:
        parameters = list(inspect.signature(self.run).parameters.values())[2:]
        return {parameter.name: parameter.default for parameter in parameters}


def positive(name: str, value: Any, _: Shape) -> float:
    return checks.number(name, value)


def whole(least: int = 1, most: Callable[[int], int] | None = None) -> Check:
    """The check of a count, whose `most` may depend on the number of bins."""

    def check(name: str, value: Any, shape: Shape) -> int:
        count = checks.count(name, value, least)
        bins = shape[1]
        if most and count > most(bins):
            raise ValueError(f"{name} must be at most {most(bins)} for {bins} bins, got {count}")
        return count

    return check
