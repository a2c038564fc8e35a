"""One or two Gaussians for each source, fitted by Fisher scoring under smooth profiles."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.estimators.refined.profile import Profiles, scoring_step
from cvxpsd.estimators.refined.tuning import Tuning
from cvxpsd.likelihood.whittle import Whittle
from cvxpsd.model.moments import broadening
from cvxpsd.radar.spectra import gaussian_bins
from cvxpsd.support.jit import kernel

_PASSES, _LEARNING = 5, (0, 1, 3)  # in all, and those that also update the profiles
_ROUGH, _SHARED = 3, 2.0  # in this many passes, bins share their beams over this many widths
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
    guesses = (  # of the scatter, the walk and the curve
        (t.power_scatter, t.power_walk, t.power_curve),
        (_SLIGHT * t.mean_walk, t.mean_walk, t.mean_curve),
        (t.width_scatter, _SLIGHT * t.width_scatter, _SLIGHT * t.width_scatter),
    )
    prior = Profiles.along(whittle.array, t.curve_degrees, np.array(guesses * len(moments)))
    # It is the power for each beam of sky that is smooth, and a source's cell may be any size.
    offsets = np.outer([1, 0, 0], np.log(whittle.array.cell))
    # Real echoes stand on a flat pedestal, from phase noise and an imperfect calibration. Its
    # share of the power is fitted too, or it would pass for width.
    pedestal = _PEDESTAL[0]
    for turn in range(_PASSES):
        slopes, power = _periodograms(moments, whittle), np.exp(moments[:, 0]).sum(axis=0)
        model = slopes[:, 0].sum(axis=0) + pedestal * power[:, None]
        narrow = np.exp(np.sort(moments[:, 2], axis=None)[moments[:, 2].size // 5]) * pulses
        p, q = whittle.rough_fit(model, min(int(_SHARED * narrow), 16) if turn < _ROUGH else 1)
        pedestal = min(pedestal * ((power @ p).sum() / (power @ q).sum()) ** 2, _PEDESTAL[1])
        tails = (t.tail_level + t.tail_pedestal * pedestal) * power
        terms = _weighted(p, q, model, whittle.floor, tails, whittle.weight, t.apart)
        _score(moments, offsets, slopes, terms, prior, turn in _LEARNING)
        moments[:, 2] = moments[:, 2].clip(np.log(0.1 / pulses), np.log(0.5))  # a line; white
    spectra = [
        np.exp(a)[:, None] * gaussian_bins(mean, np.exp(b), pulses) for a, mean, b in moments
    ]
    expected = _periodograms(moments, whittle)[:, 0].sum(axis=0)
    each = [broadening(x, np.exp(hump[2])) for x, hump in zip(spectra, moments, strict=True)]
    added = np.average(each, axis=0, weights=np.exp(moments[:, 0]) + 1e-300)
    errors = prior.errors[:3]
    errors[2] *= np.exp(moments[0, 2])
    return Gaussians(np.sum(spectra, axis=0), expected, added[:, None], errors.T)


@kernel
def _weighted(
    p: NDArray,
    q: NDArray,
    model: NDArray,
    floor: NDArray,
    tails: NDArray,
    weight: NDArray,
    apart: float,
) -> NDArray:
    """The log likelihood's gradient in each bin of the model, and its curvature: (2, N, L).

    Bins below `tails` hold leakage, which all of them share, or a tail that is not Gaussian, so
    they count only as much as they would under that much noise. And all bins count for less
    where the data scatter more than the model allows.

    Sources that share a beam move together. The curvature is for such a move, which is greater
    than a source's own by up to the number of them.
    """
    out, scatter, counted = np.empty((2, *p.shape)), 0.0, 0.0
    for n in range(p.shape[0]):
        for k in range(p.shape[1]):
            level, misfit = model[n, k] + floor[n, k], p[n, k] / q[n, k] - 1
            trust = weight[k] * (level / (level + tails[n])) ** 2
            crowd = apart + (1 - apart) / min(max(q[n, k] * level, 1e-3), 1.0)
            out[0, n, k], out[1, n, k] = trust * q[n, k] * misfit, trust * q[n, k] ** 2 * crowd
            counts = trust * model[n, k] / level
            scatter, counted = scatter + counts * weight[k] * misfit**2, counted + counts
    out /= min(max(scatter / counted, 1.0), _MOST_SCATTER)
    return out


@kernel
def _score(
    moments: NDArray,
    offsets: NDArray,
    slopes: NDArray,
    terms: NDArray,
    prior: Profiles,
    learn: bool,
) -> None:
    """Move each moment of each hump in turn, and keep the gradient in `terms` up to date."""
    count, pulses = terms.shape[1:]
    for which in range(3 * len(moments)):
        hump, field = which // 3, which % 3
        slope, gradient, fisher = slopes[hump, field], np.zeros(count), np.zeros(count)
        for n in range(count):
            for k in range(pulses):
                gradient[n] += slope[n, k] * terms[0, n, k]
                fisher[n] += slope[n, k] ** 2 * terms[1, n, k]
        values = moments[hump, field] - offsets[field]
        steps = scoring_step(prior, which, values, gradient, fisher, learn)
        for n in range(count):
            limit = _STEPS[field] * (np.exp(moments[hump, 2, n]) if field == 1 else 1)
            step = min(max(steps[n], -limit), limit)
            moments[hump, field, n] += step
            for k in range(pulses):
                terms[0, n, k] -= terms[1, n, k] * slope[n, k] * step


def _periodograms(moments: NDArray, whittle: Whittle) -> NDArray:
    """Each hump's expected periodogram, then its slopes in the mean and the log width."""
    slopes = whittle.leakage.expected(np.array([lags(x, len(whittle.weight)) for x in moments]))
    slopes[:, 0] = np.maximum(slopes[:, 0], 0) + _EMPTY * np.exp(moments[:, 0, :, None])
    return slopes


@kernel
def lags(moments: NDArray, pulses: int) -> NDArray:
    """The autocorrelation of each Gaussian, then its slopes in the mean and the log width."""
    out = np.zeros((3, moments.shape[1], pulses), np.complex128)
    for n in range(moments.shape[1]):
        decay, r = 2 * (np.pi * np.exp(moments[2, n])) ** 2, np.exp(moments[0, n]) + 0j
        ratio, fade = np.exp(2j * np.pi * moments[1, n] - decay), np.exp(-2 * decay)
        for lag in range(min(pulses, int(np.sqrt(40 / decay)) + 1)):  # past that, it is zero
            out[0, n, lag], out[1, n, lag] = r, r * (2j * np.pi * lag)
            out[2, n, lag] = r * (-2 * decay * lag**2)
            r, ratio = r * ratio, ratio * fade
    return out
