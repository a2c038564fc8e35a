"""A last few steps with all the beams at once, for weather that is rough from source to source.

The fit judges each beam alone, and a beam holds its neighbours too. Where they are alike, that
loses nothing. Where power jumps from one to the next, the elements can do better: at any one
frequency only a few sources are strong, so R = A diag(S) Aᴴ + noise · I tells them apart. Bins are
taken to be independent (Whittle 1953), and each source's peaks are scaled, shifted and stretched.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from cvxpsd.array.gate import Gate
from cvxpsd.estimators.refined.posterior import Posterior
from cvxpsd.estimators.refined.tuning import Tuning
from cvxpsd.likelihood.peaks import DECIBELS, LOG_POWER, LOG_WIDTH, MEAN, autocorrelation
from cvxpsd.model.mixing import apply, energy
from cvxpsd.support.banded import positive_inverse

_PASSES = 3  # more gain under 1%
_MOST_SOURCES = 256  # the cost grows with their number squared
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
    rough &= posterior.weights[0].mean(axis=1) > 0.5
    width = np.exp(one_peak.peaks[..., LOG_WIDTH].mean(axis=(1, 2)))
    rough &= width * min(gates.y.shape[-1], _BLOCK) > _NARROWEST_BINS
    # Holes, uneven pulses and a clutter filter all tie the bins together.
    rough &= gates.valid.all(axis=(1, 2)) & (gates.clutter_order == 0) & (gates.times is None)
    if not (rough.any() and len(gates.array.place) <= _MOST_SOURCES):
        return posterior

    changes = np.zeros((*posterior.weights.shape[1:], 3))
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
    spill = np.interp(fft.fftfreq(bins), *_spill_by_frequency(gate), period=1) / noise
    white = (1 + spill)[:, None, None] * np.eye(len(steering))
    # As in loading.py, a weak and wide copy of each echo is imagined in the samples and the model.
    wider = peaks.copy()
    wider[..., LOG_WIDTH] += np.log(tuning.loading_width)
    loading = tuning.rough_loading * _periodograms(wider, window)[LOG_POWER]

    change, precision = np.zeros(variances.size), 1 / variances.ravel()
    for _ in range(_PASSES):
        slopes = _periodograms(peaks + change.reshape(-1, 1, 3), window)
        spectra = slopes[LOG_POWER] + loading
        covariance = (steering * spectra[:, None]) @ steering.conj().T + white
        beams = (positive_inverse(covariance) @ steering).conj().mT  # (bins, N, modes)
        response = beams @ steering
        expected, coupling = response.diagonal(0, 1, 2).real, abs(response) ** 2
        seen = energy(np.moveaxis(apply(beams, y.T), 2, 0)) / trials
        seen += (coupling @ loading[..., None])[..., 0]

        gradient = np.einsum("pkn,kn->np", slopes, seen - expected).ravel()
        coupled = coupling.transpose(1, 0, 2)[..., None] * slopes.transpose(1, 2, 0)
        information = slopes.transpose(2, 0, 1) @ coupled.reshape(len(peaks), bins, -1)
        curvature = trials * information.reshape(change.size, -1) + np.diag(precision)
        step = np.linalg.solve(curvature, trials * gradient - precision * change)
        change += step.clip(-_TRUST, _TRUST)
    return change.reshape(-1, 3)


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


def _spill_by_frequency(gate: Gate) -> tuple[NDArray, NDArray]:
    spill = np.atleast_1d(gate.spill)
    return fft.fftshift(fft.fftfreq(len(spill))), spill


def _periodograms(peaks: NDArray, window: NDArray) -> NDArray:
    """The mean periodogram of peaks (N, K, 3) under a taper, and its derivatives: (3, bins, N).

    They are by the log power, the mean and the log width of all a source's peaks together. The
    first is the periodogram itself.
    """
    lag = np.arange(len(window))
    by_variance = peaks.copy()
    by_variance[..., LOG_POWER] += 2 * peaks[..., LOG_WIDTH]
    lags = np.empty((3, len(peaks), len(lag)), complex)
    lags[LOG_POWER] = autocorrelation(peaks, len(lag))
    lags[MEAN] = lags[LOG_POWER] * (2j * np.pi * lag)
    lags[LOG_WIDTH] = autocorrelation(by_variance, len(lag)) * -((2 * np.pi * lag) ** 2)
    both_signs = np.correlate(window, window, "full")[len(lag) - 1 :] * np.where(lag, 2, 1)
    periodograms = fft.fft(lags * both_signs).real.mT
    periodograms[LOG_POWER] = periodograms[LOG_POWER].clip(0)
    return periodograms
