"""The radar: its pulse timing, its array and its conventions."""

import os
import warnings
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar import timing, toml, validation
from cvxpsd.radar.line_array import beam_shares, beam_width, plane_waves
from cvxpsd.radar.toml import MAX_SIZE, parse_range
from cvxpsd.support import checks

ARRAY_KEYS = {"elements", "spacing", "positions", "mixing"}
PULSES_IN_A_TURN = {"HVHV": 1, "HHVV": 2}


def checked_site(site: Any) -> NDArray:
    position = checks.array("site", site, float)
    if position.shape != (3,) or abs(position[0]) > 90:
        raise ValueError(f"site must be latitude, longitude and altitude, got {site}")
    return position


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Radar:
    """A pulsed radar, in metres, seconds and degrees.

    Give `elements`, `spacing` and `angles`; or `positions` and `angles`; or a calibrated `mixing`,
    with `angles` if they are known; or none of these, for a single beam.

    Attributes:
        wavelength: of the carrier. Leave it out for a series that came from no radar; its moments
            are then in hertz.
        prt: the time between pulses; or from each pulse to the next, as a list that repeats. Such
            intervals must be whole multiples of one `step`.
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
            With two polarisations, it may be a pair.
        polarizations: "H" or "V"; "HV" if both are sent and received together; or "HVHV" or "HHVV"
            if they are sent in turn, and the I/Q is one series that starts with H.
        zdr_offset: dB that are added to the measured ZDR.
        phidp_offset: degrees that are added to the measured ΦDP.
        site: latitude, longitude and altitude, for `to_cfradial`.
    """

    wavelength: float | None = None
    prt: Any
    elements: int | None = None
    spacing: float | None = None
    positions: Any = None
    angles: Any = None
    mixing: Any = None
    velocity_positive: str = "away"
    constant: float | None = None
    gains: Any = None
    noise: Any = None
    polarizations: str = "H"
    zdr_offset: float | None = None
    phidp_offset: float | None = None
    site: Any = None

    def __post_init__(self) -> None:
        def keep(name: str, value: Any) -> None:
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            object.__setattr__(self, name, value)

        if self.wavelength is not None:
            keep("wavelength", checks.number("wavelength", self.wavelength))
        keep("prt", timing.checked(self.prt))
        for name, options in (
            ("polarizations", ("H", "V", "HV", *PULSES_IN_A_TURN)),
            ("velocity_positive", ("away", "towards")),
        ):
            keep(name, checks.choice(name, getattr(self, name), options))
        if pulses_in_a_turn(self) and np.ndim(self.prt):
            raise ValueError("H and V that are sent in turn need one prt, got several")
        if self.elements is not None:
            keep("elements", checks.count("elements", self.elements))
        if self.spacing is not None:
            keep("spacing", checks.number("spacing", self.spacing))
        if np.shape(self.noise) == (2,) and has_both(self):
            keep("noise", np.array([checks.number("noise", each) for each in self.noise]))
        elif self.noise is not None:
            keep("noise", checks.number("noise", self.noise, zero=True))
        if self.site is not None:
            keep("site", checked_site(self.site))
        if isinstance(self.angles, str):
            keep("angles", parse_range("angles", self.angles, "angle", MAX_SIZE))
        for name, kind, shape in (
            ("positions", float, ("M",)),
            ("angles", float, ("N",)),
            ("mixing", complex, ("M", "N")),
            ("constant", float, ()),
            ("zdr_offset", float, ()),
            ("phidp_offset", float, ()),
            ("gains", complex, ("M",)),
        ):
            value = getattr(self, name)
            if value is not None:
                value = checks.array(name, value, kind)
                value = np.atleast_1d(value) if shape else value
                if value.ndim != len(shape):
                    raise ValueError(
                        f"{name} must have shape ({', '.join(shape)}), got {value.shape}"
                    )
                keep(name, value if shape else float(value))
        self._check_array()
        if self.wavelength is not None or element_positions(self) is not None:
            wavelength = wavelength_of(self, "an array")
            validation.check_units(wavelength, self.step, element_positions(self))
            validation.check_lobes(wavelength, element_positions(self), self.angles)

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
        """Load from a TOML file whose keys are this class's arguments, or `prf` and `frequency`."""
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
        positions = element_positions(self)
        if positions is not None:
            in_wavelengths = positions / wavelength_of(self, "an array")
            ideal = plane_waves(in_wavelengths, np.sin(np.deg2rad(self.angles)))
        else:
            ideal = np.ones((1, 1), complex) if self.mixing is None else self.mixing
        return ideal if self.gains is None else self.gains[:, None] * ideal

    @cached_property
    def step(self) -> float:
        """`prt`; or the longest time of which uneven intervals are all whole multiples."""
        return timing.step(self.prt)

    @property
    def nyquist(self) -> float:
        """The largest speed that does not alias, in m/s."""
        return wavelength_of(self, "a velocity") / (4 * self.step)

    def _keys(self) -> dict[str, Any]:
        keys = {field.name: getattr(self, field.name) for field in fields(self)}
        if self.polarizations == "H":
            del keys["polarizations"]
        return {name: value for name, value in keys.items() if value is not None}

    @cached_property
    def _identity(self) -> tuple:
        return self.shape, *((k, np.asarray(v).tobytes()) for k, v in self._keys().items())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Radar) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        array = "{} elements, {} sources".format(*self.shape) if has_array(self) else "single beam"
        prt = "/".join(dict.fromkeys(f"{x:g}" for x in np.ravel(self.prt)[:256]))
        both = {"H": "", "HV": ", H and V"}.get(self.polarizations, f", {self.polarizations}")
        wavelength = "" if self.wavelength is None else f"wavelength={self.wavelength:g}, "
        return f"Radar({wavelength}prt={prt}, {array}{both})"


def checked_radar(radar: Any) -> Radar:
    if not isinstance(radar, Radar):
        raise TypeError(f"radar must be a cvxpsd.Radar, got {type(radar).__name__}")
    return radar


def has_array(radar: Radar) -> bool:
    """Whether its I/Q has an element axis."""
    return any(getattr(radar, key) is not None for key in ARRAY_KEYS)


def element_positions(radar: Radar) -> NDArray | None:
    """Metres along the array; None for a single beam or a `mixing`."""
    return radar.positions if radar.spacing is None else radar.spacing * np.arange(radar.shape[0])


def wavelength_of(radar: Radar, purpose: str) -> float:
    if radar.wavelength is None:
        raise ValueError(f"{purpose} needs a wavelength, and the radar has none")
    return radar.wavelength


def speed_per_cycle(radar: Radar) -> float:
    """The signed velocity, in m/s, of one cycle per step; or its hertz, with no wavelength."""
    if radar.wavelength is None:
        return 1 / radar.step
    return 2 * radar.nyquist * (-1 if radar.velocity_positive == "away" else 1)


def channels(radar: Radar) -> int:
    """How many series each element records."""
    return 2 if radar.polarizations == "HV" else 1


def has_both(radar: Radar) -> bool:
    """Whether it sends H and V, together or in turn."""
    return len(radar.polarizations) > 1


def pulses_in_a_turn(radar: Radar) -> int:
    """How many of one polarisation it sends before the other; zero if it does not alternate."""
    return PULSES_IN_A_TURN.get(radar.polarizations, 0)


def core_dims(radar: Radar) -> tuple[str, ...]:
    """The last axes of its I/Q."""
    has = {"polarization": channels(radar) > 1, "element": has_array(radar), "pulse": True}
    return tuple(dim for dim, is_there in has.items() if is_there)


def core_shape(radar: Radar, pulses: int) -> tuple[int, ...]:
    sizes = {"polarization": channels(radar), "element": radar.shape[0], "pulse": pulses}
    return tuple(sizes[dim] for dim in core_dims(radar))


def noise_levels(radar: Radar) -> NDArray:
    """Its `noise` for each polarisation; NaN if that is not known."""
    return np.broadcast_to(np.nan if radar.noise is None else radar.noise, 1 + has_both(radar))


def varied(radar: Radar, **changes: Any) -> Radar:
    """A copy with these changes. It gives no warnings: whoever made the radar has had them."""
    with warnings.catch_warnings(action="ignore"):
        return replace(radar, **changes)


def retimed(radar: Radar, segments: int, length: int) -> tuple[Radar, NDArray | None]:
    """The radar with the intervals that count in these segments; and any uneven times."""
    prt, times = timing.within_segments(radar.prt, segments, length)
    if prt is not radar.prt:
        radar = varied(radar, prt=prt)
    return radar, times


def from_keys(keys: dict[str, Any]) -> Radar:
    if "prt" not in keys:
        raise ValueError("the radar has no prt")
    return Radar(**keys)


def beam_share(radar: Radar) -> NDArray:
    """(N,): the share of a beam's weather that each source holds."""
    sources = radar.shape[1]
    if radar.angles is None or sources == 1:  # they are separate things, and no grid
        return np.ones(sources)
    positions = element_positions(radar)
    if positions is not None and np.ptp(positions):
        width = beam_width(positions / wavelength_of(radar, "an array"))
        return beam_shares(np.sin(np.deg2rad(radar.angles)) / width)
    # A measured steering matrix: what a beam collects from its own source, over that from all.
    overlap = abs(radar.steering.conj().T @ radar.steering) ** 2
    return np.full(sources, overlap.trace() / overlap.sum())
