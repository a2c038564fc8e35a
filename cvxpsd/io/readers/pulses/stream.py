"""What a parser finds in a stream of pulses: where each one lies, and how the radar was set."""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_DRIFT = 0.5  # dB by which the calibration may change within a mode
_MOST_SETUPS = 4096
_FLUSH = 4096  # pulses that are held as Python objects, which take ten times the memory

PULSE = np.dtype(
    [
        ("start", "i8"),  # the byte at which its first gate begins
        ("stride", "i8"),  # bytes from one channel to the next
        ("gates", "i4"),
        ("encoding", "i1"),  # as in samples.py; negative if big-endian
        ("scale", "f4"),
        ("offset", "f4"),
        ("setup", "i2"),
        ("sweep", "i8"),  # any number that changes with the sweep
        ("number", "i8"),
        ("time", "i8"),  # nanoseconds since 1970
        ("since", "f4"),  # seconds since the last pulse, and until the next; NaN if not known
        ("until", "f4"),
        ("azimuth", "f4"),
        ("elevation", "f4"),
        ("sent", "i1"),  # 1 for H, 0 for V and 3 for both
    ]
)


class Setup(NamedTuple):
    """How the radar was set. What is not known is NaN."""

    refusal: str  # what is not supported about it, if anything
    channels: int  # that are read: one, or H and V
    first: float  # metres to the first gate
    spacing: float
    ranges: tuple[float, ...]  # of the leading gates, if they are listed
    pulse_width: float
    wavelength: float
    dwell: int  # the pulses in one of the radar's own rays, or 0
    noise_dbm: tuple[float, float]
    base_dbz: float  # of an echo at 1 km that is as strong as H's noise
    zdr_offset: float
    phidp_offset: float
    site: tuple[float, float, float]

    def like(self, other: "Setup") -> bool:
        """Whether one description of the radar serves both."""
        numbers = [[*x.noise_dbm, x.base_dbz, x.zdr_offset] for x in (self, other)]
        close = np.allclose(numbers[0], numbers[1], rtol=0, atol=_DRIFT, equal_nan=True)
        return close and repr(self[:7]) == repr(other[:7])

    def metres(self, gates: int) -> NDArray:
        beyond = np.arange(1, gates - len(self.ranges) + 1) * self.spacing
        last = self.ranges[-1] if self.ranges else self.first - self.spacing
        return np.append(self.ranges[:gates], last + beyond)

    def radar_keys(self) -> dict[str, Any]:
        """All that it knows of a Radar. A sample's power is in milliwatts."""
        with np.errstate(over="ignore"):
            noise = 10 ** (np.array(self.noise_dbm[: self.channels]) / 10)
        noise[~(noise > 0)] = np.nan
        keys = {
            "wavelength": self.wavelength,
            "noise": noise if len(noise) > 1 and np.isfinite(noise[1]) else noise[0],
            "constant": self.base_dbz - self.noise_dbm[0],
            "site": self.site if abs(self.site[0]) <= 90 else math.nan,
        }
        if self.channels > 1:
            keys |= {"zdr_offset": self.zdr_offset, "phidp_offset": self.phidp_offset}
        known = {key: value for key, value in keys.items() if np.isfinite(value).all()}
        both = {"polarizations": "HV"} if self.channels > 1 else {}
        return known | both | {"velocity_positive": "away"}


@dataclass
class Stream:
    path: Path
    format: str
    tick: float  # seconds, to which the pulses' times are rounded
    setups: list[Setup]
    pulses: NDArray


class Index:
    """Collects a Stream, one pulse at a time."""

    def __init__(self, path: Path) -> None:
        self.path, self.setups = path, list[Setup]()
        self._done, self._rows = [np.empty(0, PULSE)], list[tuple]()

    def number(self, setup: Setup) -> int:
        """Setups that are alike share a number."""
        for i in reversed(range(len(self.setups))):
            if setup.like(self.setups[i]):
                return i
        if len(self.setups) == _MOST_SETUPS:
            raise ValueError(f"the radar's settings change over {_MOST_SETUPS} times in it")
        self.setups.append(setup)
        return len(self.setups) - 1

    def add(self, *fields: float) -> None:
        """In the order of PULSE."""
        self._rows.append(fields)
        if len(self._rows) == _FLUSH:
            self._flush()

    def _flush(self) -> None:
        with np.errstate(over="ignore"):
            self._done.append(np.array(self._rows, PULSE))
        self._rows = []

    def cut_short(self, what: str) -> None:
        warnings.warn(f"{self.path} ends within its last {what}, which is left out", stacklevel=2)

    def finish(self, format: str, tick: float) -> Stream:
        self._flush()
        pulses = np.concatenate(self._done)
        if not len(pulses):
            raise ValueError("it holds no whole pulse")
        return Stream(self.path, format, tick, self.setups, pulses)


def known(value: float, low: float = -9990, high: float = 1e9) -> float:
    """A single-precision number as it was meant; NaN if it is missing or out of range."""
    return float(f"{value:.7g}") if low < value < high else math.nan


def nanoseconds(seconds: int, fraction: int) -> int:
    """Zero for a time that is not one."""
    return seconds * 10**9 + fraction if 0 <= seconds < 2**33 and 0 <= fraction <= 10**9 else 0
