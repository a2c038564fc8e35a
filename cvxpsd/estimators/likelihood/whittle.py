"""The Whittle likelihood, in which bin k has covariance R = A diag(S[:, k]) Aᴴ + noise · I."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from cvxpsd.estimators.likelihood.leakage import Leakage
from cvxpsd.gate.gate import Gate
from cvxpsd.model.mixing import apply, energy
from cvxpsd.model.window import dft
from cvxpsd.support.jit import kernel

_BINS = 32  # inverted together: enough to vectorise, few enough for the cache
_SILENT = 0.03  # of the noise: a mode that no bin fills more than this is dropped
_BY_CHANCE = 1.5  # a taper may lower a bin by this much with no leakage in it
_APART = 0.15  # other bins tell sources apart where a typical one cannot, or steps would overshoot


class Whittle:
    """Spectra here are in units of the noise. The gate's spill adds to the noise."""

    def __init__(self, gate: Gate, noise: float) -> None:
        array = gate.array
        self.array, self.leakage = array, Leakage(gate)
        self.noise = np.broadcast_to(1 + gate.spill / noise, gate.y.shape[-1])
        scale = 1 / np.sqrt(noise * self.leakage.noise)
        y = dft(gate.modes * gate.taper) * scale
        # A mode that would be far below the noise even at the strongest bin says nothing.
        peak = energy(y).sum(axis=0).max() / len(y) / (array.gain @ array.cell)
        rank = max(1, int((array.strength**2 * max(peak, 1 / array.gain.max()) > _SILENT).sum()))
        self.y, self.modes = np.ascontiguousarray(y[:, :rank]), array.modes[:rank]
        hann = np.hanning(y.shape[-1] + 2)[1:-1] * gate.valid[:, None]
        self._tapered = dft(gate.modes[:, :rank] * hann) * (scale / np.sqrt(np.mean(hann**2)))
        self.outer = array.outer[: rank * (rank + 1) // 2]
        self.diagonal = np.cumsum(np.arange(1, rank + 1)) - 1
        # The noise, as the spectrum (N, L) that would fill a beam equally.
        self.floor = self.noise / array.beam_gain[:, None]
        # How many independent samples each bin is worth.
        self.weight = len(y) * self.leakage.worth

    def fit(self, spectrum: NDArray) -> tuple[NDArray, NDArray]:
        """p = mean |aᴴR⁻¹y|² and q = aᴴR⁻¹a, each (N, L). The likelihood's gradient is p − q."""
        heard, q = self._solve(spectrum, self.y)
        return energy(heard) / len(heard), q

    def _solve(self, spectrum: NDArray, y: NDArray) -> tuple[NDArray, NDArray]:
        q, whitened = np.empty_like(spectrum), np.empty_like(y)
        for low in range(0, spectrum.shape[1], _BINS):
            bins = slice(low, low + _BINS)
            packed = self.outer @ spectrum[:, bins]
            packed[self.diagonal] += self.noise[bins]
            _invert(packed, len(self.modes))
            whitened[..., bins] = _multiply(packed, np.ascontiguousarray(y[..., bins]))
            packed[self.diagonal] /= 2  # the rest of the triangle stands for two entries
            q[:, bins] = 2 * (self.outer.T @ packed.conj()).real
        return apply(self.modes.conj().T, whitened), np.maximum(q, 1e-300)

    def periodogram(self, spectrum: NDArray) -> NDArray:
        """What each source's own periodogram seems to be, less noise, given a guess at all."""
        p, q = self.fit(spectrum)
        return (spectrum + self.floor) * p / q - self.floor

    def periodograms(self, spectrum: NDArray) -> tuple[NDArray, NDArray]:
        """The same, and one under a Hann taper, which has little leakage."""
        heard, q = self._solve(spectrum, np.concatenate([self.y, self._tapered]))
        scale = (spectrum + self.floor) / (q * len(self.y))
        plain, tapered = (scale * energy(each) for each in np.split(heard, 2))
        return plain - self.floor, tapered - self.floor

    def not_leaked(self, plain: NDArray, tapered: NDArray) -> NDArray:
        """The share of each bin that is the echo's own: what a taper takes away was leakage."""
        plain, kept = ndimage.uniform_filter1d(np.add([plain, tapered], self.floor), 3, mode="wrap")
        return (_BY_CHANCE * kept / plain.clip(_SILENT * self.floor)).clip(0, 1) ** 2

    @cached_property
    def beams(self) -> tuple[NDArray, NDArray]:
        """The periodogram of plain beams, less noise; and each one's response to each source."""
        weights = (self.modes / np.linalg.norm(self.modes, axis=0).clip(1e-300)).conj().T
        seen = energy(apply(weights, self.y)) / len(self.y) - self.noise
        return seen, abs(weights @ self.modes) ** 2

    def power_match(self, spectrum: NDArray, beams: float) -> NDArray:
        """The factor (N, 1) that gives the spectrum the power of plain beams, over this many."""
        seen, held = self.beams[0], self.beams[1] @ spectrum
        weight, pool = self.weight * held / (held + self.noise), self.array.near(beams)
        seen, held = (pool @ (weight * x).sum(axis=1, keepdims=True) for x in (seen, held))
        return (seen / (held + 1e-300)).clip(0)

    def coherence(self, power: NDArray) -> NDArray:
        """|a_nᴴR⁻¹a_m|² / (q_n q_m), (N, N), at a typical bin: how far two sources are confused."""
        a = self.modes
        q = abs(a.conj().T @ np.linalg.solve((a * power) @ a.conj().T + np.eye(len(a)), a))
        scale = 1 / np.maximum(q.diagonal(), 1e-150)
        return (1 - _APART) * q**2 * scale * scale[:, None] + _APART * np.eye(len(q))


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
