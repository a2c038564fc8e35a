"""Every direction from which an echo can reach a radar: the user's angles, and the rest."""

from functools import cached_property, lru_cache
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
_MAX_BEAMS = 2200  # in the sky; a sparser array has only the user's angles modelled
_SCAN_STEP = 0.5  # beams
_LARGE_SCAN_STEP = 0.65  # which is faster, and as good on an array of this many elements:
_LARGE = 48
_COARSE_STEP = 0.6  # beams, at least, between directions that count as independent

_MIN_SHARE = 0.1  # of an element's usual share of a source: with less, it does not see that source
_MAX_MIRRORED = 0.05  # the share of elements that may be given up to keep the arithmetic real
_UNEQUAL_GAINS = 0.2  # rms of log |gain|, about 2 dB
_KAISER_BETA = 8  # for sidelobes near −58 dB
_CACHE_BYTES = 2**27  # for the Arrays that are cached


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
    """A Kaiser taper of norm one at the points x. With few points it tapers less."""
    half_width = np.ptp(x) / 2 * (len(x) + 1) / max(len(x) - 1, 1) or 1.0
    from_centre = (x - x.min() - np.ptp(x) / 2) / half_width
    taper = np.i0(min(_KAISER_BETA, len(x) / 2) * np.sqrt(1 - from_centre**2))
    return taper / np.linalg.norm(taper)


class Sky:
    """The sources that a model may use, in order of angle, for the radar without its gains.

    A radar with a `mixing` has no geometry from which to add any, so it has the user's alone.

    Attributes:
        gains: (M,), by which the samples must first be divided.
        steering: (M, K).
        listed: (N,), where each of the user's sources is among them.
        hidden: (K,), whether each is one of the others, which are fitted but not reported.
        position, degrees: (K,), of each source, in beams and as an angle.
        cell: (K,), the share of a beam that each stands for.
        edges: (2, N), of the weather that counts as each of the user's sources, in beams.
        scan: a grid of directions over the whole sky.
        coarse: (B,), some of the scan's directions, about a beam apart.
        receivers: what screening needs.
    """

    def __init__(self, radar: Radar) -> None:
        self.radar = radar
        positions = element_positions(radar)
        elements, sources = radar.shape
        gains = np.ones(elements) if radar.gains is None else radar.gains
        off = gains == 0
        magnitude = np.where(off, abs(gains).max(), abs(gains))
        # Dividing by a gain scales the noise too, so very unequal ones stay in the steering.
        is_unequal = np.log(magnitude).std() > _UNEQUAL_GAINS
        self._magnitude = magnitude / magnitude.mean() if is_unequal else np.ones(elements)
        self.gains = np.where(off, 1, gains) / self._magnitude
        angles = np.zeros(sources) if radar.angles is None else radar.angles
        self.degrees: NDArray | None = None
        self.edges: NDArray | None = None
        self._wavelengths: NDArray | None = None
        if positions is None or not np.ptp(positions):
            self.listed = np.argsort(np.argsort(angles, kind="stable"))
            self.steering = (radar.steering / self.gains[:, None])[:, np.argsort(self.listed)]
            self.position = Array(self.steering).position
            positions = np.arange(elements)
            self.degrees = np.sort(angles) if np.ptp(angles) else None
        else:
            self._add_hidden_sources(positions / wavelength_of(radar, "an array"), angles)
        self.hidden = np.isin(np.arange(len(self.position)), self.listed, invert=True)
        self.cell = line_array.beam_shares(self.position)
        self._positions = positions
        self._taper = low_sidelobes(positions) / self._magnitude**2
        self.scan = self.scan_at(_LARGE_SCAN_STEP if elements >= _LARGE else _SCAN_STEP)
        self.coarse = spaced(self.scan.position, _COARSE_STEP)
        even = self._wavelengths is not None and np.allclose(np.diff(positions, 2), 0)
        power = abs(radar.steering) ** 2
        share = power / (power.mean(axis=0) + 1e-300)
        sees_every_source = share.min(axis=1) > _MIN_SHARE * share.mean(axis=1)
        self.receivers = Receivers(
            off,
            power=power.sum(axis=1) * sees_every_source,
            beams=self.scan.beams[:, self.coarse].conj().T / self.gains,
            by_fft=even and elements >= _LARGE,
        )
        self.symmetric = np.allclose(positions + positions[::-1], positions[0] + positions[-1])
        self.symmetric &= radar.mixing is None
        kept = max(2, _CACHE_BYTES // (8 * min(radar.shape) ** 2 * sources + 2**20))
        self._array = lru_cache(kept)(self._build)
        self._given = lru_cache(4)(self._as_given)

    @cached_property
    def listed_beams(self) -> NDArray:
        """(N, M): beams at the user's sources with low sidelobes, for the samples as recorded."""
        return (self.steering[:, self.listed] * self._taper[:, None]).conj().T / self.gains

    def _plane_waves(self, x: NDArray, sines: NDArray) -> NDArray:
        return self._magnitude[:, None] * line_array.plane_waves(x, sines)

    def _add_hidden_sources(self, x: NDArray, angles: NDArray) -> None:
        """Fill the sky around the user's `angles`, for elements at x, in wavelengths."""
        beam = line_array.beam_width(x)
        period = line_array.lobe_period(x)
        users = np.sin(np.deg2rad(angles))
        others = np.empty(0)
        middle = (users.min() + users.max()) / 2
        wraps = period < 2  # the sky then holds grating lobes, and one period of it is enough
        low = middle - period / 2 if wraps else -1
        high = middle + period / 2 if wraps else 1
        if (high - low) / beam <= _MAX_BEAMS:
            self._wavelengths = x
            self._span = (low, high)
            self._wraps = wraps
            others = _between_and_beyond(np.unique(users) / beam, low / beam, high / beam) * beam
        sines = np.concatenate([users, others])
        order = np.argsort(sines, kind="stable")
        self.listed = np.argsort(order)[: len(users)]
        sines = sines[order]
        self.steering = self._plane_waves(x, sines)
        self.position = sines / beam
        self.degrees = np.rad2deg(sines)  # near enough, and defined for an alias too
        self.edges = np.sin(np.deg2rad(line_array.cells(angles, beam).clip(-90, 90))) / beam

    def scan_at(self, step: float) -> ScanGrid:
        """Directions about `step` beams apart."""
        if self._wavelengths is None:
            chosen = spaced(self.position, step)
            steering = self.steering[:, chosen]
            position = self.position[chosen]
        else:
            beam = line_array.beam_width(self._wavelengths)
            count = int(np.ptp(self._span) / beam / step) + 2 - self._wraps
            sines = np.linspace(*self._span, count, endpoint=not self._wraps)
            steering = self._plane_waves(self._wavelengths, sines)
            position = sines / beam
        return ScanGrid(steering, _unit(steering * self._taper[:, None]), position, self._positions)

    def around(self, occupied: NDArray) -> NDArray:
        """The hidden sources (K,) that echoes in these directions of the scan call for."""
        distance = abs(self.position[:, None] - self.scan.position[occupied]).min(
            axis=1, initial=np.inf
        )
        block = np.floor(self.position / _BLOCK)
        return self.hidden & np.isin(block, block[distance < _MARGIN])

    def working(self, dead: NDArray) -> NDArray:
        """The elements (M,) to use. A symmetric array is four times as fast, so it is kept so."""
        mirrored = dead | dead[::-1]
        is_cheap = (mirrored & ~dead).mean() <= _MAX_MIRRORED
        return ~mirrored if self.symmetric and is_cheap else ~dead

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
        listed = np.searchsorted(used, self.listed)
        position = self.position[used]
        shares = None
        if len(used) > len(listed) or (np.diff(listed) < 0).any():
            shares = np.eye(len(used))[listed]
        if shares is not None and self.edges is not None and len(used) > len(listed):
            shares = _shares(self.edges, listed, position, self.hidden[used], np.diff(used) == 1)
        steering = self.steering[np.frombuffer(elements, bool)][:, used]
        degrees = None if self.degrees is None else self.degrees[used]
        return Array(steering, position, degrees, shares, listed)


def _between_and_beyond(users: NDArray, low: float, high: float) -> NDArray:
    """Positions, in beams, that leave no gap wider than STEP from `low` to `high`."""
    gaps = np.diff(users)
    added = []
    for start, gap in zip(users, gaps, strict=False):
        added += list(np.linspace(start, start + gap, int(gap / STEP) + 2)[1:-1])
    for side, position, end, gap in (
        (-1, users[0], low, gaps[:1]),
        (1, users[-1], high, gaps[-1:]),
    ):
        step = min([STEP, *gap / (gap // STEP + 1)])
        position = position + side * step
        while (end - position) * side > -STEP / 4:
            added.append(position)
            step = min(step * _GROWTH, STEP)
            position = position + side * step
    return np.array(added)


def _shares(
    edges: NDArray, listed: NDArray, position: NDArray, hidden: NDArray, adjacent: NDArray
) -> NDArray:
    """How much (N, K) of each modelled source lies within the `edges` of each of the user's."""
    extents = position + np.array([[-STEP], [STEP]]) / 2
    extents[:, listed] = edges
    shared = np.flatnonzero(adjacent & (hidden[1:] | hidden[:-1]))
    extents[1, shared] = extents[0, shared + 1] = (position[shared] + position[shared + 1]) / 2
    shares = line_array.overlap(edges, extents)
    shares[:, listed] *= np.eye(len(listed))  # the same angle may be listed twice
    return shares


@lru_cache(maxsize=4)
def sky_of(radar: Radar) -> Sky:
    return Sky(radar)
