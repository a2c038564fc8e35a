"""ZDR, ΦDP and ρHV, from H and V that were sent together.

Both have the spectrum that was fitted to H, so they share its covariance C, in units of the noise.
The usual estimates weigh every pulse alike, and then C's few strongest eigenvectors settle the
answer. Whitening makes more of the samples count (Torres and Zrnić 2003 do so in range). H and V
get the same beams and the same weights, so what they have in common cancels.

Where the noise is in doubt, the weights are made to sum to zero. White noise then drops out at any
level, as it does from the lag-one estimates (Melnikov and Zrnić 2007).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.model.moments import mean_and_width
from cvxpsd.radar.parametric.beams import Beams, through
from cvxpsd.radar.parametric.gaussian import (
    LOG_POWER,
    LOG_WIDTH,
    autocorrelation,
    moments,
    spectrum,
)
from cvxpsd.radar.parametric.likelihood import whitened_products
from cvxpsd.radar.parametric.posterior import Posterior
from cvxpsd.radar.preprocessing.beamforming import beams_without_sidelobes
from cvxpsd.radar.preprocessing.gate import Gate
from cvxpsd.radar.spectra import DECIBELS, MIN_NOISE


def standard_errors(
    snr: NDArray,
    noise_ratio: NDArray,
    rhohv: NDArray,
    for_ratio: NDArray,
    for_correlation: NDArray,
    samples: NDArray,
) -> tuple[NDArray, NDArray, NDArray]:
    """Those of ZDR in dB, of ΦDP in degrees, and of ρHV. Each is (G, N).

    Args:
        snr: (G, N, bins), H's spectrum over its noise.
        noise_ratio: (G, N), H's signal-to-noise ratio over V's.
        rhohv: (G, N), as it was measured.
        for_ratio: (G, N, bins), the weights of the sums that gave ZDR and ΦDP.
        for_correlation: the same for ρHV.
        samples: (G, 1), how many independent ones the bins stand for.
    """

    def variance(each_bin: NDArray, weights: NDArray) -> NDArray:
        return (
            np.mean(weights**2 * each_bin, axis=2) / np.mean(weights * snr, axis=2) ** 2 / samples
        )

    def error_of_rhohv(rho: NDArray) -> NDArray:
        c = rho * snr
        each_bin = (h * v + c**2) / 2 - rho * c * (h + v) + rho**2 * (h**2 + v**2 + 2 * c**2) / 4
        return np.sqrt(variance(each_bin, for_correlation))

    h, v, rho = snr + 1, snr + noise_ratio[..., None], rhohv[..., None]
    # A ρHV that is too high by chance would claim too small an error, so take one error off it.
    lower = (rho - error_of_rhohv(rho)[..., None]).clip(0)
    c = rho * snr
    zdr = DECIBELS * np.sqrt(variance(h**2 + v**2 - 2 * c**2, for_ratio))
    phidp = np.degrees(np.sqrt(variance((h * v - c**2) / 2, for_ratio)) / rhohv)
    return zdr, phidp.clip(max=180), error_of_rhohv(lower)


class Delay(NamedTuple):
    """From an H to the V that is paired with it.

    Attributes:
        pulses: how many of one polarisation are sent in a row. The next H is as many pairs later.
        steps: the time, in the steps of the pairs' own radar.
    """

    pulses: int
    steps: float


def phase_and_correlation(
    h: NDArray, v: NDArray, valid: NDArray, noises: NDArray, mean: NDArray, delay: Delay
) -> tuple[NDArray, NDArray, NDArray]:
    """Measure each source.

    Args:
        h, v: (G, N, pulses), which are zero where they are not `valid` (G, 1, pulses).
        noises: (2, G, N), the white power in each.
        mean: (G, N), the fitted frequency in cycles a step. It settles the 180°.
        delay: of V.

    Returns:
        ΦDP in degrees; ρHV; and the echo's correlation over the delay. Each is (G, N).
    """
    now, later = slice(None, -delay.pulses), slice(delay.pulses, None)
    pulses, pairs = valid.sum(axis=2), (valid[..., now] & valid[..., later]).sum(axis=2).clip(1)

    def product(first: NDArray, second: NDArray) -> NDArray:
        return np.vecdot(first[..., now], second[..., later]) / pairs

    h_to_v, v_to_h = np.vecdot(h, v) / pulses, product(v, h)
    power_h, power_v = np.array([np.vecdot(x, x).real / pulses for x in (h, v)]) - noises

    phidp = np.angle(h_to_v * v_to_h.conj()) / 2
    left_over = np.angle(h_to_v) - phidp - 2 * np.pi * mean * delay.steps
    phidp = np.where(np.cos(left_over) < 0, phidp + np.pi, phidp)

    # A Gaussian spectrum's log correlation goes as the square of the lag.
    over_two_delays = (abs(product(h, h)) / power_h + abs(product(v, v)) / power_v) / 2
    fading = over_two_delays.clip(max=1) ** 0.25
    rhohv = (abs(h_to_v) + abs(v_to_h)) / 2 / np.sqrt(power_h * power_v) / fading
    return np.degrees(phidp), rhohv.clip(max=1), fading


# About 1 − ρHV in rain. Past an SNR of one over this, it is not the noise that limits a sample.
_DECORRELATION = 0.01
# Peaks may differ in ZDR, and whitening would give a weak one as much say as a strong one. So the
# usual estimates are kept wherever a single peak has less than this weight.
_MIN_WEIGHT = 0.1
_QUIETEST_V = 0.1  # of what its signal-free directions hold, which is the least that can be noise


class Polarimetry(NamedTuple):
    """Each is (G, N), and NaN where either polarisation has no power above its noise."""

    zdr: NDArray  # dB
    phidp: NDArray  # degrees, the phase of V H*
    rhohv: NDArray
    zdr_error: NDArray
    phidp_error: NDArray
    rhohv_error: NDArray


class _Channel(NamedTuple):
    samples: NDArray  # (G, N, pulses), of each beam
    noise: NDArray  # (G, N), that is known


class _Echo(NamedTuple):
    snr: NDArray  # (G, N, bins), H's spectrum over its noise
    mean: NDArray  # (G, N), in cycles a step
    samples: NDArray  # (G, 1), how many independent ones the bins stand for


class _Covariance(NamedTuple):
    lags: NDArray  # (G, N, span)
    eigenvalues: NDArray  # (G, N, bins)


class _Sums(NamedTuple):
    """Under one Hermitian matrix Q of weights.

    Attributes:
        products: (3, G, N), HᴴQH, VᴴQV and HᴴQV.
        trace: (G, N), of Q, which is what white noise of power one adds to the first two.
        by_bin: (G, N, bins), about the weight that Q gives to each frequency.
    """

    products: NDArray
    trace: NDArray
    by_bin: NDArray

    def minus(self, other: "_Sums", times: NDArray | float = 1.0) -> "_Sums":
        by_bin = self.by_bin - np.asarray(times)[..., None] * other.by_bin
        return _Sums(
            self.products - times * other.products, self.trace - times * other.trace, by_bin
        )


def polarimetry(
    gates: list[Gate], noises: list[NDArray], posterior: Posterior, delay: Delay | None
) -> tuple[Polarimetry, NDArray]:
    """Measure every source.

    Args:
        gates: G stacked gates, for H and for V.
        noises: (G,) for each, the variance of one element's sample that is known to be noise.
        posterior: the peaks that were fitted to H.
        delay: of V, if it was sent after H.

    Returns:
        The measurements, and the white power (G, N) in each of V's beams.
    """
    h, v = _channels(gates, noises)
    beams, floor_over_noise = posterior.beams, posterior.floor_over_noise
    floor = h.noise * floor_over_noise
    one_peak, all_peaks = posterior.candidates[0].peaks.copy(), posterior.peaks.copy()
    for peaks in one_peak, all_peaks:  # into units of the floor
        peaks[..., LOG_POWER] += np.log(noises[0][:, None] / floor)[..., None]

    def under(covariance: _Covariance, share: float) -> _Sums:
        """The weights (I + share · C)⁻¹."""
        lags = share * covariance.lags
        lags[..., 0] += 1 + MIN_NOISE * lags[..., 0]
        products, diagonals = whitened_products(beams, h.samples, v.samples, lags)
        by_bin = 1 / (1 + share * covariance.eigenvalues)
        return _Sums(np.moveaxis(products, -1, 0), diagonals[..., 0].real, by_bin)

    of_one, of_all = _covariance(one_peak, beams), _covariance(all_peaks, beams)
    shares = 0, _DECORRELATION / np.sqrt(2), _DECORRELATION * np.sqrt(2), 1
    plain, most, some, least = (under(of_one, share) for share in shares)
    quiet = under(of_all, 1)
    doubt, white = 1 - 1 / floor_over_noise, np.array([floor, v.noise + floor - h.noise, 0 * floor])

    def of_signal(sums: _Sums) -> _Sums:
        """Take out the noise. What is in doubt is measured in the `quiet` directions."""
        sums = sums.minus(quiet, doubt * sums.trace / quiet.trace)
        return sums._replace(products=sums.products - sums.trace * white)

    # (I + aC)⁻¹ − (I + bC)⁻¹ weighs an eigenvalue e of C by e / ((1 + ae)(1 + be)).
    is_one_peak = posterior.weights[0] > _MIN_WEIGHT
    for_ratio, for_correlation = (
        _if_usable(of_signal(most.minus(less)), of_signal(plain), is_one_peak)
        for less in (least, some)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        v_over_h = for_ratio.products[1].real / for_ratio.products[0].real
        quiet_h, quiet_v = quiet.products[:2].real / quiet.trace
        fitted = np.fmax(quiet_v - v_over_h * (quiet_h - floor), _QUIETEST_V * quiet_v)
    floor_v = doubt * fitted + (1 - doubt) * white[1]
    channels = h._replace(noise=floor), v._replace(noise=floor_v)
    echo = _Echo(of_all.eigenvalues, moments(all_peaks).mean, beams.sample_count[:, None])
    return _measured(gates[0], channels, echo, for_ratio, for_correlation, delay), floor_v


def usual_polarimetry(
    gates: list[Gate], noises: list[NDArray], spectra: NDArray, delay: Delay | None
) -> Polarimetry:
    """Measure every source with all its pulses weighed alike, which needs no fit.

    The arguments are as for `polarimetry`. H's `spectra` (G, N, bins) give the standard errors.
    """
    h, v = _channels(gates, noises)
    samples = gates[0].samples[:, None]
    pairs = (h.samples, h.samples), (v.samples, v.samples), (h.samples, v.samples)
    white = np.array([h.noise, v.noise, 0 * h.noise])
    products = np.array([np.vecdot(*pair) for pair in pairs]) - samples * white
    alike = _Sums(products, np.full(h.noise.shape, samples), np.ones(spectra.shape))
    # H's spectrum may be of other beams, or lack power, so only its shape is taken.
    snr = products[0].real.clip(0) / (samples * h.noise * (spectra.mean(axis=2) + 1e-300))
    echo = _Echo(spectra * snr[..., None], mean_and_width(spectra)[0], samples)
    return _measured(gates[0], (h, v), echo, alike, alike, delay)


def _measured(
    gates: Gate,
    channels: tuple[_Channel, _Channel],
    echo: _Echo,
    for_ratio: _Sums,
    for_correlation: _Sums,
    delay: Delay | None,
) -> Polarimetry:
    """From the sums, with no noise in them, that are for ZDR and ΦDP, and those for ρHV."""
    h, v = channels
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        power_h, power_v, cross = for_ratio.products
        zdr = 10 * np.log10(power_h.real) - 10 * np.log10(power_v.real)
        phidp = np.angle(cross, deg=True)
        noise_ratio = v.noise * power_h.real / (h.noise * power_v.real)
        power_h, power_v, cross = for_correlation.products
        rhohv = (abs(cross) / np.sqrt(power_h.real) / np.sqrt(power_v.real)).clip(max=1)

        weights = for_ratio.by_bin, for_correlation.by_bin
        errors = standard_errors(echo.snr, noise_ratio, rhohv, *weights, echo.samples)
        if delay is not None:
            samples, floors = (h.samples, v.samples), np.array([h.noise, v.noise])
            phidp, rhohv, fading = phase_and_correlation(
                *samples, gates.valid.reshape(len(gates.y), 1, -1), floors, echo.mean, delay
            )
            errors = errors[0], errors[1], errors[2] / fading
    return Polarimetry(*np.where(np.isfinite(zdr), [zdr, phidp, rhohv, *errors], np.nan))


def _covariance(peaks: NDArray, beams: Beams) -> _Covariance:
    """A block's eigenvalues are taken to be the spectrum of even pulses that last as long."""
    stretched = peaks.copy()
    stretched[..., LOG_WIDTH] += np.log(beams.mean_interval)
    lags = autocorrelation(peaks, beams.span)
    return _Covariance(lags, spectrum(stretched, len(beams.blocks[0].times)))


def _channels(gates: list[Gate], noises: list[NDArray]) -> list[_Channel]:
    """Pass both polarisations through the beams that suit H."""
    levels = [
        noise + np.atleast_2d(each.leakage).mean(axis=1)
        for each, noise in zip(gates, noises, strict=True)
    ]
    if gates[0].array.steering.size == 1:
        beams = np.ones((len(levels[0]), 1, 1)) / gates[0].array.modes
    else:
        beams = beams_without_sidelobes(gates[0], levels[0])
    gain = np.vecdot(beams, beams).real
    return [
        _Channel(through(beams, each), gain * level[:, None])
        for each, level in zip(gates, levels, strict=True)
    ]


def _if_usable(weighted: _Sums, plain: _Sums, one_peak: NDArray) -> _Sums:
    """Choose for each source. The weights can leave too little of a weak echo."""
    usable = one_peak & (weighted.products[:2].real > 0).all(axis=0)
    return _Sums(
        np.where(usable, weighted.products, plain.products),
        np.where(usable, weighted.trace, plain.trace),
        np.where(usable[..., None], weighted.by_bin, plain.by_bin),
    )
