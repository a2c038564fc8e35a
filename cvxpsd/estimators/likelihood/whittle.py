"""The Whittle likelihood, in which bin k has covariance R = A diag(S[:, k]) Aᴴ + noise · I."""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.estimators.likelihood.leakage import Leakage
from cvxpsd.gate.gate import Gate
from cvxpsd.model.mixing import apply, energy
from cvxpsd.model.window import dft
from cvxpsd.support.jit import kernel

_BINS = 32  # inverted together: enough to vectorise, few enough for the cache


class Whittle:
    """Spectra here are in units of the noise, and sources are in the array's `order`."""

    def __init__(self, gate: Gate, noise: float) -> None:
        array = gate.array
        self.leakage, self.order = Leakage(gate), array.order
        y = dft(gate.modes * gate.taper) / np.sqrt(noise * self.leakage.noise)
        # A mode that would be far below the noise even at the strongest bin says nothing.
        peak = energy(y).sum(axis=0).max() / len(y) / array.gain.sum() * array.per_beam
        rank = max(1, int((array.strength**2 * max(peak, 1 / array.gain.max()) > 0.03).sum()))
        self.y, self.modes = np.ascontiguousarray(y[:, :rank]), array.modes[:rank]
        self.outer = array.outer[: rank * (rank + 1) // 2]
        self.diagonal = np.cumsum(np.arange(1, rank + 1)) - 1
        # The noise, as the spectrum (N, 1) that would fill a beam equally.
        self.floor, self.per_beam = 1 / array.beam_gain[self.order, None], array.per_beam
        # How many independent samples each bin is worth.
        self.weight = len(y) * self.leakage.worth

    def fit(self, spectrum: NDArray) -> tuple[NDArray, NDArray]:
        """p = mean |aᴴR⁻¹y|² and q = aᴴR⁻¹a, each (N, L). The likelihood's gradient is p − q."""
        unsorted = np.empty_like(spectrum)
        unsorted[self.order] = spectrum
        q, whitened = np.empty_like(spectrum), np.empty_like(self.y)
        for low in range(0, spectrum.shape[1], _BINS):
            bins = slice(low, low + _BINS)
            packed = self.outer @ unsorted[:, bins]
            packed[self.diagonal] += 1
            _invert(packed, len(self.modes))
            whitened[..., bins] = _multiply(packed, np.ascontiguousarray(self.y[..., bins]))
            packed[self.diagonal] /= 2  # the rest of the triangle stands for two entries
            q[:, bins] = 2 * (self.outer.T @ packed.conj()).real
        p = energy(apply(self.modes.conj().T, whitened)) / len(self.y)
        return p[self.order], np.maximum(q[self.order], 1e-300)

    def periodogram(self, spectrum: NDArray) -> NDArray:
        """What each source's own periodogram seems to be, less noise, given a guess at all."""
        p, q = self.fit(spectrum)
        return (spectrum + self.floor) * p / q - self.floor

    def beams(self, spectrum: NDArray) -> tuple[NDArray, NDArray]:
        """The periodogram of plain beams, less noise, and what the spectrum predicts for it."""
        a = self.modes[:, self.order]
        weights = (a / np.maximum(np.linalg.norm(a, axis=0), 1e-300)).conj().T
        return energy(apply(weights, self.y)) / len(self.y) - 1, abs(weights @ a) ** 2 @ spectrum

    def coherence(self, power: NDArray) -> NDArray:
        """|a_nᴴR⁻¹a_m|² / (q_n q_m), (N, N), at a typical bin: how far two sources are confused."""
        a = self.modes[:, self.order]
        q = abs(a.conj().T @ np.linalg.solve((a * power) @ a.conj().T + np.eye(len(a)), a))
        scale = 1 / np.maximum(q.diagonal(), 1e-150)
        # Other bins tell sources apart where this one cannot, and steps would overshoot there.
        return 0.85 * q**2 * scale * scale[:, None] + 0.15 * np.eye(len(q))


@kernel
def _invert(packed: NDArray, size: int) -> None:
    """Invert Hermitian positive matrices in place, each a column holding a lower triangle.

    Gauss–Jordan sweeps keep the symmetry, and the innermost loop runs over the matrices.
    """
    count = packed.shape[1]
    column, scaled = np.empty((size, count), packed.dtype), np.empty((size, count), packed.dtype)
    for k in range(size):
        first = k * (k + 1) // 2
        pivot = 1 / packed[first + k].real
        for i in range(size):
            entry = packed[i * (i + 1) // 2 + k] if i > k else packed[first + i]
            for b in range(count):
                column[i, b] = entry[b] if i > k else np.conj(entry[b])
                scaled[i, b] = np.conj(column[i, b]) * pivot[b]
        for i in range(size):
            row, left = i * (i + 1) // 2, column[i]
            for j in range(i + 1):
                entry, right = packed[row + j], scaled[j]
                for b in range(count):
                    entry[b] -= left[b] * right[b]
        for i in range(size):
            entry = packed[i * (i + 1) // 2 + k] if i > k else packed[first + i]
            for b in range(count):
                entry[b] = np.conj(scaled[i, b]) if i > k else scaled[i, b]
        packed[first + k] = -pivot
    packed *= -1


@kernel
def _multiply(packed: NDArray, y: NDArray) -> NDArray:
    """Each packed Hermitian matrix times its vectors y (J, size, count)."""
    out = np.zeros_like(y)
    for trial in range(len(y)):
        x, to = y[trial], out[trial]
        for i in range(len(x)):
            for j in range(i + 1):
                entry = packed[i * (i + 1) // 2 + j]
                for b in range(len(entry)):
                    to[i, b] += entry[b] * x[j, b]
                if j < i:
                    for b in range(len(entry)):
                        to[j, b] += np.conj(entry[b]) * x[i, b]
    return out
