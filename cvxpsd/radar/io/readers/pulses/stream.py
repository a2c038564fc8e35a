"""What a parser finds in a stream of pulses: where each one lies, and how the radar was set."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.instrument import Instrument
from cvxpsd.radar.io.readers.metadata import GAS_ATTENUATION

# By which the calibration may change within a mode: the two noises and the reflectivity in dB,
# which drift; then the offsets of ZDR in dB and of ΦDP in degrees.
_DRIFT = np.array([0.5, 0.5, 0.5, 0.05, 0.5])
_MAX_SETUPS = 4096
_FLUSH = 4096  # pulses that are held as Python objects, which take ten times the memory


class DamagedFile(ValueError):
    """Nothing from here on can be believed."""


class Pulse(NamedTuple):
    """A row of the index. What is not known is NaN."""

    start: int  # the byte at which its first gate begins
    stride: int  # bytes from one channel to the next
    gates: int
    encoding: int  # as in samples.py; negative if big-endian
    scale: float
    offset: float
    setup: int
    fix: int
    sweep: int  # any number that changes with the sweep
    number: int
    time: int  # nanoseconds since 1970
    since: float  # seconds since the last pulse
    until: float  # and until the next
    azimuth: float
    elevation: float
    is_h: bool  # where that alternates
    scan_mode: int = 0  # as IWRF numbers them
    fixed_angle: float = math.nan
    transition: bool = False  # whether the antenna is between sweeps
    first_phase: float = 0.0  # degrees of a phase code that are still in each channel
    second_phase: float = 0.0


_TYPES = {int: "i8", float: "f4", bool: "?"}
PULSE = np.dtype([(name, _TYPES[kind]) for name, kind in Pulse.__annotations__.items()])


class Fix(NamedTuple):
    """Where the platform is and how it moves, in CfRadial's names: degrees, metres and m/s."""

    latitude: float = math.nan
    longitude: float = math.nan
    altitude: float = math.nan
    heading: float = math.nan
    roll: float = math.nan
    pitch: float = math.nan
    drift: float = math.nan
    rotation: float = math.nan
    tilt: float = math.nan
    eastward_velocity: float = math.nan
    northward_velocity: float = math.nan
    vertical_velocity: float = math.nan


class ChannelMap(NamedTuple):
    """What is sent, and which channels hold its co-polar echoes. H's is in the first.

    Attributes:
        polarizations: as a Radar has them; empty if the file does not say.
        v: V's channel; None if the file does not say.
        swapped: whether the two channels change places on the pulses that are not marked as H.
    """

    polarizations: str
    v: int | None = None
    swapped: bool = False

    def within(self, channels: int) -> "ChannelMap":
        """Where only so many channels were recorded."""
        if channels > 1:
            return self
        return ChannelMap("H" if self.polarizations == "HV" else self.polarizations, v=0)


class Setup(NamedTuple):
    """How the radar was set. What is not known is NaN."""

    radar_id: int
    receivers: ChannelMap
    phase_code: str  # the name of one that is still in the samples
    first: float  # metres to the first gate
    spacing: float
    ranges: tuple[float, ...]  # of the leading gates, if they are listed
    pulse_width: float
    wavelength: float
    dwell: int  # the pulses in one of the radar's own rays, or 0
    noise_dbm: tuple[float, float]  # of the main polarisation, and of V
    base_dbz: float  # of an echo at 1 km that is as strong as the first noise
    zdr_offset: float
    phidp_offset: float
    channels: int  # that were recorded
    instrument: Instrument

    def like(self, other: "Setup") -> bool:
        """Whether one description of the radar serves both."""
        exact = self._fields.index("dwell")
        if repr(self[:exact]) != repr(other[:exact]):
            return False
        one = [*self.noise_dbm, self.base_dbz, self.zdr_offset, self.phidp_offset]
        two = [*other.noise_dbm, other.base_dbz, other.zdr_offset, other.phidp_offset]
        return np.allclose(one, two, rtol=0, atol=_DRIFT, equal_nan=True)

    def metres(self, gates: int) -> NDArray:
        beyond = np.arange(1, gates - len(self.ranges) + 1) * self.spacing
        last = self.ranges[-1] if self.ranges else self.first - self.spacing
        return np.append(self.ranges[:gates], last + beyond)

    def radar_keys(self, fix: Fix) -> dict[str, Any]:
        """All that it knows of a Radar. A sample's power is in milliwatts."""
        sent = self.receivers.polarizations
        with np.errstate(over="ignore"):
            noise = 10 ** (np.array(self.noise_dbm[: len(sent)]) / 10)
        noise[~(noise > 0)] = np.nan
        keys = {
            "wavelength": self.wavelength,
            "noise": noise if len(noise) > 1 and np.isfinite(noise[1]) else noise[0],
            "constant": self.base_dbz - self.noise_dbm[0],
            "site": fix[:3] if abs(fix.latitude) <= 90 else math.nan,
        }
        if len(sent) > 1:
            keys |= {"zdr_offset": self.zdr_offset, "phidp_offset": self.phidp_offset}
        known = {key: value for key, value in keys.items() if np.isfinite(value).all()}
        named = {} if sent == "H" else {"polarizations": sent}
        return known | named | {"velocity_positive": "away"}


@dataclass
class Stream:
    """The pulses of one radar come together, in the order in which they were sent."""

    path: Path
    format: str
    tick: float  # seconds, to which the format rounds the pulses' times
    setups: list[Setup]
    fixes: NDArray  # (fixes, fields of a Fix)
    pulses: NDArray
    damage: str  # that ended it, if any
    skipped: list[str]  # what it holds that is not read


class PulseIndex:
    """Collects a Stream, one pulse at a time."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.setups = list[Setup]()
        self.damage = ""
        self.skipped: dict[str, None] = {}
        self._done = [np.empty(0, PULSE)]
        self._rows = list[Pulse]()
        self._fixes = bytearray()
        self._remarks = set[str]()

    def setup_number(self, setup: Setup) -> int:
        """Setups that are alike share a number."""
        for i in reversed(range(len(self.setups))):
            if setup.like(self.setups[i]):
                return i
        if len(self.setups) == _MAX_SETUPS:
            raise ValueError(f"the radar's settings change over {_MAX_SETUPS} times in it")
        self.setups.append(setup)
        return len(self.setups) - 1

    def fix_number(self, fix: Fix) -> int:
        row = np.array(fix).tobytes()
        if not self._fixes.endswith(row):
            self._fixes += row
        return len(self._fixes) // len(row) - 1

    def add(self, pulse: Pulse) -> None:
        self._rows.append(pulse)
        if len(self._rows) == _FLUSH:
            self._flush()

    def _flush(self) -> None:
        with np.errstate(over="ignore"):
            self._done.append(np.array(self._rows, PULSE))
        self._rows = []

    def remark(self, text: str) -> None:
        """Warn of the file, once."""
        if text not in self._remarks:
            self._remarks.add(text)
            warnings.warn(f"{self.path} {text}", stacklevel=2)

    def remark_on_attenuation(self, text: str) -> None:
        if GAS_ATTENUATION.search(text):
            self.remark("states an attenuation by gases, which is not applied to the reflectivity")

    def cut_short(self, what: str) -> None:
        self.remark(f"ends within its last {what}, which is left out")

    @contextmanager
    def until_damage(self) -> Iterator[None]:
        """Keep the pulses that came before it."""
        try:
            yield
        except DamagedFile as error:
            self.damage = f"{error}, so it is damaged there"

    def finish(self, format: str, tick: float) -> Stream:
        self._flush()
        pulses = np.concatenate(self._done)
        self._done = []
        if not len(pulses):
            raise ValueError(self.damage or "it holds no whole pulse")
        radars = np.array([setup.radar_id for setup in self.setups])
        if (radars != radars[0]).any():
            pulses = pulses[np.argsort(radars[pulses["setup"]], kind="stable")]
        fixes = np.frombuffer(self._fixes).reshape(-1, len(Fix._fields))
        return Stream(
            self.path, format, tick, self.setups, fixes, pulses, self.damage, [*self.skipped]
        )


def known(value: float, low: float = -9990, high: float = 1e9, digits: int = 7) -> float:
    """A number as it was meant, to the digits of its type; NaN if it is missing or out of range."""
    return float(f"{value:.{digits}g}") if low < value < high else math.nan


def nanoseconds(seconds: int, fraction: int) -> int:
    """Zero for a time that is not one."""
    return seconds * 10**9 + fraction if 0 <= seconds < 2**33 and 0 <= fraction <= 10**9 else 0
