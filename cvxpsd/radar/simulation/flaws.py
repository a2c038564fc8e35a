"""What a real radar adds to the weather. Levels are in dB above the noise."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.geometry import Radar, element_positions
from cvxpsd.radar.simulation.continuum import beam_degrees, response
from cvxpsd.radar.simulation.echoes import Peaks, echoes_at, white
from cvxpsd.support import checks

WEAK_DB = -6  # the gain of a weak element
NOISY_DB = 20  # a noisy element's extra noise
SPIKE_DB = 45
_CLUTTER_WIDTH = 0.004  # cycles per pulse: 0.16 m/s on the paper's radar
_CELL_SPECTRUM = 0.2, 0.05  # the mean and width of the cell outside the angles, likewise


@dataclass(frozen=True)
class Flaws:
    """The keys of `simulate`'s `flaws`, which docs/real-arrays.md describes."""

    gains: float = 0  # rms phase error in degrees, with a tenth of that in dB
    inverted: int = 0  # elements
    weak: int = 0
    noisy: int = 0
    spikes: int = 0  # pulses
    zeros: int = 0
    clutter: float | None = None  # dB in a beam
    offsets: float | None = None  # dB on an element
    outside: float | None = None  # dB in a beam


def checked(given: Any, elements: int, pulses: int) -> Flaws:
    if not isinstance(given, Mapping):
        raise TypeError(f"flaws must be a dict such as {{'gains': 5, 'spikes': 2}}, got {given!r}")
    kinds = {field.name: field.type for field in fields(Flaws)}
    values = {}
    for key, value in given.items():
        name = checks.choice("each key of flaws", key, kinds)
        label = f"flaws[{name!r}]"
        whole = kinds[name] is int
        values[name] = (
            checks.count(label, value, 0) if whole else checks.number(label, value, zero=True)
        )
        if not whole and value > 200:
            raise ValueError(f"{label} must be at most 200 degrees or dB, got {value:g}")
    flaws = Flaws(**values)  # type: ignore[arg-type]
    for what, asked, most in (
        ("elements", flaws.inverted + flaws.weak + flaws.noisy, elements),
        ("pulses", flaws.spikes + flaws.zeros, pulses),
    ):
        if asked > most:
            raise ValueError(f"flaws must spoil at most the {most} {what}, got {asked}")
    return flaws


class FlawedRadar:
    """A radar whose elements keep their flaws from gate to gate.

    Attributes:
        gains: (M,), by which the elements differ from the radar's description.
    """

    def __init__(self, radar: Radar, flaws: Flaws, noise: float, rng: np.random.Generator) -> None:
        self.radar = radar
        self.flaws = flaws
        self.noise = noise
        self.rng = rng
        elements = radar.shape[0]
        db, degrees = flaws.gains * rng.standard_normal((2, elements)) * [[0.1], [1]]
        self.gains = 10 ** (db / 20) * np.exp(1j * np.deg2rad(degrees))
        counts = np.cumsum([flaws.inverted, flaws.weak, flaws.noisy])
        inverted, weak, self.noisy, _ = np.split(rng.permutation(elements), counts)
        self.gains[inverted] *= -1
        self.gains[weak] *= 10 ** (WEAK_DB / 20)
        self.offsets = self._amplitude(flaws.offsets) * white(rng, elements, 1)
        self.steering = radar.steering
        self.intruders = self._intruders()

    def _amplitude(self, db: float | None) -> float:
        return 0.0 if db is None else float(np.sqrt(self.noise * 10 ** (db / 10)))

    def _intruders(self) -> list[tuple[NDArray, float, float, float]]:
        """The steering, level, mean and width of each echo that is not the user's weather."""
        radar = self.radar
        flaws = self.flaws
        intruders = []
        if flaws.clutter is not None:
            ground = self.steering[:, :3]
            if element_positions(radar) is not None:
                degrees = beam_degrees(radar, "clutter") * np.linspace(-3, 0, 10)
                ground = response(radar, degrees, "clutter")
            intruders.append((ground, flaws.clutter, 0.0, _CLUTTER_WIDTH))
        if flaws.outside is not None:
            beam = beam_degrees(radar, "flaws['outside']")
            degrees = radar.angles.max() + beam * np.linspace(2, 6, 20)
            if degrees[0] >= 90:
                raise ValueError("flaws['outside'] needs two beams of sky above the angles")
            cell = response(radar, degrees[degrees < 90], "flaws['outside']")
            intruders.append((cell, flaws.outside, *_CELL_SPECTRUM))
        return intruders

    def record(self, weather: NDArray, noise: NDArray, times: NDArray) -> NDArray:
        """The I/Q (C, M, J·L) that it gives, where a flawless one would give weather + noise."""
        rng = self.rng
        flaws = self.flaws
        pulses = times.size
        for a, db, mean, width in self.intruders:
            middle = a[:, a.shape[1] // 2]
            gain = (abs(middle.conj() @ a) ** 2).sum() / np.vdot(middle, middle).real
            mean, width = np.array([mean, width]) * times.shape[1] / (times.max() + 1)
            spectra = np.outer([self._amplitude(db) ** 2 / gain, mean, width], np.ones(a.shape[1]))
            weather = weather + a @ echoes_at(Peaks(*spectra[:, None]), times, rng)
        iq = self.gains[:, None] * weather + noise + self.offsets
        iq[:, self.noisy] += self._amplitude(NOISY_DB) * white(rng, *iq[:, self.noisy].shape)
        dropped = rng.integers(pulses - flaws.zeros + 1) + np.arange(flaws.zeros)
        hit = rng.choice(np.delete(np.arange(pulses), dropped), flaws.spikes, replace=False)
        other = self.gains * self.steering[:, rng.integers(self.radar.shape[1])]
        other *= self._amplitude(SPIKE_DB) / np.linalg.norm(other)
        iq[..., hit] += np.outer(other, np.exp(2j * np.pi * rng.random(flaws.spikes)))
        iq[..., dropped] = 0
        return iq
