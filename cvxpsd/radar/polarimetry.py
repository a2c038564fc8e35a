"""ZDR, ΦDP and ρHV with their standard errors (Bringi and Chandrasekar 2001, chapter 6).

Each is a function of three weighted sums: of |H|², of |V|² and of V H*. The usual estimates weigh
all pulses alike, and the default method has better weights (parametric/polarimetry.py).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.model.moments import mean_and_width
from cvxpsd.radar.preprocessing.beamforming import beams_without_sidelobes, through
from cvxpsd.radar.preprocessing.gate import Gate
from cvxpsd.radar.spectra import DECIBELS


class Polarimetry(NamedTuple):
    """Each is (G, N), and NaN where either polarisation has no power above its noise."""

    zdr: NDArray  # dB
    phidp: NDArray  # degrees, the phase of V H*
    rhohv: NDArray
    zdr_error: NDArray
    phidp_error: NDArray
    rhohv_error: NDArray

    def with_errors_times(self, factor: NDArray) -> "Polarimetry":
        return self._replace(
            zdr_error=self.zdr_error * factor,
            phidp_error=self.phidp_error * factor,
            rhohv_error=self.rhohv_error * factor,
        )


class Delay(NamedTuple):
    """From an H to the V that is paired with it, where they are sent in turn.

    Attributes:
        pulses: how many of one polarisation are sent in a row. The next H is as many pairs later.
        steps: the time, in the steps of the pairs' own radar.
    """

    pulses: int
    steps: float


class Channel(NamedTuple):
    """One polarisation."""

    samples: NDArray  # (G, N, pulses), of each beam
    noise: NDArray  # (G, N), in each beam


class Echo(NamedTuple):
    """What the standard errors need to know of H."""

    snr: NDArray  # (G, N, bins), its spectrum over its noise
    mean: NDArray  # (G, N), in cycles a step
    samples: NDArray  # (G, 1), how many independent ones the bins stand for


class WeightedSums(NamedTuple):
    """Under one Hermitian matrix Q of weights.

    Attributes:
        products: (3, G, N), HᴴQH, VᴴQV and HᴴQV.
        trace: (G, N), of Q, which is what white noise of power one adds to the first two.
        by_bin: (G, N, bins), about the weight that Q gives to each frequency.
    """

    products: NDArray
    trace: NDArray
    by_bin: NDArray

    def times(self, factor: NDArray) -> "WeightedSums":
        return WeightedSums(
            self.products * factor, self.trace * factor, self.by_bin * factor[..., None]
        )

    def minus(self, other: "WeightedSums", times: NDArray | float = 1.0) -> "WeightedSums":
        return WeightedSums(
            self.products - times * other.products,
            self.trace - times * other.trace,
            self.by_bin - np.asarray(times)[..., None] * other.by_bin,
        )


def usual_polarimetry(
    gates: list[Gate], noises: list[NDArray], spectra: NDArray, delay: Delay | None
) -> Polarimetry:
    """Measure every source with all its pulses weighed alike, which needs no fit.

    Args:
        gates: G stacked gates, for H and for V.
        noises: (G,) for each, the noise variance of one element's sample.
        spectra: (G, N, bins), of H, for the standard errors.
        delay: of V, if it was sent after H.
    """
    h, v = channels_of(gates, noises)
    samples = gates[0].samples[:, None]
    pairs = (h.samples, h.samples), (v.samples, v.samples), (h.samples, v.samples)
    white = np.array([h.noise, v.noise, np.zeros_like(h.noise)])
    products = np.array([np.vecdot(*pair) for pair in pairs]) - samples * white
    sums = WeightedSums(products, np.full(h.noise.shape, samples), np.ones(spectra.shape))
    # H's spectrum may be of other beams, or lack power, so only its shape is taken.
    to_snr = products[0].real.clip(0) / (samples * h.noise * (spectra.mean(axis=2) + 1e-300))
    echo = Echo(spectra * to_snr[..., None], mean_and_width(spectra)[0], samples)
    return from_sums(gates[0], h, v, echo, sums, sums, delay)


def channels_of(gates: list[Gate], noises: list[NDArray]) -> list[Channel]:
    """Pass both polarisations through the beams that suit H."""
    floors = [
        noise + np.atleast_2d(channel.leakage).mean(axis=1)
        for channel, noise in zip(gates, noises, strict=True)
    ]
    if gates[0].array.steering.size == 1:
        beams = np.ones((len(floors[0]), 1, 1)) / gates[0].array.modes
    else:
        beams = beams_without_sidelobes(gates[0], floors[0])
    gain = np.vecdot(beams, beams).real
    return [
        Channel(through(beams, channel), gain * floor[:, None])
        for channel, floor in zip(gates, floors, strict=True)
    ]


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def from_sums(
    gates: Gate,
    h: Channel,
    v: Channel,
    echo: Echo,
    for_ratio: WeightedSums,
    for_correlation: WeightedSums,
    delay: Delay | None,
) -> Polarimetry:
    """From the sums, with no noise in them, that are for ZDR and ΦDP, and those for ρHV."""
    power_h, power_v, cross = for_ratio.products
    zdr = 10 * np.log10(power_h.real) - 10 * np.log10(power_v.real)
    phidp = np.angle(cross, deg=True)
    noise_ratio = v.noise * power_h.real / (h.noise * power_v.real)
    power_h, power_v, cross = for_correlation.products
    rhohv = (abs(cross) / np.sqrt(power_h.real) / np.sqrt(power_v.real)).clip(max=1)

    zdr_error, phidp_error, rhohv_error = _standard_errors(
        echo, noise_ratio, rhohv, for_ratio.by_bin, for_correlation.by_bin
    )
    if delay is not None:
        valid = gates.valid.reshape(len(gates.y), 1, -1)
        phidp, rhohv, fading = _sent_in_turn(h, v, valid, echo.mean, delay)
        rhohv_error = rhohv_error / fading
    values = [zdr, phidp, rhohv, zdr_error, phidp_error, rhohv_error]
    return Polarimetry(*np.where(np.isfinite(zdr), values, np.nan))


def measures(sums: WeightedSums) -> NDArray:
    """The log of H's power over V's, ΦDP in radians, and ρHV: (3, G, N)."""
    power_h, power_v, cross = sums.products
    rhohv = abs(cross) / np.sqrt(power_h.real) / np.sqrt(power_v.real)
    return np.array([np.log(power_h.real) - np.log(power_v.real), np.angle(cross), rhohv])


def variances_of(snr: NDArray, noise_ratio: NDArray, rho: NDArray) -> NDArray:
    """What one sample in each bin adds to the variances (3, G, N, bins) of the `measures`.

    Let H and V be scaled to the same signal power. At one frequency their powers are then h and v,
    noise included, and their covariance is c. For Gaussian samples,

        var |H|² = h²,    cov(|H|², |V|²) = c²,    cov(|H|², Re V H*) = h c,
        var Re V H* = (h v + c²) / 2,              var Im V H* = (h v − c²) / 2.

    Args:
        snr: (G, N, bins), H's spectrum over its noise.
        noise_ratio: (G, N, 1), H's signal-to-noise ratio over V's.
        rho: (G, N, 1), ρHV.
    """
    h = snr + 1
    v = snr + noise_ratio
    c = rho * snr
    of_rhohv = (h * v + c**2) / 2 - rho * c * (h + v) + rho**2 * (h**2 + v**2 + 2 * c**2) / 4
    return np.array([h**2 + v**2 - 2 * c**2, (h * v - c**2) / (2 * rho**2), of_rhohv])


def _standard_errors(
    echo: Echo, noise_ratio: NDArray, rhohv: NDArray, for_ratio: NDArray, for_correlation: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Those (G, N) of ZDR in dB, of ΦDP in degrees, and of ρHV, by the delta method.

    Args:
        noise_ratio: (G, N), H's signal-to-noise ratio over V's.
        rhohv: (G, N), as it was measured.
        for_ratio, for_correlation: (G, N, bins), the weights of the sums.
    """
    snr = echo.snr

    def error(by_bin: NDArray, weights: NDArray) -> NDArray:
        signal = np.mean(weights * snr, axis=2)
        return np.sqrt(np.mean(weights**2 * by_bin, axis=2) / signal**2 / echo.samples)

    of_zdr, of_phidp, of_rhohv = variances_of(snr, noise_ratio[..., None], rhohv[..., None])
    # A ρHV that is too high by chance would claim too small an error, so take one error off it.
    lower = (rhohv - error(of_rhohv, for_correlation)).clip(1e-9)
    of_rhohv = variances_of(snr, noise_ratio[..., None], lower[..., None])[-1]
    phidp = np.degrees(error(of_phidp, for_ratio)).clip(max=180)
    return DECIBELS * error(of_zdr, for_ratio), phidp, error(of_rhohv, for_correlation)


def _sent_in_turn(
    h: Channel, v: Channel, valid: NDArray, mean: NDArray, delay: Delay
) -> tuple[NDArray, NDArray, NDArray]:
    """ΦDP and ρHV where V is sent a while after H (Sachidananda and Zrnić 1989).

    From an H to the next V the phase turns by the Doppler shift plus ΦDP, and from that V to the
    next H by the shift minus ΦDP. Their difference gives ΦDP to within 180°. Both correlations also
    hold the echo's own fading, which the correlation of each channel with itself measures.

    Args:
        valid: (G, 1, pulses). The samples are zero elsewhere.
        mean: (G, N), the fitted frequency in cycles a step. It settles the 180°.

    Returns:
        ΦDP in degrees; ρHV; and the echo's correlation over the delay. Each is (G, N).
    """
    now = slice(None, -delay.pulses)
    later = slice(delay.pulses, None)
    pulses = valid.sum(axis=2)
    pairs = (valid[..., now] & valid[..., later]).sum(axis=2).clip(1)

    def lagged(first: Channel, second: Channel) -> NDArray:
        return np.vecdot(first.samples[..., now], second.samples[..., later]) / pairs

    h_to_v = np.vecdot(h.samples, v.samples) / pulses
    v_to_h = lagged(v, h)
    power_h = np.vecdot(h.samples, h.samples).real / pulses - h.noise
    power_v = np.vecdot(v.samples, v.samples).real / pulses - v.noise

    phidp = np.angle(h_to_v * v_to_h.conj()) / 2
    unexplained = np.angle(h_to_v) - phidp - 2 * np.pi * mean * delay.steps
    phidp = np.where(np.cos(unexplained) < 0, phidp + np.pi, phidp)

    # A Gaussian spectrum's log correlation goes as the square of the lag.
    over_two_delays = (abs(lagged(h, h)) / power_h + abs(lagged(v, v)) / power_v) / 2
    fading = over_two_delays.clip(max=1) ** 0.25
    rhohv = (abs(h_to_v) + abs(v_to_h)) / 2 / np.sqrt(power_h * power_v) / fading
    return np.degrees(phidp), rhohv.clip(max=1), fading
