"""The radar: its pulse timing, its array and its conventions."""

import os
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar import slips, toml
from cvxpsd.radar.line import plane_waves
from cvxpsd.support import checks

ARRAY_KEYS = {"elements", "spacing", "positions", "mixing"}
MAX_SIZE = 2048  # elements, and sources


def parse_range(name: str, text: str) -> NDArray:
    """Numbers from "first:last:count" or "a,b,c"."""
    try:
        if ":" not in text:
            return np.array([float(part) for part in text.split(",")])
        first, last, count = text.split(":")
        if 0 < int(count) <= 10**7:
            return np.linspace(float(first), float(last), int(count))
    except ValueError:
        pass
    raise ValueError(f"{name} must be first:last:count or a list such as -5,0,5; got {text!r}")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Radar:
    """A pulsed radar, in metres, seconds and degrees.

    Give `elements`, `spacing` and `angles`; or `positions` and `angles`; or a calibrated `mixing`,
    with `angles` if they are known; or none of these, for a single beam.

    Attributes:
        wavelength: of the carrier.
        prt: the time between pulses, which must be uniform.
        elements: how many a uniform line array has.
        spacing: the distance between them.
        positions: (M,) of the elements along any line array.
        angles: (N,) of the sources, from broadside. Element x sees exp(−2πi x sin θ / wavelength).
        mixing: (M, N), the response of each element to each source.
        velocity_positive: "away" from the radar, as in CfRadial, or "towards", as in the paper.
        constant: the radar constant in dB: dBZ = 10 log₁₀ power + 20 log₁₀ (range / km) + constant.
        gains: (M,) complex factors on the rows of `steering`, as `calibrate` finds them. An element
            with a gain of zero is left out.
        noise: the variance of one element's sample, which `estimate` uses unless given another.
    """

    wavelength: float
    prt: float
    elements: int | None = None
    spacing: float | None = None
    positions: Any = None
    angles: Any = None
    mixing: Any = None
    velocity_positive: str = "away"
    constant: float | None = None
    gains: Any = None
    noise: float | None = None

    def __post_init__(self) -> None:
        def keep(name: str, value: Any) -> None:
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            object.__setattr__(self, name, value)

        keep("wavelength", checks.number("wavelength", self.wavelength))
        keep(
            "prt", checks.number("prt", uniform("prt", self.prt) if np.ndim(self.prt) else self.prt)
        )
        checks.choice("velocity_positive", self.velocity_positive, ("away", "towards"))
        if self.elements is not None:
            keep("elements", checks.count("elements", self.elements))
        if self.spacing is not None:
            keep("spacing", checks.number("spacing", self.spacing))
        if self.noise is not None:
            keep("noise", checks.number("noise", self.noise, zero=True))
        if isinstance(self.angles, str):
            keep("angles", parse_range("angles", self.angles))
        for name, kind, shape in (
            ("positions", float, ("M",)),
            ("angles", float, ("N",)),
            ("mixing", complex, ("M", "N")),
            ("constant", float, ()),
            ("gains", complex, ("M",)),
        ):
            if (value := getattr(self, name)) is not None:
                value = checks.array(name, value, kind)
                value = np.atleast_1d(value) if shape else value
                if value.ndim != len(shape):
                    raise ValueError(
                        f"{name} must have shape ({', '.join(shape)}), got {value.shape}"
                    )
                keep(name, value if shape else float(value))
        self._check_array()
        slips.check_units(self.wavelength, self.nyquist, element_positions(self))
        slips.check_lobes(self.wavelength, element_positions(self), self.angles)

    def _check_array(self) -> None:
        names = ("elements", "spacing", "positions", "mixing", "angles")
        given = [name for name in names if getattr(self, name) is not None]
        ways = (["elements", "spacing", "angles"], ["positions", "angles"], ["mixing", "angles"])
        pointed_beam = given == ["angles"] and len(self.angles) == 1
        if given not in (*ways, ["mixing"], []) and not pointed_beam:
            raise ValueError(
                "a radar takes elements, spacing and angles; or positions and angles; or mixing;"
                f" or none of these for a single beam. Got {', '.join(given)}"
            )
        if self.angles is not None and abs(self.angles).max() > 90:
            raise ValueError(f"angles must be degrees within ±90, got {abs(self.angles).max():g}")
        if self.angles is not None and self.shape[1] != len(self.angles):
            raise ValueError(
                f"angles must number {self.shape[1]}, one for each column; got {len(self.angles)}"
            )
        if max(self.shape) > MAX_SIZE:
            raise ValueError(
                f"a radar has at most {MAX_SIZE} elements and angles, got {self.shape}"
            )
        if self.gains is not None and (len(self.gains) != self.shape[0] or not self.gains.any()):
            raise ValueError(
                f"gains must number {self.shape[0]}, one for each element, and not all be zero;"
                f" got {len(self.gains)}, of which {np.count_nonzero(self.gains)} are not zero"
            )
        if self.mixing is not None and not self.steering.any(axis=0).all():
            blind = np.flatnonzero(~self.steering.any(axis=0))[0]
            raise ValueError(f"mixing must see every source, got zeros in all of column {blind}")

    @classmethod
    def pawr(cls) -> "Radar":
        """The paper's radar: X band, 128 elements, and 110 elevations from −15° to 30°."""
        return cls(wavelength=0.0318, prt=4e-4, elements=128, spacing=0.0165, angles="-15:30:110")

    @classmethod
    def from_toml(cls, path: str | os.PathLike) -> "Radar":
        """Load from a TOML file whose keys are this class's arguments."""
        return from_keys(toml.read(Path(path)))

    def to_toml(self) -> str:
        """The text that `from_toml` reads."""
        return toml.write(self._keys())

    @property
    def shape(self) -> tuple[int, int]:
        """(elements, sources)."""
        if self.mixing is not None:
            return self.mixing.shape
        elements = self.elements or (1 if self.positions is None else len(self.positions))
        return elements, 1 if self.angles is None else len(self.angles)

    @property
    def steering(self) -> NDArray:
        """The mixing matrix (M, N), with the gains in it."""
        if (x := element_positions(self)) is not None:
            ideal = plane_waves(x / self.wavelength, np.sin(np.deg2rad(self.angles)))
        else:
            ideal = np.ones((1, 1), complex) if self.mixing is None else self.mixing
        return ideal if self.gains is None else self.gains[:, None] * ideal

    @property
    def nyquist(self) -> float:
        """The largest speed that does not alias, in m/s."""
        return self.wavelength / (4 * self.prt)

    def _keys(self) -> dict[str, Any]:
        return {f.name: v for f in fields(self) if (v := getattr(self, f.name)) is not None}

    @cached_property
    def _identity(self) -> tuple:
        return self.shape, *((k, np.asarray(v).tobytes()) for k, v in self._keys().items())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Radar) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        array = "{} elements, {} sources".format(*self.shape) if has_array(self) else "single beam"
        return f"Radar(wavelength={self.wavelength:g}, prt={self.prt:g}, {array})"


def has_array(radar: Radar) -> bool:
    """Whether its I/Q has an element axis."""
    return any(getattr(radar, key) is not None for key in ARRAY_KEYS)


def element_positions(radar: Radar) -> NDArray | None:
    """Metres along the array; None for a single beam or a `mixing`."""
    return radar.positions if radar.spacing is None else radar.spacing * np.arange(radar.shape[0])


def speed_per_cycle(radar: Radar) -> float:
    """The signed velocity, in m/s, of one cycle per pulse."""
    return 2 * radar.nyquist * (-1 if radar.velocity_positive == "away" else 1)


def uniform(name: str, intervals: Any) -> float:
    """The one interval between pulses."""
    intervals = checks.array(name, intervals, float)
    if np.ptp(intervals) > 0.01 * abs(intervals.mean()):
        raise ValueError(
            f"{name} must give one pulse interval, got {intervals.min():g} to {intervals.max():g}:"
            " a staggered or uneven pulse interval is not supported. Mark dropped pulses with NaN"
        )
    return float(np.median(intervals))


def from_keys(keys: dict[str, Any]) -> Radar:
    if missing := [key for key in ("wavelength", "prt") if key not in keys]:
        raise ValueError(f"the radar has no {' or '.join(missing)}")
    return Radar(**keys)
