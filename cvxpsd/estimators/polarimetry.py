"""ZDR, ΦDP and ρHV, from H and V that were sent together.

The usual estimates weigh every pulse alike. But an echo's pulses are alike too, so its few
strongest eigenvectors settle the answer. Weighing those less makes more of the samples count. H and
V get the same beams and the same weights, so what they have in common cancels.
"""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.array.gate import Gate
from cvxpsd.array.separation import Series, separate
from cvxpsd.likelihood.dwell import Dwell
from cvxpsd.likelihood.echo import fit_echo, fits

# About 1 − ρHV in rain. Past an SNR of one over this, it is not the noise that limits a sample.
_UNLIKE = 0.02


def polarimetry(gates: list[Gate], noises: list[NDArray]) -> NDArray:
    """ZDR (dB), ΦDP (degrees, the phase of V H*) and ρHV of every source: (3, G, N)."""
    h, v = separate(gates, noises)
    usual = _covariance(h.x, v.x, gates[0].samples, h.noise, v.noise)
    both = np.array([usual, usual])
    if (heard := usual[0].real > 0).any():
        strong = (Series(each.x[heard], each.noise[heard]) for each in (h, v))
        both[..., heard] = _weighed(gates[0], usual[:, heard], *strong)
    # The weights can leave too little of a weak echo.
    (power_h, power_v, cross), sharp = np.where(
        both[:, :2].real.min(axis=1, keepdims=True) > 0, both, usual
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        zdr = 10 * np.log10(power_h.real) - 10 * np.log10(power_v.real)
        rhohv = (abs(sharp[2]) / np.sqrt(sharp[0].real) / np.sqrt(sharp[1].real)).clip(max=1)
    found = np.array([zdr, np.angle(cross, deg=True), rhohv])
    return np.where(np.isfinite(zdr), found, np.nan).reshape(3, len(noises[0]), -1)


def _covariance(h: NDArray, v: NDArray, count: NDArray | int, *noises: NDArray) -> NDArray:
    """Σ |h|² and Σ |v|², less `count` times their noise, and Σ v h*: (3, S)."""
    pairs = (h, h, noises[0]), (v, v, noises[1]), (h, v, 0)
    return np.array([np.vecdot(a, b).sum(axis=1) - count * noise for a, b, noise in pairs])


def _weighed(gate: Gate, usual: NDArray, h: Series, v: Series) -> NDArray:
    """(2, 3, S): under weights that suit ZDR and ΦDP, and ρHV; `usual` if no Gaussian fits."""
    dwells = Dwell.of(gate, h.x), Dwell.of(gate, v.x)
    if dwells[0] is None or dwells[1] is None or dwells[0].samples < gate.samples * 0.9:
        return usual
    echo, sums = fit_echo(dwells[0], h.noise), np.zeros((2, *usual.shape), complex)
    width, snr, mean = echo.peak[:, 0].astype(int), np.exp(echo.peak[:, 1]), echo.peak[:, 2]
    for first, second in zip(*(each.parts(width, mean) for each in dwells if each), strict=True):
        at = first.rows
        e = snr[at, None] * first.values + 1e-9
        for i, weights in enumerate((e / (1 + e), e / (1 + _UNLIKE * e)) / (1 + _UNLIKE * e)):
            (x, basis), y = first.weighed(weights), second.weighed(weights)[0]
            count = x.shape[1] * np.vecdot(1 - (abs(basis) ** 2).sum(axis=1), weights)
            sums[i][:, at] += _covariance(x, y, count, h.noise[at], v.noise[at])
    return np.where(fits(dwells[0], echo), sums, usual)
