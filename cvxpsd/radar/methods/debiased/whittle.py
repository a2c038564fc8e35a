"""The Whittle likelihood, in which bin k has covariance R = A diag(S[:, k]) Aᴴ + noise · I.

Bins are taken to be independent (Whittle 1953). That gives a gradient for every bin, which suits
`debiased`, whose spectra have no parameters.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from cvxpsd.model.mixing import apply, energy
from cvxpsd.model.window import dft, grid
from cvxpsd.radar.methods.debiased.sectors import Sectors
from cvxpsd.radar.preprocessing.gate import Gate

_SILENT = 0.03  # of the noise: a bin below this is taken to hold that much
_BY_CHANCE = 1.5  # a taper may lower a bin by this much with no leakage in it
_RIGHT_POWER = 10**0.1  # a power within 1 dB is right
_SIGMAS = 4.0  # standard deviations of the noise's own power
_FILTER_BINS = 32  # bins past its order, beyond which the clutter filter changes next to nothing


def _noise_passed(gate: Gate) -> NDArray:
    """The share (L,) of white noise that the clutter filter leaves in each bin."""
    pulses = gate.y.shape[-1]
    passed = np.ones(pulses)
    if gate.clutter_order:
        near = abs(grid(pulses)) * pulses <= gate.clutter_order + _FILTER_BINS
        waves = np.exp(-2j * np.pi * np.outer(grid(pulses)[near], np.arange(pulses))) * gate.taper
        waves -= waves @ gate.clutter @ gate.clutter.mT
        passed[near] = np.mean(abs(waves) ** 2, axis=(0, 2)).clip(1e-9)
    return passed


class Whittle:
    """Spectra here are in units of the noise. The gate's leakage adds to the noise."""

    def __init__(self, gate: Gate, noise: float) -> None:
        array = gate.array
        self.array = array
        passed = _noise_passed(gate)
        self.noise = np.broadcast_to(1 + gate.leakage / noise, gate.y.shape[-1])
        self.gate = gate
        self.sectors = Sectors.of(array)
        self.scale = 1 / np.sqrt(noise * passed)
        self.y = dft(gate.modes * gate.taper) * self.scale
        self.modes = array.modes
        self._split = self.sectors.split(self.y)
        # The noise, as the spectrum (N, L) that would fill a beam equally.
        self.floor = self.noise / array.beam_gain[:, None]
        # How many independent samples each bin is worth.
        self.weight = len(self.y) * passed / np.mean(gate.taper**4)

    def fit(self, spectrum: NDArray) -> tuple[NDArray, NDArray]:
        """p = mean |aᴴR⁻¹y|² and q = aᴴR⁻¹a, each (N, L). The likelihood's gradient is p − q."""
        received, q = self.sectors.solve(spectrum, self.noise, self._split)
        return received.sum(axis=0) / len(self.y), q

    def periodogram(self, spectrum: NDArray) -> NDArray:
        """What each source's own periodogram seems to be, less noise, given a guess at all."""
        p, q = self.fit(spectrum)
        return (spectrum + self.floor) * p / q - self.floor

    def periodograms(self, spectrum: NDArray) -> tuple[NDArray, NDArray]:
        """The same, and one under a Hann taper, which has little leakage."""
        hann = np.hanning(self.y.shape[-1] + 2)[1:-1] * self.gate.valid[:, None]
        y = dft(self.gate.modes * hann) * (self.scale / np.sqrt(np.mean(hann**2)))
        both = np.concatenate([self._split, self.sectors.split(y)], axis=1)
        received, q = self.sectors.solve(spectrum, self.noise, both)
        scale = (spectrum + self.floor) / (q * len(self.y))
        plain, tapered = scale * received.reshape(2, -1, *q.shape).sum(axis=1)
        return plain - self.floor, tapered - self.floor

    def not_leaked(self, plain: NDArray, tapered: NDArray) -> NDArray:
        """The share of each bin that is the echo's own: what a taper takes away was leakage."""
        plain, kept = ndimage.uniform_filter1d(np.add([plain, tapered], self.floor), 3, mode="wrap")
        return (_BY_CHANCE * kept / plain.clip(_SILENT * self.floor)).clip(0, 1) ** 2

    @cached_property
    def beams(self) -> tuple[NDArray, NDArray]:
        """The periodogram of plain beams, less noise; and each one's response to each source."""
        received = energy(apply(self.modes.conj().T, self.y)) / len(self.y)
        return received / self.array.gain[:, None].clip(1e-300) - self.noise, self.array.overlap

    def power_match(self, spectrum: NDArray, beams: float) -> NDArray:
        """The factor (N, 1) that gives the spectrum the power of plain beams, over this many."""
        observed = self.beams[0]
        predicted = self.beams[1] @ spectrum
        weight = self.weight * predicted / (predicted + self.noise)
        pool = self.array.near(beams)
        observed = pool @ (weight * observed).sum(axis=1, keepdims=True)
        predicted = pool @ (weight * predicted).sum(axis=1, keepdims=True)
        return (observed / (predicted + 1e-300)).clip(0)

    def power_mismatch(self, spectrum: NDArray) -> float:
        """The share by which its total power is not that of plain beams, if it surely is not."""
        weight = self.weight * self.array.cell[:, None]
        observed = np.sum(weight * self.beams[0])
        predicted = np.sum(weight * (self.beams[1] @ spectrum))
        low, high = sorted([max(observed, 0), predicted])
        by_chance = _SIGMAS * np.sqrt(np.sum(weight * self.noise**2))
        return float(1 - low / high) if high > _RIGHT_POWER * low + by_chance else 0.0
