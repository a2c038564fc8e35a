"""R⁻¹ at each bin, a sector of the sky at a time.

A source's best beam is nearly a combination of the few modes that look its way. Each sector keeps
only those modes, while every source, however far, still adds what it leaks into them. The model is
then exact for the samples that a sector keeps, and the cost grows with the sky instead of its cube.
"""

from itertools import pairwise
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from cvxpsd.model.mixing import apply
from cvxpsd.radar.preprocessing.array import Array
from cvxpsd.support.jit import kernel

_CORE = 13.0  # beams that a sector answers for
_GUARD = 2.5  # and beams on each side of those
_SPARE = 6  # modes, beyond one for each of those beams, which keep the whole aperture in use
_LOCAL = 0.25  # of a beam's response may lie beyond the guard; with more, there is one sector
_BINS = 32  # inverted together: enough to vectorise, few enough for the cache

_KNOWN: "WeakKeyDictionary[Array, Sectors]" = WeakKeyDictionary()


class Sectors:
    """S sectors of r modes. Each answers for up to n sources, and P is r (r + 1) / 2.

    Attributes:
        rows: (S·r, modes), which take the array's modes to the sectors'.
        outer: (S·P, N), the lower triangle of a aᴴ for every source, in each sector.
        own, own_outer: (S, n, r) and (S, n, P), the same for its own sources alone.
        indices: (N,), where each source is among those.
    """

    def __init__(self, array: Array) -> None:
        a = array.modes
        along = np.cumsum(array.cell) - array.cell / 2
        count = int(np.ceil(array.cell.sum() / _CORE))
        core = array.cell.sum() / count
        size = int(np.ceil(core + 2 * _GUARD)) + _SPARE
        far = abs(along - along[:, None]) > _GUARD
        stray = (array.overlap * far).sum() / array.overlap.sum()
        if count * size**2 > len(a) ** 2 or stray > _LOCAL:
            members = [np.arange(len(along))]
            bases = np.eye(len(a))[None]
        else:
            middles = (np.arange(count) + 0.5) * core
            members = [np.flatnonzero(along // core == i) for i in range(count)]
            bases = np.array([_basis(array, abs(along - x) - core / 2, size) for x in middles])
        local = bases @ a
        most = max(map(len, members))
        i, j = np.tril_indices(local.shape[1])
        outer = local[:, i] * local[:, j].conj()
        padded = np.array([np.resize(each, most) for each in members])[:, None]
        self.size = local.shape[1]
        self.count = len(local)
        self.rows = bases.reshape(-1, len(a))
        self.outer = outer.reshape(-1, len(along))
        self.own = np.ascontiguousarray(np.take_along_axis(local, padded, 2).conj().mT)
        # Each entry below the diagonal stands for two.
        own_outer = np.take_along_axis(outer, padded, 2).conj().mT * np.where(i == j, 1, 2)
        self.own_outer = np.ascontiguousarray(own_outer)
        self.indices = np.concatenate([s * most + np.arange(len(x)) for s, x in enumerate(members)])

    @classmethod
    def of(cls, array: Array) -> "Sectors":
        if array not in _KNOWN:
            _KNOWN[array] = cls(array)
        return _KNOWN[array]

    def split(self, y: NDArray) -> NDArray:
        """Samples (J, modes, L) in each sector's modes, with their parts apart if R is real."""
        local = apply(self.rows, y).reshape(len(y), self.count, self.size, -1).swapaxes(0, 1)
        if np.isrealobj(self.outer):
            parts = np.stack([local.real, local.imag], axis=2)
            local = parts.reshape(self.count, -1, *local.shape[2:])
        return np.ascontiguousarray(local)

    def solve(self, spectrum: NDArray, noise: NDArray, y: NDArray) -> tuple[NDArray, NDArray]:
        """|aᴴR⁻¹y|² for each row of `split`'s y, as (rows, N, L); and aᴴR⁻¹a, (N, L)."""
        pulses = spectrum.shape[1]
        if pulses > 1.5 * _BINS:
            cuts = np.linspace(0, pulses, round(pulses / _BINS) + 1).astype(int)
            parts = [
                self.solve(spectrum[:, a:b], noise[a:b], np.ascontiguousarray(y[..., a:b]))
                for a, b in pairwise(cuts)
            ]
            return np.concatenate([p for p, _ in parts], 2), np.hstack([q for _, q in parts])
        packed = (self.outer @ spectrum).reshape(self.count, -1, pulses)
        whitened = invert_and_apply(packed, np.ascontiguousarray(noise), y)
        received = (self.own[:, None] @ whitened).swapaxes(0, 1).reshape(y.shape[1], -1, pulses)
        received = received[:, self.indices]
        q = (self.own_outer @ packed).reshape(-1, pulses)[self.indices]
        power = received**2 if np.isrealobj(received) else abs(received) ** 2
        return power, np.maximum(q.real, 1e-300)


def _basis(array: Array, beyond: NDArray, size: int) -> NDArray:
    """The rows (size, modes) that best span the sources, if those `beyond` the core count less."""
    weight = np.exp(-2 * (beyond.clip(0, 3 * _GUARD) / _GUARD) ** 2) * array.cell / array.gain
    near = weight > 1e-7 * weight.max()
    a = array.modes[:, near] * np.sqrt(weight[near])
    if near.sum() < size:  # the far sources fill the basis up
        a = np.hstack([a, 1e-5 * array.modes[:, ~near] / np.sqrt(array.gain.sum())])
    return np.linalg.svd(a, full_matrices=False)[0][:, :size].conj().T


@kernel
def invert_and_apply(packed: NDArray, noise: NDArray, y: NDArray) -> NDArray:
    """Add the noise (bins,) to the diagonals of packed (S, P, bins), invert, and multiply y.

    Each matrix is Hermitian and positive, and is held as its lower triangle, row after row.
    """
    out = np.zeros_like(y)
    size = y.shape[2]
    for s in range(len(packed)):
        for i in range(size):
            for b in range(len(noise)):
                packed[s, i * (i + 3) // 2, b] += noise[b]
        _invert(packed[s], size)
        for t in range(y.shape[1]):
            for i in range(size):
                first = i * (i + 1) // 2
                for j in range(i):
                    for b in range(len(noise)):
                        out[s, t, i, b] += packed[s, first + j, b] * y[s, t, j, b]
                    for b in range(len(noise)):
                        out[s, t, j, b] += np.conj(packed[s, first + j, b]) * y[s, t, i, b]
                for b in range(len(noise)):
                    out[s, t, i, b] += packed[s, first + i, b] * y[s, t, i, b]
    return out


@kernel
def _invert(packed: NDArray, size: int) -> None:
    """Gauss–Jordan sweeps keep the symmetry, and the innermost loop runs over the matrices."""
    count = packed.shape[1]
    column = np.empty((size, count), packed.dtype)
    scaled = np.empty((size, count), packed.dtype)
    pivot = np.empty(count)
    for k in range(size):
        first = k * (k + 1) // 2
        for b in range(count):
            pivot[b] = 1 / packed[first + k, b].real
        for i in range(size):
            at = i * (i + 1) // 2 + k if i > k else first + i
            for b in range(count):
                column[i, b] = packed[at, b] if i > k else np.conj(packed[at, b])
                scaled[i, b] = np.conj(column[i, b]) * pivot[b]
        for i in range(size):
            row = i * (i + 1) // 2
            for j in range(i + 1):
                for b in range(count):
                    packed[row + j, b] -= column[i, b] * scaled[j, b]
        for i in range(size):
            at = i * (i + 1) // 2 + k if i > k else first + i
            for b in range(count):
                packed[at, b] = np.conj(scaled[i, b]) if i > k else scaled[i, b]
        for b in range(count):
            packed[first + k, b] = -pivot[b]
    packed *= -1
