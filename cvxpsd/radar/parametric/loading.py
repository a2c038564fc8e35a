"""Doubt about the tails of a peak.

At a high SNR, the exact likelihood draws most of its precision from the spectrum's far tails,
which is where real echoes are least Gaussian. A loading takes weight from them. It is a weaker,
wider copy of the echo, added to both the sample covariance and the model's, much as a beamformer's
diagonal loading is. It dies away further out, so that a weak second peak is still seen.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.parametric import gaussian
from cvxpsd.radar.parametric.beams import Beams, by_beam
from cvxpsd.radar.parametric.gaussian import DISTANCES, LOG_SLOPES, PER_PEAK
from cvxpsd.radar.parametric.likelihood import Evaluation, evaluate
from cvxpsd.radar.parametric.tuning import Tuning
from cvxpsd.support.jit import kernel

_ECHO = gaussian.shape_at_distances()


class Loaded(NamedTuple):
    """The likelihood under the loading, for G gates of N sources.

    Attributes:
        evaluation: whose `information` is minus the curvature.
        by_chance: (G, N, 3K), the share of each parameter's variance that chance would give if the
            tails were Gaussian. The remainder is the doubt that the loading stands for.
    """

    evaluation: Evaluation
    by_chance: NDArray


def with_loading(beams: Beams, first_peak: NDArray, tuning: Tuning) -> Beams:
    """Give the beams a loading, from the first guess (G, N, 3) at each source's echo.

    It is never changed afterwards, so that the likelihoods of all fits can be compared.
    """
    wider = gaussian.scaled(first_peak, power=tuning.loading_power, width=tuning.loading_width)
    lags = gaussian.autocorrelation(wider[:, :, None], beams.span)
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
    noise = beams.white_noise + np.exp(log_floor)
    white = gaussian.noise_over_height(noise[..., None], peaks).clip(max=1e100)
    by_chance = np.empty((*noise.shape, PER_PEAK * peaks.shape[2]))
    _allow_for_loading(_loading(tuning), *by_beam(white, evaluation.information, by_chance))
    return Loaded(evaluation, by_chance)


def gradient_variance(beams: Beams, peak: NDArray, noise: NDArray, tuning: Tuning) -> NDArray:
    """The variance of the likelihood's gradient by a peak's log spectrum, at the `DISTANCES`.

    Args:
        peak: (G, N, 3).
        noise: (G, N), the white power in each beam.

    Returns:
        (G, N, distances), for the bins on both sides that each distance stands for.
    """
    white = gaussian.noise_over_height(noise, peak).clip(max=1e30)
    real = _ECHO + white[..., None]
    loaded = real + _loading(tuning)
    steps = beams.mean_interval * beams.sample_count[:, None]
    bins = 2 * (DISTANCES[1] - DISTANCES[0]) * gaussian.width_of(peak) * steps
    return bins[..., None] * (_ECHO * real / loaded**2) ** 2


def _loading(tuning: Tuning) -> NDArray:
    """The loading's spectrum at the `DISTANCES`, over the height of the peak."""
    height = tuning.loading_power / tuning.loading_width
    return height * gaussian.shape_at_distances(tuning.loading_width)


@kernel
def _allow_for_loading(
    loading: NDArray, white: NDArray, information: NDArray, by_chance: NDArray
) -> None:
    """Scale each beam's information to the curvature, and set `by_chance`.

    `white` (beams, K) is the noise over each peak's height.
    """
    sums = np.empty((3, PER_PEAK))
    curvature = sums[0]
    evaluated = sums[1]
    variance = sums[2]
    for beam in range(len(white)):
        for k in range(white.shape[1]):
            sums[:] = 0
            for i in range(len(_ECHO)):
                inverse = 1 / (_ECHO[i] + white[beam, k] + loading[i])
                real_share = 1 - loading[i] * inverse
                for j in range(PER_PEAK):
                    term = (LOG_SLOPES[j, i] * _ECHO[i] * inverse) ** 2
                    curvature[j] += term
                    evaluated[j] += term * real_share
                    variance[j] += term * real_share**2
            for j in range(PER_PEAK):
                p = PER_PEAK * k + j
                by_chance[beam, p] = variance[j] / curvature[j]
                scale = np.sqrt(curvature[j] / evaluated[j])
                for q in range(information.shape[1]):
                    information[beam, p, q] *= scale
                    information[beam, q, p] *= scale
