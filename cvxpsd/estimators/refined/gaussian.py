"""One or two Gaussians for each source, fitted by Fisher scoring under smooth profiles."""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.estimators.likelihood.whittle import Whittle
from cvxpsd.estimators.refined.profile import Profile
from cvxpsd.radar.spectra import gaussian_bins

_FLOOR = 0.004  # of the mean, under the periodogram, so that no bin is expected to be empty
_PASSES, _LEARNING = 5, (0, 1, 3)  # in all, and those that also update the profiles


def fit_gaussians(whittle: Whittle, moments: NDArray) -> tuple[NDArray, NDArray]:
    """The spectra (N, L), and their expected periodogram.

    `moments` (humps, 3, N) are first guesses at each hump's log power, mean and log width.
    """
    moments, sources, pulses = moments.copy(), moments.shape[-1], len(whittle.weight)
    coarse = min(110 / sources, 10)  # the walk's guesses are for 110 sources across the sector
    profiles = [
        (
            Profile(sources, (0.01, 0.025 * coarse, 0.7), level=100),
            Profile(sources, (1e-5, 8e-5 * coarse, 0.01), level=0.1),
            Profile(sources, (0.04, 0.0025 * coarse, 0.07), level=1),
        )
        for _ in moments
    ]
    # Real echoes stand on a flat pedestal, from phase noise and an imperfect calibration. Its
    # share of the power is fitted too, or it would pass for width.
    pedestal = 0.01
    for turn in range(_PASSES):
        slopes = [_periodogram(hump, whittle) for hump in moments]
        power = np.exp(moments[:, 0]).sum(axis=0)
        model = sum(each[0] for each in slopes) + pedestal * power[:, None]
        p, q = whittle.fit(model)
        pedestal = min(pedestal * ((power @ p).sum() / (power @ q).sum()) ** 2, 0.3)
        if turn % 3 == 0:
            coherence = whittle.coherence(power)
        misfit = p / q - 1
        trust = _trust(whittle, model, (0.16 + 10 * pedestal) * power[:, None], misfit)
        residual = trust * misfit
        for hump, field in np.ndindex(len(moments), 3):
            effect, value = slopes[hump][field] * q * trust, moments[hump, field]
            gradient, fisher = (effect * residual).sum(axis=1), effect @ effect.T * coherence
            step = profiles[hump][field].step(value, gradient, fisher, learn=turn in _LEARNING)
            limit = (1.3, 0.9 * np.exp(moments[hump, 2]), 0.33)[field]
            step = np.clip(0.9 * step, -limit, limit)
            value += step
            residual -= coherence @ (effect * step[:, None])
        moments[:, 2] = moments[:, 2].clip(np.log(0.1 / pulses), np.log(0.5))
    spectra = [
        np.exp(a)[:, None] * gaussian_bins(mean, np.exp(b), pulses) for a, mean, b in moments
    ]
    expected = [_periodogram(hump, whittle)[0] for hump in moments]
    return (1 + _FLOOR) * np.sum(spectra, axis=0), np.sum(expected, axis=0)


def _trust(whittle: Whittle, model: NDArray, tails: NDArray, misfit: NDArray) -> NDArray:
    """The root of each bin's weight.

    Bins below `tails` hold leakage, which all of them share, or a tail that is not Gaussian, so
    they count only as much as they would under that much noise. And all bins count for less
    where the data scatter more than the model allows.
    """
    trust = np.sqrt(whittle.weight) / (1 + tails / (model + whittle.floor / 2))
    counts = trust**2 * model / (model + whittle.floor)
    dispersion = (counts * whittle.weight * misfit**2).sum() / counts.sum()
    return trust / np.sqrt(np.clip(dispersion, 1, 30))


def _periodogram(moments: NDArray, whittle: Whittle) -> NDArray:
    """The expected periodogram, then its slopes in the mean and the log width: (3, N, L)."""
    log_power, mean, log_width = moments[..., None]
    lag = np.arange(len(whittle.weight))
    decay = 2 * (np.pi * np.exp(log_width) * lag) ** 2
    r = np.exp(log_power - np.minimum(decay, 100) + 2j * np.pi * mean * lag)
    slopes = whittle.leakage.expected(np.array([r, r * (2j * np.pi * lag), r * (-2 * decay)]))
    slopes[0] = slopes[0].clip(0) + _FLOOR * np.exp(log_power)
    return slopes
