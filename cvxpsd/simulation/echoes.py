"""Echoes with Gaussian Doppler spectra, and scenes to make them from. Units are per step."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from cvxpsd.radar.spectra import gaussian_bins

SCENES = ("storm", "two-winds", "noise")


class Humps(NamedTuple):
    """Each source's spectrum is a sum of aliased Gaussians. Each field is (humps, N)."""

    power: NDArray
    mean: NDArray
    width: NDArray

    def spectrum(self, pulses: int) -> NDArray:
        return sum(p[:, None] * gaussian_bins(m, w, pulses) for p, m, w in zip(*self, strict=True))  # type: ignore[return-value]


def white(rng: np.random.Generator, *shape: int) -> NDArray:
    """Circular Gaussian noise of variance one."""
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def echoes(humps: Humps, pulses: int, rng: np.random.Generator) -> NDArray:
    """(N, pulses), with autocorrelation Σ power · exp(−2π² width² l² + 2πi mean l) at lag l."""
    out = np.zeros((humps.power.shape[1], pulses), complex)
    for power, mean, width in zip(*humps, strict=True):
        steady = width * pulses < 1e-3
        # A periodic record, longer than the one wanted by a lag at which the echo is forgotten.
        size = fft.next_fast_len(pulses + int(1 / np.min(width[~steady], initial=1)))
        shape = fft.ifftshift(gaussian_bins(0 * mean, width, size), axes=-1)
        shape[steady] = size * (np.arange(size) == 0)
        slow = fft.ifft(np.sqrt(shape) * white(rng, *shape.shape), norm="ortho")[:, :pulses]
        out += (
            np.sqrt(power)[:, None] * slow * np.exp(2j * np.pi * np.outer(mean, np.arange(pulses)))
        )
    return out


def echoes_at(humps: Humps, times: NDArray, rng: np.random.Generator) -> NDArray:
    """(N, J·L), at these times (J, L) in steps. Each segment is independent of the others."""
    return np.hstack([echoes(humps, at[-1] + 1, rng)[:, at] for at in times])


def vertical(h: NDArray, other: NDArray, zdr: NDArray, phidp: NDArray, rhohv: NDArray) -> NDArray:
    """V's echoes (N, pulses), from H's and from `other` ones that are like them but independent."""
    size = 10 ** (-zdr / 20) * np.exp(1j * np.deg2rad(phidp))
    return size[:, None] * (rhohv[:, None] * h + np.sqrt(1 - rhohv**2)[:, None] * other)


def rain(power: NDArray, place: float | None) -> NDArray:
    """ZDR, ΦDP and ρHV (3, N) for a scene: drops grow with the power, and ΦDP with the range."""
    db = 10 * np.log10(power.clip(1))
    return np.array([0.2 + db / 16, 20 + 60 * (place or 0) ** 2 + 0 * db, 0.995 - db / 2500])


def scene(
    name: str,
    sources: int,
    rng: np.random.Generator,
    place: float | None = None,
    azimuth: float | None = None,
) -> Humps:
    """A synthetic stand-in for the paper's storm, whose power and velocity are unpublished.

    Rain is strongest at mid sector, with a bright band above it and 1.5 dB of texture. The mean
    follows a sine, and widths are uniform over 1–3 m/s on the paper's radar, as in the paper.
    `place`, from 0 to 1, is how far out the gate is in a volume; the storm fills its middle.
    With an `azimuth` in degrees, it lies to the north-east, in a wind that veers with range.
    """
    up = np.linspace(0, 1, sources) if sources > 1 else np.array([0.3])
    db = 15 + 19 * np.exp(-(((up - 0.42) / 0.25) ** 2)) + 8 * np.exp(-(((up - 0.74) / 0.05) ** 2))
    power = 10 ** ((db + rng.normal(0, 1.5, sources)) / 10) * (name != "noise")
    mean = 0.36 * np.sin(2 * np.pi * (1.05 * up + 0.3 * (place or 0)) - 0.4)
    width = rng.uniform(0.025, 0.075, sources)
    if place is not None:
        outwards = ((place - 0.55) / 0.36) ** 2 + (up * place / 0.62) ** 4
        power *= np.where(outwards < 1, 10 ** (-3 * outwards), 0)
    if azimuth is not None:
        power *= 10 ** (-1.5 * (1 - np.cos(np.deg2rad(azimuth - 45))))
        mean = (0.42 - 0.2 * up) * np.cos(np.deg2rad(azimuth - 240) - (place or 0))
    if name != "two-winds":
        return Humps(power[None], mean[None], width[None])
    return Humps(
        np.array([power, power / 2]), np.array([mean, mean + 0.33]), np.array([width / 1.5, width])
    )
