"""What the window, missing pulses and the clutter filter do to the expected periodogram."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft, linalg

from cvxpsd.array.gate import Gate
from cvxpsd.model.window import grid

_SHORT = 96  # pulses, up to which a product with a matrix is faster than Fourier transforms
_KEPT = 2**16  # pulses, up to which a Leakage is remembered
_MAIN_LOBE = 2.5  # bins


def _autocorrelation(x: NDArray) -> NDArray:
    """Σ_t x[t + l] x*[t] for l = 0 … L − 1, averaged over the first axis."""
    pulses = x.shape[-1]
    return fft.ifft((abs(fft.fft(x, 2 * pulses)) ** 2).mean(axis=0))[..., :pulses]


class Leakage:
    """Bin k's expected periodogram is Re Σ_l c_k[l] r[l], where r is the autocorrelation.

    It is divided by `noise`, the share of white noise that reaches the bin, so that white noise
    keeps its level. `worth` is how many independent samples a bin of one trial amounts to.
    """

    def __init__(self, taper: NDArray, clutter: NDArray | None) -> None:
        pulses = taper.shape[-1]
        both_signs = np.append(1.0, np.full(pulses - 1, 2.0))
        self.lags = _autocorrelation(taper).real / pulses
        self.shifted = (
            both_signs * self.lags * np.exp(-2j * np.pi * grid(pulses)[0] * np.arange(pulses))
        )
        self.noise = np.ones(pulses)
        self.near = np.arange(0)  # the bins that the clutter filter alters
        if clutter is not None:
            self.near = np.flatnonzero(abs(grid(pulses)) * pulses <= clutter.shape[-1] + 32)
            waves = np.exp(-2j * np.pi * np.outer(grid(pulses)[self.near], np.arange(pulses)))
            waves = waves * taper[:, None] / np.sqrt(pulses)
            waves -= waves @ clutter @ clutter.mT
            rows = both_signs * _autocorrelation(waves)
            self.noise[self.near] = np.maximum(rows[:, 0].real, 1e-9)
            self.rows = (rows / self.noise[self.near, None]).T
        # Which bins, by their distance from a bin, share much of its randomness.
        self.alike = (abs(fft.fft(taper**2)) ** 2).mean(axis=0) > 0.15 * pulses**2
        self.worth = self.noise / (taper**4).mean()
        self._dense = None
        if pulses <= _SHORT:
            self._dense = self.expected(np.eye(2 * pulses).view(complex))
        # The grid holds only half of the lags, and without the rest the kernel can dip below 0.
        kernel = fft.irfft(self.lags[: pulses // 2 + 1], pulses).clip(0)
        main = kernel * (abs(fft.fftfreq(pulses)) * pulses < _MAIN_LOBE)
        self._lobe, self._sidelobes = (_Blur(x / main.sum()) for x in (main, kernel - main))

    @staticmethod
    def of(gate: Gate) -> "Leakage":
        """Most gates share one."""
        if gate.clutter is None and gate.taper.size <= _KEPT:
            return _unfiltered(gate.taper.tobytes(), len(gate.taper))
        return Leakage(gate.taper[:, 0], gate.clutter)

    def expected(self, autocorrelation: NDArray) -> NDArray:
        """The periodogram (..., L) of lags 0 … L − 1."""
        if self._dense is not None:
            return np.ascontiguousarray(autocorrelation).view(float) @ self._dense
        out = fft.fft(autocorrelation * self.shifted).real
        if len(self.near):
            out[..., self.near] = (autocorrelation @ self.rows).real
        return out

    def undo(self, blurred: NDArray) -> NDArray:
        """Take the window's blur out of spectra. Each source keeps its power."""
        # What the sidelobes spread is subtracted; Richardson–Lucy steps then narrow the main lobe.
        near = blurred
        for _ in range(2):
            near = (blurred - self._sidelobes(near)).clip(0)
        sharp, least = near, 1e-9 * near.max(axis=-1, keepdims=True) + 1e-300
        for _ in range(3):
            sharp = sharp * self._lobe(near / np.maximum(self._lobe(sharp), least)).clip(0)
        return sharp * (blurred.sum(-1, keepdims=True) / (sharp.sum(-1, keepdims=True) + 1e-300))


@lru_cache(8)
def _unfiltered(taper: bytes, trials: int) -> Leakage:
    return Leakage(np.frombuffer(taper).reshape(trials, -1), None)


class _Blur:
    """Convolution round the band."""

    def __init__(self, kernel: NDArray) -> None:
        self.short = len(kernel) <= 2 * _SHORT
        self.factor = linalg.circulant(kernel).T if self.short else fft.rfft(kernel)

    def __call__(self, x: NDArray) -> NDArray:
        return x @ self.factor if self.short else fft.irfft(fft.rfft(x) * self.factor, x.shape[-1])
