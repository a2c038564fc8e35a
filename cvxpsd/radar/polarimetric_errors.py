"""Standard errors of ZDR, ΦDP and ρHV, by the delta method (Bringi and Chandrasekar 2001, ch. 6).

Each estimate is a function of three weighted sums over independent frequencies: of |H|², |V|² and
V H*. Let H and V be scaled to the same signal power. At one frequency their powers are then h and
v, noise included, and their covariance is c. For Gaussian samples,

    var |H|² = h²,    cov(|H|², |V|²) = c²,    cov(|H|², Re V H*) = h c,
    var Re V H* = (h v + c²) / 2,              var Im V H* = (h v − c²) / 2.
"""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.spectra import DECIBELS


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
