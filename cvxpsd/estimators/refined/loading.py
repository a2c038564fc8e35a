"""Doubt about the tails of a peak.

At a high SNR, the exact likelihood draws most of its precision from the spectrum's far tails,
which is where real echoes are least Gaussian. A loading takes weight from them. It is a weaker,
wider copy of the echo, imagined in both the samples and the model, much as a beamformer's diagonal
loading is. It dies away further out, so that a weak second peak is still seen.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.estimators.refined.tuning import Tuning
from cvxpsd.likelihood.beams import Beams
from cvxpsd.likelihood.exact import Evaluation, evaluate
from cvxpsd.likelihood.peaks import LOG_POWER, LOG_WIDTH, autocorrelation, make_peaks

# Distances from a peak's mean, in widths, at which its sums are taken. The loading hides the rest.
_DISTANCES = np.linspace(0.375, 4.875, 7)
# The squared slope of a peak's log spectrum there, by log power, by mean and by log width.
_SQUARED_SLOPES = np.stack([_DISTANCES**0, _DISTANCES**2, (_DISTANCES**2 - 1) ** 2], axis=-1)


class Loaded(NamedTuple):
    """The likelihood under the loading, for G gates of N sources.

    Attributes:
        evaluation: whose `information` is minus the curvature.
        by_chance: (G, N, 3K), the share of each moment's variance that chance would give if the
            tails were Gaussian. The rest is the doubt that the loading stands for.
        noise: (G, N), the white noise in each beam, known and fitted together.
    """

    evaluation: Evaluation
    by_chance: NDArray
    noise: NDArray


def with_loading(beams: Beams, first_peak: NDArray, tuning: Tuning) -> Beams:
    """Give the beams a loading, from the first guess (G, N, 3) at each source's echo.

    It is never changed afterwards, so that the likelihoods of all fits can be compared.
    """
    wider = first_peak.copy()
    wider[..., LOG_POWER] += np.log(tuning.loading_power)
    wider[..., LOG_WIDTH] += np.log(tuning.loading_width)
    lags = autocorrelation(wider[:, :, None], beams.span)
    if beams.notch:  # what the clutter filter has left at its edge is as doubtful as a tail
        power = tuning.notch_power * np.exp(first_peak[..., LOG_POWER])
        residue = make_peaks(power, np.zeros(1), np.array(beams.notch))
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

    height = np.exp(peaks[..., LOG_POWER] - peaks[..., LOG_WIDTH]) / np.sqrt(2 * np.pi)
    noise_over_height = (noise[..., None] / height)[..., None].clip(max=1e100)
    echo = np.exp(-(_DISTANCES**2) / 2)
    wider = tuning.loading_width
    loading = tuning.loading_power / wider * np.exp(-((_DISTANCES / wider) ** 2) / 2)
    whole = echo + noise_over_height + loading
    real_share = 1 - loading / whole
    weight = (echo / whole) ** 2
    curvature, information, gradient_variance = (
        (each @ _SQUARED_SLOPES).reshape(*noise.shape, -1)
        for each in (weight, weight * real_share, weight * real_share**2)
    )

    scale = np.ones_like(evaluation.gradient)
    scale[..., :-1] = np.sqrt(curvature / information)
    corrected = evaluation.information * scale[..., :, None] * scale[..., None, :]
    return Loaded(evaluation._replace(information=corrected), gradient_variance / curvature, noise)
