"""A last few steps with all the beams at once, for weather that is rough from source to source.

The fit judges each beam alone, and a beam holds its neighbours too. Where they are alike, that
loses nothing. Where power jumps from one to the next, the elements can do better: at any one
frequency only a few sources are strong, so R = A diag(S) Aᴴ + noise · I tells them apart. Bins are
taken to be independent (Whittle 1953), and each source's peaks are scaled, shifted and stretched.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, linalg

from cvxpsd.model.mixing import apply, energy
from cvxpsd.radar.parametric.gaussian import (
    LOG_POWER,
    LOG_WIDTH,
    PER_PEAK,
    periodogram_slopes,
    scaled,
)
from cvxpsd.radar.parametric.posterior import Posterior
from cvxpsd.radar.parametric.tuning import Tuning
from cvxpsd.radar.preprocessing.beamforming import covariance_of
from cvxpsd.radar.preprocessing.gate import Gate
from cvxpsd.radar.spectra import DECIBELS
from cvxpsd.radar.support.banded import positive_inverse
from cvxpsd.support.jit import kernel

_PASSES = 3  # more gain under 1%
_MAX_SOURCES = 256  # the cost grows with their number squared
_BLOCK = 128  # pulses; a longer dwell is cut into trials of about this many
_NARROWEST_BINS = 0.6
_TAPERED = 0.1  # of a block, at each end, so that a strong bin leaks little into far ones
_TRUST = 1.0  # the most that one step may change a log power or a log width


def with_rough_gates_refitted(
    posterior: Posterior, gates: Gate, noise: NDArray, tuning: Tuning
) -> Posterior:
    """Take those steps in each of the G stacked gates that needs them. `noise` is (G,)."""
    one_peak = posterior.candidates[0]
    rough = DECIBELS * posterior.scatter() > tuning.rough_decibels
    # The steps do harm where most sources have two peaks, or one that the bins do not resolve.
    rough &= posterior.weights[0].mean(axis=1) > 1 / 2
    width = np.exp(one_peak.peaks[..., LOG_WIDTH].mean(axis=(1, 2)))
    rough &= width * min(gates.y.shape[-1], _BLOCK) > _NARROWEST_BINS
    # Holes, uneven pulses and a clutter filter all tie the bins together.
    rough &= gates.valid.all(axis=(1, 2)) & (gates.clutter_order == 0) & (gates.times is None)
    if not (rough.any() and len(gates.array.position) <= _MAX_SOURCES):
        return posterior

    changes = np.zeros((*posterior.weights.shape[1:], PER_PEAK))
    variances = one_peak.covariance.diagonal(0, 2, 3)
    for g in np.flatnonzero(rough):
        changes[g] = _change(gates[g], noise[g], posterior.peaks[g], variances[g], tuning)
    candidates = [
        each._replace(peaks=each.peaks + changes[each.gates, :, None])
        for each in posterior.candidates
    ]
    return Posterior(candidates, posterior.weights, posterior.beams)


def _change(
    gate: Gate, noise: float, peaks: NDArray, variances: NDArray, tuning: Tuning
) -> NDArray:
    """Find what to add (N, 3) to each source's peaks (N, K, 3), by Fisher scoring.

    The prior on that change has these `variances` (N, 3), which are the fit's own.
    """
    y, window = _bins(gate, noise)
    trials, _, bins = y.shape
    steering = gate.array.modes
    # Each bin is taken in units of its own noise, which any leakage adds to.
    leakage = np.interp(fft.fftfreq(bins), *_leakage_by_frequency(gate), period=1)
    white = 1 + leakage[:, None] / noise
    y = np.ascontiguousarray(y.transpose(2, 0, 1)) / np.sqrt(white[..., None])
    # As in loading.py, a weak and wide copy of each echo is added to the samples and the model.
    wider = scaled(peaks, width=tuning.loading_width)
    loading = tuning.rough_loading * periodogram_slopes(wider, window)[LOG_POWER] / white

    change = np.zeros(variances.size)
    precision = 1 / variances.T.ravel()
    for _ in range(_PASSES):
        slopes = periodogram_slopes(peaks + change.reshape(PER_PEAK, 1, -1).T, window) / white
        inverse = positive_inverse(covariance_of(gate.array, slopes[LOG_POWER] + loading))
        beams = inverse @ steering  # (bins, modes, N)
        response = steering.conj().T @ beams
        observed = energy(apply(beams.conj().mT, y.mT).transpose(2, 0, 1)) / trials
        of_loading, information = _coupled_sums(response, loading, slopes)

        expected = response.diagonal(0, 1, 2).real
        gradient = np.einsum("pkn,kn->pn", slopes, observed + of_loading - expected).ravel()
        curvature = trials * information.reshape(change.size, -1) + np.diag(precision)
        factor = linalg.cho_factor(curvature, check_finite=False)
        step = linalg.cho_solve(factor, trials * gradient - precision * change, check_finite=False)
        change += step.clip(-_TRUST, _TRUST)
    return change.reshape(PER_PEAK, -1).T


@kernel
def _coupled_sums(response: NDArray, loading: NDArray, slopes: NDArray) -> tuple[NDArray, NDArray]:
    """The two sums that hold the coupling |aₙᴴR⁻¹aₘ|² of each two sources.

    Args:
        response: (bins, N, N), each aₙᴴR⁻¹aₘ.
        loading: (bins, N).
        slopes: (3, bins, N), of each source's spectrum.

    Returns:
        What each beam receives of the loading (bins, N); and one trial's information (3, N, 3, N).
    """
    bins, sources = loading.shape
    received = np.zeros((bins, sources))
    information = np.zeros((PER_PEAK, sources, PER_PEAK, sources))
    coupling = np.empty(sources)
    for n in range(sources):
        for k in range(bins):
            total = 0.0
            for m in range(sources):
                coupling[m] = response[k, n, m].real ** 2 + response[k, n, m].imag ** 2
                total += coupling[m] * loading[k, m]
            received[k, n] = total
            for p in range(PER_PEAK):
                own = slopes[p, k, n]
                for q in range(PER_PEAK):
                    for m in range(sources):
                        information[p, n, q, m] += own * coupling[m] * slopes[q, k, m]
    return received, information


def _bins(gate: Gate, noise: float) -> tuple[NDArray, NDArray]:
    """The DFT (trials, modes, bins) of tapered blocks, in units of the noise; and the taper."""
    pulses = gate.modes.shape[-1]
    blocks = max(round(pulses / _BLOCK), 1)
    size = pulses // blocks
    from_an_end = np.minimum(np.arange(1, size + 1), np.arange(size, 0, -1)) / (size + 1)
    window = np.sin(np.pi / 2 * (from_an_end / _TAPERED).clip(max=1)) ** 2
    window /= np.linalg.norm(window)
    cut = np.concatenate(np.split(gate.modes[..., : blocks * size], blocks, axis=-1))
    return fft.fft(cut * (window / np.sqrt(noise))), window


def _leakage_by_frequency(gate: Gate) -> tuple[NDArray, NDArray]:
    leakage = np.atleast_1d(gate.leakage)
    return fft.fftshift(fft.fftfreq(len(leakage))), leakage
