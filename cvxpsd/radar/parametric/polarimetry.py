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

from cvxpsd.radar.parametric import gaussian
from cvxpsd.radar.parametric.beams import Beams
from cvxpsd.radar.parametric.likelihood import whitened_products
from cvxpsd.radar.parametric.posterior import Posterior
from cvxpsd.radar.polarimetry import Delay, Echo, Polarimetry, WeightedSums, channels_of, from_sums
from cvxpsd.radar.preprocessing.gate import Gate
from cvxpsd.radar.spectra import MIN_NOISE, rebinned

# About 1 − ρHV in rain. Past an SNR of one over this, it is not the noise that limits a sample.
_DECORRELATION = 0.01
# Peaks may differ in ZDR, and whitening would give a weak one as much say as a strong one. So the
# usual estimates are kept wherever a single peak has less than this weight.
_MIN_WEIGHT = 0.1
_MIN_V_NOISE = 0.1  # of what V's signal-free directions hold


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

    def weighted(b: float) -> WeightedSums:
        difference = without_noise(under_a.minus(sums(of_one_peak, b)))
        return _if_usable(difference, unweighted, is_one_peak)

    for_ratio = weighted(1)
    for_correlation = weighted(_DECORRELATION * np.sqrt(2))

    with np.errstate(divide="ignore", invalid="ignore"):
        v_over_h = for_ratio.products[1].real / for_ratio.products[0].real
        quiet_h, quiet_v = signal_free.products[:2].real / signal_free.trace
        fitted = np.fmax(quiet_v - v_over_h * (quiet_h - floor_h), _MIN_V_NOISE * quiet_v)
    floor_v = fitted_share * fitted + (1 - fitted_share) * white[1]
    h = h._replace(noise=floor_h)
    v = v._replace(noise=floor_v)
    echo = Echo(of_all_peaks.eigenvalues, mean, beams.sample_count[:, None])
    return from_sums(gates[0], h, v, echo, for_ratio, for_correlation, delay), floor_v


def _if_usable(weighted: WeightedSums, unweighted: WeightedSums, one_peak: NDArray) -> WeightedSums:
    """Choose for each source. The weights can leave too little of a weak echo."""
    usable = one_peak & (weighted.products[:2].real > 0).all(axis=0)
    return WeightedSums(
        np.where(usable, weighted.products, unweighted.products),
        np.where(usable, weighted.trace, unweighted.trace),
        np.where(usable[..., None], weighted.by_bin, unweighted.by_bin),
    )
