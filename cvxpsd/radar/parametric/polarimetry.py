"""Better weights for ZDR, ΦDP and ρHV, from the spectrum that was fitted to H.

H and V share its covariance C, in units of the noise. The usual estimates weigh every pulse alike,
and then C's few strongest eigenvectors settle the answer. Whitening makes more of the samples count
(Torres and Zrnić 2003 do so in range). H and V get the same beams and the same weights, so what
they have in common cancels.

Where the noise is in doubt, the weights are made to sum to zero. White noise then drops out at any
level, as it does from the lag-one estimates (Melnikov and Zrnić 2007).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from cvxpsd.model.moments import wrap
from cvxpsd.radar.parametric import gaussian
from cvxpsd.radar.parametric.beams import Beams
from cvxpsd.radar.parametric.likelihood import whitened_products
from cvxpsd.radar.parametric.posterior import Posterior
from cvxpsd.radar.polarimetry import (
    Delay,
    Echo,
    Polarimetry,
    WeightedSums,
    channels_of,
    from_sums,
    measures,
    variances_of,
)
from cvxpsd.radar.preprocessing.gate import Gate
from cvxpsd.radar.spectra import MIN_NOISE, rebinned

# About 1 − ρHV in rain. Past an SNR of one over this, it is not the noise that limits a sample.
_DECORRELATION = 0.01
# Peaks may differ in ZDR, and whitening would give a weak one as much say as a strong one. So the
# usual estimates are kept wherever a single peak has less than this weight.
_MIN_WEIGHT = 0.1
_MIN_V_NOISE = 0.1  # of what V's signal-free directions hold
# The χ² of the difference in ZDR, at which H and V are as likely to differ in shape as not.
_EVEN_ODDS = 3.0
_EXCUSED = 0.0, 4.0, 4.0  # of that in ZDR, ΦDP and ρHV. The last two differ less often
_SOFTNESS = 1.0  # the χ² over which those odds change by a factor of e
_POOLED_BEAMS = 2.5
_MAX_CHI_SQUARED = 15.0  # so that one source does not speak for all its neighbours
_MAX_RHOHV = 0.995  # that a test of their shapes relies on


class _Covariance(NamedTuple):
    lags: NDArray  # (G, N, span)
    eigenvalues: NDArray  # (G, N, bins)

    @classmethod
    def of(cls, peaks: NDArray, beams: Beams) -> "_Covariance":
        """A block's eigenvalues are taken to be the spectrum of even pulses that last as long."""
        stretched = gaussian.scaled(peaks, width=beams.mean_interval)
        eigenvalues = gaussian.spectrum(stretched, len(beams.blocks[0].times))
        return cls(gaussian.autocorrelation(peaks, beams.span), eigenvalues)


def whitened_polarimetry(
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
    h, v = channels_of(gates, noises)
    beams = posterior.beams
    floor_h = h.noise * posterior.floor_over_noise
    over_floor = (noises[0][:, None] / floor_h)[..., None]
    all_peaks = gaussian.scaled(posterior.peaks, power=over_floor)
    of_all_peaks = _Covariance.of(all_peaks, beams)
    mean = gaussian.moments(all_peaks).mean
    if posterior.replacement:
        where = posterior.replacement.where
        bins = of_all_peaks.eigenvalues.shape[2]
        of_all_peaks.lags[where] = posterior.replacement.lags * over_floor[where]
        of_all_peaks.eigenvalues[where] = (
            rebinned(posterior.replacement.spectrum, bins) * over_floor[where]
        )
        mean[where] = posterior.replacement.moments[:, gaussian.MEAN]
    one_peak = gaussian.scaled(posterior.candidates[0].peaks, power=over_floor)
    of_one_peak = _Covariance.of(one_peak, beams)

    def sums(covariance: _Covariance, a: float) -> WeightedSums:
        """Under the weights (I + aC)⁻¹."""
        lags = a * covariance.lags
        lags[..., 0] += 1 + MIN_NOISE * lags[..., 0]
        products, diagonals = whitened_products(beams, h.samples, v.samples, lags)
        by_bin = 1 / (1 + a * covariance.eigenvalues)
        return WeightedSums(np.moveaxis(products, -1, 0), diagonals[..., 0].real, by_bin)

    signal_free = sums(of_all_peaks, 1)
    fitted_share = 1 - 1 / posterior.floor_over_noise  # of the floor
    white = np.array([floor_h, v.noise + floor_h - h.noise, np.zeros_like(floor_h)])

    def without_noise(noisy: WeightedSums) -> WeightedSums:
        """The part of the noise that was fitted is measured in the signal-free directions."""
        noisy = noisy.minus(signal_free, fitted_share * noisy.trace / signal_free.trace)
        return noisy._replace(products=noisy.products - noisy.trace * white)

    # (I + aC)⁻¹ − (I + bC)⁻¹ weighs an eigenvalue e of C by e / ((1 + ae)(1 + be)).
    unweighted = without_noise(sums(of_one_peak, 0))
    under_a = sums(of_one_peak, _DECORRELATION / np.sqrt(2))
    is_one_peak = (posterior.weights[0] > _MIN_WEIGHT) & ~posterior.is_replaced

    snr = of_all_peaks.eigenvalues
    samples = beams.sample_count[:, None]
    by_ratio, by_correlation = (
        without_noise(under_a.minus(sums(of_one_peak, b))) for b in (1, _DECORRELATION * np.sqrt(2))
    )

    def blended(weighted: WeightedSums) -> WeightedSums:
        chi_squared = _disagreement(weighted, unweighted, by_ratio, snr, samples)
        trust = _trust(chi_squared, gates[0].array.position)
        return _blended(weighted, unweighted, is_one_peak * trust)

    for_ratio = blended(by_ratio)
    for_correlation = blended(by_correlation)

    with np.errstate(divide="ignore", invalid="ignore"):
        v_over_h = for_ratio.products[1].real / for_ratio.products[0].real
        quiet_h, quiet_v = signal_free.products[:2].real / signal_free.trace
        fitted = np.fmax(quiet_v - v_over_h * (quiet_h - floor_h), _MIN_V_NOISE * quiet_v)
    floor_v = fitted_share * fitted + (1 - fitted_share) * white[1]
    h = h._replace(noise=floor_h)
    v = v._replace(noise=floor_v)
    echo = Echo(snr, mean, samples)
    return from_sums(gates[0], h, v, echo, for_ratio, for_correlation, delay), floor_v


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def _disagreement(
    weighted: WeightedSums,
    usual: WeightedSums,
    whitened: WeightedSums,
    snr: NDArray,
    samples: NDArray,
) -> NDArray:
    """The χ² (G, N) against the hypothesis that H and V have one shape.

    If they have, any weights measure the same ZDR, ΦDP and ρHV, and two sets of them differ only by
    chance (Hausman 1978). In rain mixed with hail, or beside some clutter, they differ more.

    Args:
        weighted, usual: the sums that are compared.
        whitened: those that give the correlation of H and V at one frequency.
        snr: (G, N, bins), H's spectrum over its noise.
        samples: (G, 1), how many independent ones the bins stand for.
    """
    shares = [
        each.by_bin / np.mean(each.by_bin * snr, axis=2, keepdims=True)
        for each in (weighted, usual)
    ]
    own, other, at_one_frequency = (measures(each) for each in (weighted, usual, whitened))
    power_h, power_v, _ = whitened.products.real
    variances = variances_of(
        snr, (power_h / power_v)[..., None], at_one_frequency[2][..., None].clip(max=_MAX_RHOHV)
    )
    differences = own - other
    differences[1] = wrap(differences[1] / (2 * np.pi)) * (2 * np.pi)
    by_chance = np.mean((shares[0] - shares[1]) ** 2 * variances, axis=-1) / samples
    return (differences**2 / by_chance - np.array(_EXCUSED)[:, None, None]).max(axis=0)


def _trust(chi_squared: NDArray, position: NDArray) -> NDArray:
    """The weight (G, N) of that hypothesis. An array's neighbouring sources pool their evidence."""
    is_known = np.isfinite(chi_squared)
    is_near = abs(position - position[:, None]) < _POOLED_BEAMS
    total = np.where(is_known, chi_squared.clip(max=_MAX_CHI_SQUARED), 0) @ is_near
    pooled = total / (is_known.astype(float) @ is_near).clip(1)
    return is_known * special.expit((_EVEN_ODDS - pooled) / _SOFTNESS)


def _blended(weighted: WeightedSums, usual: WeightedSums, trust: NDArray) -> WeightedSums:
    """With this share (G, N) of H's power from the first, unless that leaves no echo."""
    is_usable = (weighted.products[:2].real > 0).all(axis=0)
    scale = usual.products[0].real.clip(0) / np.where(is_usable, weighted.products[0].real, np.inf)
    trust = trust * is_usable
    return usual.times(1 - trust).minus(weighted, -trust * scale)
