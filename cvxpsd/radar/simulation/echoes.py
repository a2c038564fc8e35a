"""Echoes whose Doppler spectra are sums of Gaussians. Units are per step."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from cvxpsd.model.moments import wrap
from cvxpsd.model.window import grid
from cvxpsd.radar.spectra import NARROWEST_BINS


def gaussian_bins(mean: NDArray, width: NDArray, pulses: int) -> NDArray:
    """Aliased Gaussians (N, L) on the grid, each with a mean of one.

    A line too narrow for the grid is widened so that it keeps its power and its mean. The truth
    shares no code with the estimator's own Gaussian, so that each is a check on the other.
    """
    width = np.maximum(width, NARROWEST_BINS / pulses)[:, None]
    offset = wrap(grid(pulses) - mean[:, None])
    folds = int(6 * width.max(initial=0) + 0.5)
    shape = np.zeros_like(offset)
    for fold in range(-folds, folds + 1):
        shape += np.exp(-np.minimum(((offset + fold) / width) ** 2 / 2, 200))
    return shape / shape.mean(axis=1, keepdims=True)


class Peaks(NamedTuple):
    """Each source's spectrum is a sum of aliased Gaussians. Each field is (peaks, N)."""

    power: NDArray
    mean: NDArray
    width: NDArray

    def spectrum(self, pulses: int) -> NDArray:
        total = np.zeros((self.power.shape[1], pulses))
        for power, mean, width in zip(*self, strict=True):
            total += power[:, None] * gaussian_bins(mean, width, pulses)
        return total


def white(rng: np.random.Generator, *shape: int) -> NDArray:
    """Circular Gaussian noise of variance one."""
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def echoes(peaks: Peaks, pulses: int, rng: np.random.Generator) -> NDArray:
    """(N, pulses), with autocorrelation Σ power · exp(−2π² width² l² + 2πi mean l) at lag l."""
    out = np.zeros((peaks.power.shape[1], pulses), complex)
    for power, mean, width in zip(*peaks, strict=True):
        steady = width * pulses < 1e-3
        # A periodic record, longer than the one wanted by a lag at which the echo is forgotten.
        size = fft.next_fast_len(pulses + int(1 / np.min(width[~steady], initial=1)))
        shape = fft.ifftshift(gaussian_bins(0 * mean, width, size), axes=-1)
        shape[steady] = np.where(np.arange(size) == 0, size, 0)
        baseband = fft.ifft(np.sqrt(shape) * white(rng, *shape.shape), norm="ortho")[:, :pulses]
        carrier = np.exp(2j * np.pi * np.outer(mean, np.arange(pulses)))
        out += np.sqrt(power)[:, None] * baseband * carrier
    return out


def echoes_at(peaks: Peaks, times: NDArray, rng: np.random.Generator) -> NDArray:
    """(N, J·L), at these times (J, L) in steps. Each segment is independent of the others."""
    return np.hstack([echoes(peaks, at[-1] + 1, rng)[:, at] for at in times])


def vertical(h: NDArray, other: NDArray, zdr: NDArray, phidp: NDArray, rhohv: NDArray) -> NDArray:
    """V's echoes (N, pulses), from H's and from `other` ones that are like them but independent."""
    size = 10 ** (-zdr / 20) * np.exp(1j * np.deg2rad(phidp))
    return size[:, None] * (rhohv[:, None] * h + np.sqrt(1 - rhohv**2)[:, None] * other)
