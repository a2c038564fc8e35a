"""What a method is: a function of a gate and its noise, with the parameters and outputs it has."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from numpy.typing import NDArray

from cvxpsd.radar.parametric.posterior import Posterior
from cvxpsd.support import checks

Shape = tuple[int, int]  # of the spectra: sources and bins
Check = Callable[[str, Any, Shape], Any]  # from a parameter's name and value, the value to use


class Estimate(NamedTuple):
    """Of one gate; or of several, with a leading axis on each field."""

    spectrum: NDArray  # (N, L): σ², whose mean over the bins is the source's power
    chosen: dict[str, Any]  # the method's outputs
    converged: bool | NDArray = True
    # The peaks that the spectrum is made of. They hold lines that are narrower than a bin.
    posterior: Posterior | None = None
    # Each (N,), in cycles per step, if the method finds them without the spectrum.
    mean_and_width: tuple[NDArray, NDArray] | None = None
    wrong_power: float = 0.0  # as a share, if a method that promises the right power has missed it


class Cost(NamedTuple):
    """Roughly how a solver's time grows, from runs at up to 400 times the usual size."""

    seconds: float  # for a gate of the paper's radar with 32 pulses, on one core
    size: float  # the power of the sources times the bins
    crowding: float  # the power of the sources in a beam, which the data cannot tell apart

    def of(self, segments: int, shape: Shape, beams: float) -> float:
        """Seconds for a gate whose sources span this many beams."""
        size, crowding = shape[0] * shape[1] / (110 * 32), max(shape[0] / beams / 2.2, 1)
        return self.seconds * segments * size**self.size * crowding**self.crowding


@dataclass(frozen=True)
class Method:
    """`run(gate, noise, **parameters)` gives an Estimate.

    Attributes:
        checks: for each parameter that is not simply a positive number.
        outputs: the name and meaning of each number that it gives for a gate; or a function
            that finds them from the parameters and the spectra's shape.
        corrected: whether it takes the gate with its gains corrected and with sources wherever
            there are echoes. Otherwise it gets the radar exactly as the user described it.
        uneven: whether it takes pulses that are not evenly spaced.
        errors: whether its Estimates have a posterior, which gives standard errors.
        batched: whether `run` takes stacked gates, with an array of their noise levels.
        cost: if a gate can take very long.
    """

    run: Callable[..., Estimate]
    checks: Mapping[str, Check] = field(default_factory=dict)
    outputs: Mapping[str, str] | Callable[..., Mapping[str, str]] = field(default_factory=dict)
    corrected: bool = False
    uneven: bool = False
    errors: bool = False
    batched: bool = False
    cost: Cost | None = None

    @property
    def defaults(self) -> dict[str, Any]:
        parameters = list(inspect.signature(self.run).parameters.values())[2:]
        return {parameter.name: parameter.default for parameter in parameters}


def positive(name: str, value: Any, _: Shape) -> float:
    return checks.number(name, value)


def whole(least: int = 1, most: Callable[[int], int] | None = None) -> Check:
    """For a count, which may be limited by the pulses."""

    def check(name: str, value: Any, shape: Shape) -> int:
        found, pulses = checks.count(name, value, least), shape[1]
        if most and found > most(pulses):
            raise ValueError(
                f"{name} must be at most {most(pulses)} for {pulses} bins, got {found}"
            )
        return found

    return check
