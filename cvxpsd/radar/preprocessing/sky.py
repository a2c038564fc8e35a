"""Every direction from which an echo can reach a radar: the user's angles, and the rest."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar import line_array
from cvxpsd.radar.geometry import Radar, element_positions, wavelength_of
from cvxpsd.radar.preprocessing.array import Array, spaced
from cvxpsd.radar.preprocessing.screen import Receivers

STEP = 0.7  # beams between sources that can stand for a continuum of weather
_GROWTH = 1.4  # of each step away from finely spaced angles, until it reaches STEP
_MARGIN = 2.2  # beams; a strong echo between two sources needs this many more on each side
_BLOCK = 3.0  # beams that are modelled or not together, so that gates can share an Array
_MOST = 2200  # beams in the sky; a sparser array has only the user's angles modelled
_SCAN_STEPS, _LARGE = (0.5, 0.65), 48  # beams; the second is faster, and as good on a large array
_MIRRORED = 0.05  # the share of elements worth giving up to keep the arithmetic real
_UNEQUAL = 0.2  # rms of log |gain|, about 2 dB
_KEPT_BYTES = 2**27  # for the Arrays that are remembered


class ScanGrid(NamedTuple):
    """Evenly spaced directions, over the whole sky."""

    steering: NDArray  # (M, K)
    beams: NDArray  # (M, K): the same with low sidelobes, and of length one
    position: NDArray  # (K,), in beams
    positions: NDArray  # (M,), in any unit

    def of(self, elements: NDArray) -> "ScanGrid":
        """As these elements (M,) see it."""
        if elements.all():
            return self
        return ScanGrid(
            self.steering[elements],
            _unit(self.beams[elements]),
            self.position,
            self.positions[elements],
        )


def _unit(columns: NDArray) -> NDArray:
    return columns / np.linalg.norm(columns, axis=0).clip(1e-300)


def low_sidelobes(x: NDArray) -> NDArray:
    """A Kaiser taper at the points x, with sidelobes near −58 dB where there are enough points."""
    reach = np.ptp(x) / 2 * (len(x) + 1) / max(len(x) - 1, 1) or 1.0
    taper = np.i0(min(8, len(x) / 2) * np.sqrt(1 - ((x - x.min() - np.ptp(x) / 2) / reach) ** 2))
    return taper / np.linalg.norm(taper)


class Sky:
    """The sources that a model may use, in order of angle, for the radar without its gains.

    A radar with a `mixing` has no geometry from which to add any, so it has the user's alone.

    Attributes:
        gains: (M,), by which the samples must first be divided.
        steering: (M, K).
        listed: (N,), where each of the user's sources is among them.
        hidden: (K,), whether each is one of the others.
        scan: for looking everywhere.
        coarse: (B,), some of the scan's directions, about a beam apart.
        receivers: what screening needs.
    """

    def __init__(self, radar: Radar) -> None:
        self.radar, positions = radar, element_positions(radar)
        elements, sources = radar.shape
        gains = np.ones(elements) if radar.gains is None else radar.gains
        off, size = gains == 0, np.where(gains == 0, abs(gains).max(), abs(gains))
        # Dividing by a gain scales the noise too, so very unequal ones stay in the steering.
        self._size = size / size.mean() if np.log(size).std() > _UNEQUAL else np.ones(elements)
        self.gains = np.where(off, 1, gains) / self._size
        angles = np.zeros(sources) if radar.angles is None else radar.angles
        self.degrees: NDArray | None = None
        self.edges: NDArray | None = None
        self._x: NDArray | None = None
        if positions is None or not np.ptp(positions):
            self.listed = np.argsort(np.argsort(angles, kind="stable"))
            self.steering = (radar.steering / self.gains[:, None])[:, np.argsort(self.listed)]
            self.position, positions = Array(self.steering).position, np.arange(elements)
            self.degrees = np.sort(angles) if np.ptp(angles) else None
        else:
            self._fill(positions / wavelength_of(radar, "an array"), angles)
        self.hidden = np.isin(np.arange(len(self.position)), self.listed, invert=True)
        self._positions, self._taper = positions, low_sidelobes(positions) / self._size**2
        self.scan = self.scan_at(_SCAN_STEPS[elements >= _LARGE])
        self.coarse = spaced(self.scan.position, 0.6)
        even = self._x is not None and np.allclose(np.diff(positions, 2), 0)
        self.receivers = Receivers(
            off,
            power=(abs(radar.steering) ** 2).sum(axis=1),
            beams=self.scan.beams[:, self.coarse].conj().T / self.gains,
            by_fft=even and elements >= _LARGE,
        )
        self.symmetric = np.allclose(positions + positions[::-1], positions[0] + positions[-1])
        self.symmetric &= radar.mixing is None
        kept = max(2, _KEPT_BYTES // (8 * min(radar.shape) ** 2 * sources + 2**20))
        self._array = lru_cache(kept)(self._build)
        self._given = lru_cache(4)(self._as_given)

    def _waves(self, x: NDArray, sines: NDArray) -> NDArray:
        return self._size[:, None] * line_array.plane_waves(x, sines)

    def _fill(self, x: NDArray, angles: NDArray) -> None:
        beam, period = line_array.beam_width(x), line_array.lobe_period(x)
        users, others = np.sin(np.deg2rad(angles)), np.empty(0)
        middle = (users.min() + users.max()) / 2
        low, high = (middle + period / 2 * side for side in (-1, 1)) if period < 2 else (-1, 1)
        if (high - low) / beam <= _MOST:
            self._x, self._span, self._wraps = x, (low, high), period < 2
            others = _between_and_beyond(np.unique(users) / beam, low / beam, high / beam) * beam
        sines = np.concatenate([users, others])
        order = np.argsort(sines, kind="stable")
        self.listed, sines = np.argsort(order)[: len(users)], sines[order]
        self.steering, self.position = self._waves(x, sines), sines / beam
        self.degrees = np.rad2deg(sines)  # near enough, and defined for an alias too
        self.edges = np.sin(np.deg2rad(line_array.cells(angles, beam).clip(-90, 90))) / beam

    def scan_at(self, step: float) -> ScanGrid:
        """Directions about `step` beams apart."""
        if self._x is None:
            chosen = spaced(self.position, step)
            steering, position = self.steering[:, chosen], self.position[chosen]
        else:
            beam = line_array.beam_width(self._x)
            count = int(np.ptp(self._span) / beam / step) + 2 - self._wraps
            sines = np.linspace(*self._span, count, endpoint=not self._wraps)
            steering, position = self._waves(self._x, sines), sines / beam
        return ScanGrid(steering, _unit(steering * self._taper[:, None]), position, self._positions)

    def around(self, occupied: NDArray) -> NDArray:
        """The hidden sources (K,) that echoes in these directions of the scan call for."""
        distance = abs(self.position[:, None] - self.scan.position[occupied]).min(
            axis=1, initial=np.inf
        )
        block = np.floor(self.position / _BLOCK)
        return self.hidden & np.isin(block, block[distance < _MARGIN])

    def working(self, dead: NDArray) -> NDArray:
        """The elements to use. A symmetric array is four times as fast, so it is kept so."""
        both = dead | dead[::-1]
        return ~(both if self.symmetric and (both & ~dead).mean() <= _MIRRORED else dead)

    def array(self, elements: NDArray, hidden: NDArray | None = None) -> Array:
        """For these elements (M,), the user's sources and these hidden ones (K,)."""
        sources = ~self.hidden if hidden is None else ~self.hidden | hidden
        return self._array(elements.tobytes(), sources.tobytes())

    def given(self, elements: NDArray) -> Array:
        """Exactly `radar.steering`, for these elements."""
        if self.radar.gains is None and (np.diff(self.listed) > 0).all():
            return self.array(elements)
        return self._given(elements.tobytes())

    def _as_given(self, elements: bytes) -> Array:
        return Array(self.radar.steering[np.frombuffer(elements, bool)], self.position[self.listed])

    def _build(self, elements: bytes, sources: bytes) -> Array:
        used = np.flatnonzero(np.frombuffer(sources, bool))
        own, position = np.searchsorted(used, self.listed), self.position[used]
        report = None
        if len(used) > len(own) or (np.diff(own) < 0).any():
            report = np.eye(len(used))[own]
        if report is not None and self.edges is not None and len(used) > len(own):
            report = _shares(self.edges, own, position, self.hidden[used], np.diff(used) == 1)
        steering = self.steering[np.frombuffer(elements, bool)][:, used]
        return Array(
            steering, position, None if self.degrees is None else self.degrees[used], report, own
        )


def _between_and_beyond(users: NDArray, low: float, high: float) -> NDArray:
    """Places, in beams, that leave no gap wider than STEP from `low` to `high`."""
    gaps, found = np.diff(users), []
    for start, gap in zip(users, gaps, strict=False):
        found += list(np.linspace(start, start + gap, int(gap / STEP) + 2)[1:-1])
    for position, end, gap in ((users[0], low, gaps[:1]), (users[-1], high, gaps[-1:])):
        step, side = min([STEP, *gap / (gap // STEP + 1)]), 1 if end == high else -1
        while (end - (position := position + side * step)) * side > -STEP / 4:
            found.append(position)
            step = min(step * _GROWTH, STEP)
    return np.array(found)


def _shares(
    edges: NDArray, own: NDArray, position: NDArray, hidden: NDArray, met: NDArray
) -> NDArray:
    """How much (N, K) of each modelled source lies within the `edges` of each of the user's."""
    pieces = position + np.array([[-STEP], [STEP]]) / 2
    pieces[:, own] = edges
    shared = np.flatnonzero(met & (hidden[1:] | hidden[:-1]))
    pieces[1, shared] = pieces[0, shared + 1] = (position[shared] + position[shared + 1]) / 2
    shares = line_array.overlap(edges, pieces)
    shares[:, own] *= np.eye(len(own))  # the same angle may be listed twice
    return shares


@lru_cache(maxsize=4)
def sky_of(radar: Radar) -> Sky:
    return Sky(radar)
