"""Doubt about the tails of a peak.

At a high SNR, the exact likelihood draws most of its precision from the spectrum's far tails,
which is where real echoes are least Gaussian. A loading takes weight from them. It is a weaker,
wider copy of the echo, imagined in both the samples and the model, much as a beamformer's diagonal
loading is. It dies away further out, so that a weak second peak is still seen.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.parametric.beams import Beams, by_beam
from cvxpsd.radar.parametric.gaussian import LOG_POWER, LOG_WIDTH, MEAN, autocorrelation, make_peaks
from cvxpsd.radar.parametric.likelihood import Evaluation, evaluate
from cvxpsd.radar.parametric.tuning import Tuning
from cvxpsd.support.jit import kernel

# Distances from a peak's mean, in widths, at which its sums are taken. The loading hides the rest.
DISTANCES = np.linspace(0.375, 4.875, 7)
_ECHO = np.exp(-(DISTANCES**2) / 2)  # its spectrum there, over its height


class Loaded(NamedTuple):
    """The likelihood under the loading, for G gates of N sources.

    Attributes:
        evaluation: whose `information` is minus the curvature.
        by_chance: (G, N, 3K), the share of each moment's variance that chance would give if the
            tails were Gaussian. The rest is the doubt that the loading stands for.
    """

    evaluation: Evaluation
    by_chance: NDArray


def with_loading(beams: Beams, first_peak: NDArray, tuning: Tuning) -> Beams:
    """Give the beams a loading, from the first guess (G, N, 3) at each source's echo.

    It is never changed afterwards, so that the likelihoods of all fits can be compared.
    """
    wider = first_peak.copy()
    wider[..., LOG_POWER] += np.log(tuning.loading_power)
    wider[..., LOG_WIDTH] += np.log(tuning.loading_width)
    lags = autocorrelation(wider[:, :, None], beams.span)
    if beams.notch.any():  # what the clutter filter has left at its edge is as doubtful as a tail
        power = tuning.notch_power * np.exp(first_peak[..., LOG_POWER])
        residue = make_peaks(power, np.zeros(1), beams.notch[:, None])
        lags = lags + autocorrelation(residue[:, :, None], beams.span)
    return beams._replace(loading=beams.receive(lags))


def evaluate_loaded(beams: Beams, peaks: NDArray, log_floor: NDArray, tuning: Tuning) -> Loaded:
    """`evaluate` the likelihood, and allow for the loading's adding no randomness to the samples.

    Let s be the share of the spectrum, at some frequency, that is not loading. That frequency adds
    some h to the curvature H of the log likelihood, but s·h to the information that `evaluate`
    finds, and s²·h to the variance J of the gradient. The variance of a fit is 1 / H if the loading
    is as good as real, and J / H² if it is not there (Godambe 1960). These sums are taken for each
    peak alone, under a loading of its own.

    Args:
        beams: with their loading.
        peaks: (G, N, K, 3).
        log_floor: (G, N).
    """
    evaluation = evaluate(beams, peaks, log_floor)
    noise = beams.noise[..., 0].real + np.exp(log_floor)

    by_chance = np.empty((*noise.shape, 3 * peaks.shape[2]))
    _allow_for_loading(_loading(tuning), *by_beam(peaks, noise, evaluation.information, by_chance))
    return Loaded(evaluation, by_chance)


def gradient_variance(beams: Beams, peak: NDArray, noise: NDArray, tuning: Tuning) -> NDArray:
    """That of the likelihood's gradient by a peak's log spectrum, at each of the `DISTANCES`.

    Args:
        peak: (G, N, 3).
        noise: (G, N), the white power in each beam.

    Returns:
        (G, N, distances), for the bins on both sides that each distance stands for.
    """
    width = np.exp(peak[..., LOG_WIDTH])
    white = (noise * np.sqrt(2 * np.pi) * width * np.exp(-peak[..., LOG_POWER])).clip(max=1e30)
    real = _ECHO + white[..., None]
    whole = real + _loading(tuning)
    steps = beams.mean_interval * beams.sample_count[:, None]
    bins = 2 * (DISTANCES[1] - DISTANCES[0]) * width * steps
    return bins[..., None] * (_ECHO * real / whole**2) ** 2


def _loading(tuning: Tuning) -> NDArray:
    """The loading's spectrum at the `DISTANCES`, over the height of the peak."""
    wider = tuning.loading_width
    return tuning.loading_power / wider * np.exp(-((DISTANCES / wider) ** 2) / 2)


@kernel
def _allow_for_loading(
    loading: NDArray, peaks: NDArray, noise: NDArray, information: NDArray, by_chance: NDArray
) -> None:
    """Scale each beam's information to the curvature, and set `by_chance`."""
    slopes, sums = np.empty(3), np.empty((3, 3))
    for beam in range(len(peaks)):
        for k in range(peaks.shape[1]):
            log_height = peaks[beam, k, LOG_POWER] - peaks[beam, k, LOG_WIDTH]
            white = min(noise[beam] * np.sqrt(2 * np.pi) * np.exp(-log_height), 1e100)
            curvature, found, variance = sums[0], sums[1], sums[2]
            sums[:] = 0
            for i, x in enumerate(DISTANCES):
                per_whole = 1 / (_ECHO[i] + white + loading[i])
                real_share = 1 - loading[i] * per_whole
                slopes[LOG_POWER], slopes[MEAN], slopes[LOG_WIDTH] = 1, x, x**2 - 1  # of log echo
                for moment in range(3):
                    term = (slopes[moment] * _ECHO[i] * per_whole) ** 2
                    curvature[moment] += term
                    found[moment] += term * real_share
                    variance[moment] += term * real_share**2
            for moment in range(3):
                p, scale = 3 * k + moment, np.sqrt(curvature[moment] / found[moment])
                by_chance[beam, p] = variance[moment] / curvature[moment]
                for q in range(information.shape[1]):
                    information[beam, p, q] *= scale
                    information[beam, q, p] *= scale
