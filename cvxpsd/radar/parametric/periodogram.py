"""A spectrum that assumes no shape, for the beams whose peaks the samples reject.

A taper stops a strong echo's leakage by wasting the ends of the dwell. Whitening stops it and
wastes nothing. Let R be the covariance of a rough spectrum S, z = R⁻¹x, and a a tone. Then

    I = S |aᴴz|² / aᴴR⁻¹a

is a periodogram with no leakage, under any holes, clutter filter or uneven pulses. Smoothed, it is
the next S, much as in the iterative adaptive approach (Yardibi et al. 2010).

Spectra here are (beams, points), with zero frequency in the middle of a grid finer than the dwell.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from cvxpsd.radar.parametric.beams import Beams
from cvxpsd.radar.parametric.likelihood import whiten_beams
from cvxpsd.radar.spectra import MIN_NOISE, blur
from cvxpsd.radar.support import haar_fisz

_POINTS_IN_A_BIN = 2
_PASSES = 3
_UNEVEN_PASSES = 8  # in which each echo's aliases fade
_PILOT_WIDTH = 2.0  # points, of the Gaussian that smooths each pass for the next
_PILOT_FLOOR = 0.1  # of the first pilot's power, which is spread evenly so that no echo is missed
_IN_A_NOTCH = 0.02  # of what a sample tells: where they tell less, the pilot stays
_BAND_WIDTH = 6.0  # points, of the Gaussian under which the power is made that of the samples
_MAX_CORRECTION = 1.4  # of that power. More is the leakage of a stronger band


class Periodogram(NamedTuple):
    """Each is (beams, points), with the noise in it."""

    raw: NDArray
    smoothed: NDArray


def grid_points(beams: Beams) -> int:
    return _POINTS_IN_A_BIN * fft.next_fast_len(beams.span, real=True)


def spectrum_of(lags: NDArray, points: int) -> NDArray:
    """The transform (..., points) of an autocorrelation, or of a matrix's diagonal sums."""
    return fft.fftshift(fft.hfft(lags, points), axes=-1)


def lags_of(spectra: NDArray, span: int) -> NDArray:
    return np.ascontiguousarray(fft.ihfft(fft.ifftshift(spectra, axes=-1))[..., :span])


def adaptive_periodogram(beams: Beams, pilot: NDArray) -> Periodogram:
    """Of gates with one beam each, from a first guess (beams, points) at each whole spectrum."""
    points = pilot.shape[1]
    kept = spectrum_of(beams.projection(), points).clip(0)
    in_a_notch = _IN_A_NOTCH * beams.sample_count[:, None]
    raw = pilot + _PILOT_FLOOR * pilot.mean(axis=1, keepdims=True)
    for _ in range(_PASSES if beams.mean_interval == 1 else _UNEVEN_PASSES):
        pilot = blur(raw, _PILOT_WIDTH) + MIN_NOISE * raw.mean(axis=1, keepdims=True)
        whitened = whiten_beams(beams, lags_of(pilot, beams.span)[:, None])
        z = _transforms(beams, whitened.solved, points)
        observed = pilot * (z.real**2 + z.imag**2).sum(axis=1)
        expected = pilot * spectrum_of(whitened.diagonals[:, 0], points).clip(0)
        doubt = in_a_notch * (kept < in_a_notch) + 1e-300
        raw = pilot * (observed + doubt) / (expected + doubt)

    # That gives a steady line too little. Re S aᴴz xᴴa is noisier where the spectrum is weak, but
    # it shares out exactly the samples' energy, since it sums to xᴴR R⁻¹x.
    x = _transforms(beams, beams.samples, points)
    energy = pilot * (z * x.conj()).real.sum(axis=1)
    correction = _in_bands(energy) / (_in_bands(raw * kept) + 1e-300)
    raw = raw * correction.clip(1 / _MAX_CORRECTION, _MAX_CORRECTION) + 1e-300
    return Periodogram(raw, haar_fisz.smooth(raw, beams.sample_count))


def _in_bands(values: NDArray) -> NDArray:
    return ndimage.gaussian_filter1d(values, _BAND_WIDTH, mode="wrap")


def _transforms(beams: Beams, series: NDArray, points: int) -> NDArray:
    """The DFT (beams, blocks, points) of each block of the series (beams, 1, pulses)."""
    transforms = []
    for blocks in beams.blocks:
        on_grid = np.zeros((len(series), len(blocks.pulses), points), complex)
        on_grid[..., blocks.times] = series[:, 0, blocks.pulses]
        transforms.append(fft.fftshift(fft.fft(on_grid), axes=-1))
    return np.concatenate(transforms, axis=1)
