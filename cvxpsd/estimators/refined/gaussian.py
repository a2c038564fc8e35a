"""One or two Gaussians for each source, fitted by Fisher scoring under smooth profiles."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.estimators.likelihood.whittle import Whittle
from cvxpsd.estimators.refined.profile import Line, Profile
from cvxpsd.estimators.refined.tuning import Tuning
from cvxpsd.model.moments import broadening
from cvxpsd.radar.spectra import gaussian_bins

_PASSES, _LEARNING = 5, (0, 1, 3)  # in all, and those that also update the profiles
_STEPS = 1.0, 1.0, 1 / 3  # the most in one pass: of log power, of the mean in widths, of log width
_SLIGHT = 0.02  # a variance that seldom matters starts at this share of one that does
_PEDESTAL = 0.01, 0.3  # of the power: at first, and at most
_EMPTY = 1e-4  # of the mean, under the periodogram, so that it can be divided by
_MOST_SCATTER = 30  # times the expected variance; past it, the data would cease to count at all


class Gaussians(NamedTuple):
    spectra: NDArray  # (N, L)
    periodogram: NDArray  # (N, L): the expected one
    broadening: NDArray  # (N, 1): the squared width that the grid adds
    errors: NDArray  # (N, 3): the spread of the first hump's log power, mean and width


def fit_gaussians(whittle: Whittle, moments: NDArray, t: Tuning) -> Gaussians:
    """`moments` (humps, 3, N) are first guesses at each hump's log power, mean and log width."""
    moments, pulses = moments.copy(), len(whittle.weight)
    line = Line(whittle.array, t.curve_degrees)
    guesses = (  # of the scatter, the walk and the curve
        (_SLIGHT * t.power_curve, t.power_walk, t.power_curve),
        (_SLIGHT * t.mean_walk, t.mean_walk, t.mean_curve),
        (t.width_scatter, _SLIGHT * t.width_scatter, _SLIGHT * t.width_scatter),
    )
    profiles = [[Profile(line, guess) for guess in guesses] for _ in moments]
    # It is the power for each beam of sky that is smooth, and a source's cell may be any size.
    offsets = np.outer([1, 0, 0], np.log(whittle.array.cell))
    # Real echoes stand on a flat pedestal, from phase noise and an imperfect calibration. Its
    # share of the power is fitted too, or it would pass for width.
    pedestal = _PEDESTAL[0]
    for turn in range(_PASSES):
        slopes = [_periodogram(hump, whittle) for hump in moments]
        power = np.exp(moments[:, 0]).sum(axis=0)
        model = sum(each[0] for each in slopes) + pedestal * power[:, None]
        p, q = whittle.fit(model)
        pedestal = min(pedestal * ((power @ p).sum() / (power @ q).sum()) ** 2, _PEDESTAL[1])
        if turn % 3 == 0:
            coherence = whittle.coherence(power)
        misfit = p / q - 1
        tails = (t.tail_level + t.tail_pedestal * pedestal) * power[:, None]
        trust = _trust(whittle, model, tails, misfit)
        residual = trust * misfit
        for hump, field in np.ndindex(len(moments), 3):
            effect, value = slopes[hump][field] * q * trust, moments[hump, field]
            gradient, fisher = (effect * residual).sum(axis=1), effect @ effect.T * coherence
            step = profiles[hump][field].step(
                value - offsets[field], gradient, fisher, learn=turn in _LEARNING
            )
            limit = _STEPS[field] * (np.exp(moments[hump, 2]) if field == 1 else 1)
            step = np.clip(step, -limit, limit)
            value += step
            residual -= coherence @ (effect * step[:, None])
        moments[:, 2] = moments[:, 2].clip(np.log(0.1 / pulses), np.log(0.5))  # a line; white
    spectra = [
        np.exp(a)[:, None] * gaussian_bins(mean, np.exp(b), pulses) for a, mean, b in moments
    ]
    expected = np.sum([_periodogram(hump, whittle)[0] for hump in moments], axis=0)
    each = [broadening(x, np.exp(hump[2])) for x, hump in zip(spectra, moments, strict=True)]
    added = np.average(each, axis=0, weights=np.exp(moments[:, 0]) + 1e-300)
    errors = np.array([profile.errors() for profile in profiles[0]])
    errors[2] *= np.exp(moments[0, 2])
    return Gaussians(np.sum(spectra, axis=0), expected, added[:, None], errors.T)


def _trust(whittle: Whittle, model: NDArray, tails: NDArray, misfit: NDArray) -> NDArray:
    """The root of each bin's weight.

    Bins below `tails` hold leakage, which all of them share, or a tail that is not Gaussian, so
    they count only as much as they would under that much noise. And all bins count for less
    where the data scatter more than the model allows.
    """
    trust = np.sqrt(whittle.weight) / (1 + tails / (model + whittle.floor))
    counts = trust**2 * model / (model + whittle.floor)
    dispersion = (counts * whittle.weight * misfit**2).sum() / counts.sum()
    return trust / np.sqrt(np.clip(dispersion, 1, _MOST_SCATTER))


def _periodogram(moments: NDArray, whittle: Whittle) -> NDArray:
    """The expected periodogram, then its slopes in the mean and the log width: (3, N, L)."""
    log_power, mean, log_width = moments[..., None]
    lag = np.arange(len(whittle.weight))
    decay = 2 * (np.pi * np.exp(log_width) * lag) ** 2
    r = np.exp(log_power - np.minimum(decay, 100) + 2j * np.pi * mean * lag)
    slopes = whittle.leakage.expected(np.array([r, r * (2j * np.pi * lag), r * (-2 * decay)]))
    slopes[0] = slopes[0].clip(0) + _EMPTY * np.exp(log_power)
    return slopes
