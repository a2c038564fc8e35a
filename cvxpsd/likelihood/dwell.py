"""The exact likelihood of a beam's pulses, for one Gaussian echo in white noise.

The pulses have covariance R = noise · (snr · D C Dᴴ + I). D turns each pulse by the echo's mean
frequency. C[s, t] = exp(−2π² width² (s − t)²) depends on the width and the pulses' times alone, so
its eigenvectors are found once for all gates. Missing pulses and clutter are series of unknown
strength, which are integrated out.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.array.gate import Gate
from cvxpsd.likelihood import kernels

# The widest echo, in cycles for the shortest interval; the log step between widths; how many.
WIDEST, WIDTH_STEP, WIDTHS = 0.3, 0.04, 480
MOST = 512  # even pulses in all; with more, the Whittle likelihood is as good
_BLOCK = 64  # pulses; the cost grows with its square, so a longer record is cut into pieces
_FEW = 4  # missing pulses; with more, it is cheaper to find eigenvectors for the others alone
_MOST_UNKNOWN = 24  # series in one piece
_SPANNED = 1e-4  # a piece's polynomials are taken to span what they reach this strongly


class _Eigen:
    """C's eigenvalues (WIDTHS, L) and eigenvectors (WIDTHS, L, L), strongest first, as needed."""

    def __init__(self, times: bytes, shortest: int) -> None:
        at = np.frombuffer(times, int)
        self.squares, size = 2 * (np.pi * (at - at[:, None]) / shortest) ** 2, len(at)
        self.values, self.vectors = np.empty((WIDTHS, size)), np.empty((WIDTHS, size, size))
        self.known = np.zeros(WIDTHS, bool)

    def at(self, widths: NDArray) -> tuple[NDArray, NDArray]:
        for i in np.unique(widths[~self.known[widths]]):
            values, vectors = np.linalg.eigh(np.exp(-self.squares * width_at(i) ** 2))
            self.values[i], self.vectors[i] = values[::-1].clip(0), vectors.T[::-1]
            self.known[i] = True
        return self.values, self.vectors


_eigen = lru_cache(maxsize=16)(_Eigen)


def width_at(index: NDArray | float) -> NDArray:
    """The widths are numbered from the widest."""
    return WIDEST * np.exp(-WIDTH_STEP * np.asarray(index))


class Group(NamedTuple):
    """Pieces that have the same times and unknown series."""

    times: NDArray  # (L,), from zero
    unknown: NDArray  # (K, L)
    places: NDArray  # (pieces, L): where they are in a flattened record


class Parts(NamedTuple):
    """Some series in the eigenvectors of their own widths, turned so that their means are zero."""

    rows: NDArray  # (S,): which series these are
    group: Group
    values: NDArray  # (L,)
    vectors: NDArray  # (L, L)
    pieces: NDArray  # (S, pieces, L)
    unknown: NDArray  # (S, K, L)

    def weighed(self, weights: NDArray) -> tuple[NDArray, NDArray]:
        """The pieces times √weights (S, L), less all that the unknown series could then be.

        The second is an orthonormal basis (S, K, L) of that.
        """
        pieces, basis = (x * np.sqrt(weights)[:, None] for x in (self.pieces, self.unknown))
        if basis.shape[1]:
            basis = np.linalg.qr(basis.mT)[0].mT
            pieces = pieces - pieces @ basis.conj().mT @ basis
        return pieces, basis


@dataclass(frozen=True, eq=False)
class Dwell:
    """Series x (S, J·L) that share their times and holes. Indexing picks some of them.

    Times are counted in `folds` of the gate's steps, and frequencies in cycles for that time.
    """

    x: NDArray
    groups: tuple[Group, ...]
    folds: int
    shortest: int  # of the intervals
    filtered: bool

    @classmethod
    def of(cls, gate: Gate, x: NDArray) -> "Dwell | None":
        """For series x (S, J, L) that are timed as the gate is.

        Of even pulses, about the first MOST are used. None if holes or clutter leave nothing.
        """
        trials, pulses = gate.valid.shape
        longest = _BLOCK * (1 if gate.clutter is None else 2)
        if gate.times is None and gate.clutter is not None and pulses > longest:
            return None
        times = np.indices((trials, pulses))[1] if gate.times is None else gate.times
        size = pulses // -(-pulses // longest)
        cuts = [(j, i) for j in range(trials) for i in range(0, pulses - size + 1, size)]
        found: dict[bytes, Group] = {}
        for j, first in cuts[: -(-MOST // size)] if gate.times is None else cuts:
            at = np.arange(first, first + size)
            at = (
                at[gate.valid[j, at]] if (~gate.valid[j, at]).sum() > _FEW or gate.folds > 1 else at
            )
            unknown = np.eye(len(at))[~gate.valid[j, at]]
            if gate.clutter is not None and len(at):
                _, strength, slow = np.linalg.svd(gate.clutter[j, at].T, full_matrices=False)
                unknown = np.vstack([unknown, slow[strength > _SPANNED]])
            if len(unknown) <= min(_MOST_UNKNOWN, len(at) - 3):
                new = Group(
                    (times[j, at] - times[j, at[0]]) // gate.folds, unknown, at[None, :][:0]
                )
                old = found.get(key := new.times.tobytes() + unknown.tobytes(), new)
                found[key] = old._replace(places=np.vstack([old.places, j * pulses + at]))
        if not found:
            return None
        shortest = min(int(np.diff(group.times).min()) for group in found.values())
        groups, filtered = tuple(found.values()), gate.clutter is not None
        return cls(x.reshape(len(x), -1), groups, gate.folds, shortest, filtered)

    def __getitem__(self, rows: Any) -> "Dwell":
        return replace(self, x=self.x[rows])

    @cached_property
    def samples(self) -> int:
        return sum(g.places.size - len(g.unknown) * len(g.places) for g in self.groups)

    @cached_property
    def span(self) -> int:
        """The steps that the longest piece covers."""
        return max(int(group.times[-1]) for group in self.groups) + 1

    @cached_property
    def power(self) -> NDArray:
        used = self.x[:, np.concatenate([group.places.ravel() for group in self.groups])]
        return np.vecdot(used, used).real / self.samples

    def terms(self, widths: NDArray, snr: NDArray, means: NDArray) -> tuple[NDArray, NDArray]:
        """xᴴR⁻¹x and log det R for a noise of one, on a grid (S, widths, snr, means).

        Each argument is (S, points), and `snr` rises.
        """
        shape = (len(self.x), widths.shape[1], snr.shape[1], means.shape[1])
        varies = any(len(group.unknown) for group in self.groups)
        quadratic, logs = np.zeros(shape), np.zeros(shape if varies else (*shape[:3], 1))
        grid = *map(np.ascontiguousarray, (widths, snr, means)), quadratic, logs
        for times, unknown, places in self.groups:
            tables = *_eigen(times.tobytes(), self.shortest).at(widths), times
            if not len(unknown):
                kernels.add_plain(*tables, np.take(self.x, places, axis=1), *grid)
                continue
            both = np.empty((len(self.x), len(unknown) + 1, len(times)), complex)
            for piece in places:
                both[:, :-1], both[:, -1] = unknown, self.x[:, piece]
                kernels.add_with_unknowns(*tables, both, *grid)
        return quadratic, logs

    def parts(self, widths: NDArray, means: NDArray) -> Iterator[Parts]:
        """For each group, and each distinct width (S,)."""
        for group in self.groups:
            values, vectors = _eigen(group.times.tobytes(), self.shortest).at(widths)
            turn = np.exp(-2j * np.pi * means[:, None, None] * group.times)
            for width in np.unique(widths):
                rows = np.flatnonzero(widths == width)
                both = self.x[rows][:, group.places] * turn[rows], group.unknown * turn[rows]
                flat = (x.reshape(-1, len(group.times)) @ vectors[width].T for x in both)
                shaped = (a.reshape(b.shape) for a, b in zip(flat, both, strict=True))
                yield Parts(rows, group, values[width], vectors[width], *shaped)
