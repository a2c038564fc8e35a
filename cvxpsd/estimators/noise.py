"""The noise variance of one element's sample, where the user has not given it."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from cvxpsd.array.gate import Gate
from cvxpsd.estimators.refined.estimator import fit_peaks
from cvxpsd.likelihood.beams import Beams
from cvxpsd.likelihood.exact import evaluate
from cvxpsd.likelihood.noise import DEEPEST, noise_floor
from cvxpsd.likelihood.peaks import LOG_POWER

FALSE_ALARM_RATE = 0.01  # that a peak fitted to white noise is believed


def estimate_noise(gates: Gate) -> tuple[NDArray, NDArray]:
    """Measure the noise of G stacked gates.

    An array has directions with no echo in them. A single beam's echo may be too wide to leave
    any floor, so there the noise is fitted together with the echo.

    Returns:
        Each gate's variance (G,), and how many independent samples it rests on (G,).
    """
    level, samples = np.zeros((2, len(gates.y)))
    rows = np.flatnonzero(gates.power > 0)
    if not len(rows):
        return level, samples
    level[rows], samples[rows] = noise_floor(gates[rows])
    level = np.maximum(level, DEEPEST * gates.power)
    if gates.y.shape[-2] == 1:
        fitted, has_echo = _fitted_noise(gates[rows], level[rows])
        level[rows[has_echo]], samples[rows[has_echo]] = fitted[has_echo], gates.samples
    return np.maximum(level, DEEPEST * gates.power), samples


def _fitted_noise(gates: Gate, guess: NDArray) -> tuple[NDArray, NDArray]:
    """Fit single beams, from a guess (G,) at their noise.

    Returns:
        The noise (G,), and whether the peaks fit much better than white noise alone (G,).
    """
    beams = Beams.of(gates, guess)
    posterior = fit_peaks(beams, gates.array, noise_known=False)
    log_noise = posterior.average([np.log(each.noise) for each in posterior.candidates])

    silent = beams._replace(noise=np.zeros_like(beams.noise))
    peaks = posterior.peaks()
    with_peaks = evaluate(silent, peaks, log_noise).log_likelihood
    no_peak = peaks[:, :, :1].copy()
    no_peak[..., LOG_POWER] = -np.inf
    log_power = np.log(np.vecdot(beams.samples, beams.samples).real / beams.sample_count)
    without = evaluate(silent, no_peak, log_power).log_likelihood
    threshold = special.chdtri(3, FALSE_ALARM_RATE) / 2  # a peak has three parameters
    noise = guess * np.exp(log_noise[:, 0]) / beams.noise[:, 0, 0].real
    return noise, (with_peaks - without)[:, 0] > threshold
