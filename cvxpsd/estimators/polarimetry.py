"""ZDR, ΦDP and ρHV, from H and V that were sent together.

Both have the spectrum that was fitted to H, so they share its covariance C, in units of the noise.
The usual estimates weigh every pulse alike, and then C's few strongest eigenvectors settle the
answer. Whitening makes more of the samples count (Torres and Zrnić 2003 do so in range). H and V
get the same beams and the same weights, so what they have in common cancels.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.array.beamforming import beams_without_sidelobes
from cvxpsd.array.gate import Gate
from cvxpsd.estimators.refined.posterior import Posterior
from cvxpsd.likelihood.blocks import Blocks, cut_into_blocks
from cvxpsd.likelihood.exact import whitened_products
from cvxpsd.likelihood.peaks import LOG_POWER, autocorrelation

# About 1 − ρHV in rain. Past an SNR of one over this, it is not the noise that limits a sample.
_DECORRELATION = 0.01
# Peaks may differ in ZDR, and whitening would give a weak one as much say as a strong one. So the
# usual estimates are kept wherever a single peak has less than this weight.
_LEAST_WEIGHT = 0.1


class Polarimetry(NamedTuple):
    """Each is (G, N), and NaN where either polarisation has no power above its noise."""

    zdr: NDArray  # dB
    phidp: NDArray  # degrees, the phase of V H*
    rhohv: NDArray


class _Channel(NamedTuple):
    samples: NDArray  # (G, N, pulses), of each beam
    noise: NDArray  # (G, N)


def polarimetry(gates: list[Gate], noises: list[NDArray], posterior: Posterior) -> Polarimetry:
    """Measure every source.

    Args:
        gates: G stacked gates, for H and for V.
        noises: (G,) for each, the variance of one element's sample.
        posterior: the peaks that were fitted to H.
    """
    h, v = _channels(gates, noises)
    blocks = cut_into_blocks(gates[0])
    span = max(int(each.times[-1]) for each in blocks) + 1
    lags = autocorrelation(posterior.candidates[0].peaks[:, :, 0], span)[..., LOG_POWER, :]
    echo = lags * (noises[0][:, None] / h.noise)[..., None]

    # (I + aC)⁻¹ − (I + bC)⁻¹ weighs an eigenvalue e of C by e / ((1 + ae)(1 + be)).
    plain, most, some, all_of_it = (
        _covariance(blocks, h, v, share * echo)
        for share in (0, _DECORRELATION / np.sqrt(2), _DECORRELATION * np.sqrt(2), 1)
    )
    one_peak = posterior.weights[0] > _LEAST_WEIGHT
    power_h, power_v, cross = _if_usable(most - all_of_it, plain, one_peak)
    with np.errstate(divide="ignore", invalid="ignore"):
        zdr = 10 * np.log10(power_h.real) - 10 * np.log10(power_v.real)
        phidp = np.angle(cross, deg=True)
        power_h, power_v, cross = _if_usable(most - some, plain, one_peak)
        rhohv = (abs(cross) / np.sqrt(power_h.real) / np.sqrt(power_v.real)).clip(max=1)
    return Polarimetry(*np.where(np.isfinite(zdr), [zdr, phidp, rhohv], np.nan))


def _channels(gates: list[Gate], noises: list[NDArray]) -> list[_Channel]:
    """Pass both polarisations through the beams that suit H."""
    levels = [
        noise + np.atleast_2d(each.spill).mean(axis=1)
        for each, noise in zip(gates, noises, strict=True)
    ]
    if gates[0].array.steering.size == 1:
        beams = np.ones((len(levels[0]), 1, 1)) / gates[0].array.modes
    else:
        beams = np.array([beams_without_sidelobes(gates[0][i], x) for i, x in enumerate(levels[0])])
    gain = np.vecdot(beams, beams).real
    return [
        _Channel(
            (beams[:, None] @ each.modes).swapaxes(1, 2).reshape(*gain.shape, -1),
            gain * level[:, None],
        )
        for each, level in zip(gates, levels, strict=True)
    ]


def _covariance(blocks: list[Blocks], h: _Channel, v: _Channel, lags: NDArray) -> NDArray:
    """The powers of H and V less their noise, and V H*, under the weights (I + C)⁻¹: (3, G, N).

    C is the covariance that has these lags (G, N, span).
    """
    with_noise = lags.copy()
    with_noise[..., 0] += 1
    products, diagonals = whitened_products(blocks, h.samples, v.samples, with_noise)
    noise = np.array([h.noise, v.noise, np.zeros_like(h.noise)])
    return np.moveaxis(products, -1, 0) - diagonals[..., 0].real * noise


def _if_usable(weighted: NDArray, plain: NDArray, one_peak: NDArray) -> NDArray:
    """Choose between two `_covariance`s. The weights can leave too little of a weak echo."""
    positive = (weighted[:2].real > 0).all(axis=0)
    return np.where(one_peak & positive, weighted, plain)
