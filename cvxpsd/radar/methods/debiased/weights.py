"""The weights of bare penalties, by cross-validation on bins that are left out."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from cvxpsd.model.norms import variable_count
from cvxpsd.model.terms import Penalty
from cvxpsd.radar.methods.debiased.smoother import Smoother
from cvxpsd.radar.parametric.estimator import power_scatter
from cvxpsd.radar.preprocessing.gate import Gate

_FOLDS = 4  # one bin in this many is left out at a time
_ENOUGH = 1500  # bins left out in all, past which more folds are not worth their time
_BLOCK = 1.5  # beams that share a stand-in's side, since closer sources share their randomness
_USUAL = 0.3  # of Σσ: what a penalty first costs on a raw periodogram, over a smooth one
_STEP = 3.0  # the factor between the weights that are tried
_MAX_STEPS = 5  # from the first
_TOL = 5e-2  # of these solves
_MIN_GAIN = 1.0  # in log likelihood: a smaller one is not pursued
_LENIENT = 0.4  # of a source's mean: what lies below it is judged as if under noise
_OUTLIER = 7.0  # the most that one bin can count, in log likelihood
# Bins share leakage, so the best predictor smooths too little. This much more gave the least error.
_OVERSMOOTHING = 1.4
# Decibels of scatter in power between sources. Smoothing across them helps in full up to the first,
# and only harms from the second. Measured weather that was smooth gave up to 1.6.
_SCATTER = 1.5, 2.8
_CLIFF = 0.1  # of the loss: if one step more adds this, it fills in a gap, and more is not risked


def _first_weights(penalties: list[Penalty], periodogram: NDArray) -> NDArray:
    """From each penalty's own scale, whatever its units."""
    raw = np.sqrt(periodogram)
    smooth = ndimage.gaussian_filter(raw, 2, mode=("nearest", "wrap"))
    rough = np.array([abs(_size(penalty, raw) - _size(penalty, smooth)) for penalty in penalties])
    return _USUAL * raw.sum() / np.where(np.isfinite(rough) & (rough > 0), rough, raw.sum())


def _size(penalty: Penalty, sigma: NDArray) -> float:
    """Its value; with any auxiliary variables at zero, where that saves a solve."""
    norms = penalty.norms()
    if norms is None:
        return penalty.value(sigma)
    variables = [sigma] + [0 * sigma] * (variable_count(norms) - 1)
    return float(sum((norm.weights * abs(norm(variables))).sum() for norm in norms))


def best_weights(
    smoother: Smoother,
    periodogram: NDArray,
    observed: NDArray,
    floor: NDArray,
    samples: NDArray,
    position: NDArray,
    likeness: Callable[[], float],
) -> NDArray:
    """Search for each weight in turn, down to zero.

    Args:
        smoother: with the penalties.
        periodogram: (N, L), that is smoothed.
        observed, floor: (N, L), the same undamped, and the noise that it lies under.
        samples: (L,), how many samples each bin counts as.
        position: (N,), of the sources, in beams.
        likeness: finds their `likeness_of_sources`.
    """
    weights = _first_weights(smoother.bare, periodogram)
    fold = np.arange(observed.shape[1]) % _FOLDS
    folds = range(min(_FOLDS, math.ceil(_ENOUGH * _FOLDS / observed.size)))
    below = np.roll(periodogram, 1, axis=1)
    above = np.roll(periodogram, -1, axis=1)
    blocks = ((position - position.min()) / _BLOCK).astype(int)[:, None]
    # A bin that is left out takes a neighbour's value, which keeps the problem as easy as before.
    stand_in = np.where((blocks + np.arange(len(fold)) // _FOLDS) % 2, below, above)
    floor = floor + _LENIENT * periodogram.mean(axis=1, keepdims=True)

    def loss(tried: NDArray) -> float:
        total = 0.0
        for k in folds:
            training = np.where(fold == k, stand_in, periodogram)
            predicted = smoother(training, list(tried), _TOL, k).psd
            predicted *= periodogram.sum() / (predicted.sum() + 1e-300)
            ratio = (observed + floor).clip(1e-6 * floor) / (predicted + floor)
            total += (np.minimum(ratio - np.log(ratio), _OUTLIER) * samples)[:, fold == k].sum()
        return total

    # How far each term may be believed. One that is not at all is left out of the search.
    joins = np.array([_joins_sources(each, periodogram) for each in smoother.bare], bool)
    belief = np.where(joins, likeness() if joins.any() else 1, 1.0)
    weights = np.where(belief > 0, weights, 0)
    factor = _OVERSMOOTHING * belief
    for term in np.flatnonzero(belief):
        one = np.arange(len(weights)) == term
        losses = _search(lambda times, one=one: loss(np.where(one, times, 1) * weights))
        best = min(losses, key=losses.__getitem__)
        is_useless = loss(np.where(one, 0, weights)) < losses[best] + _MIN_GAIN
        weights[term] *= 0 if is_useless else _STEP ** _lowest(losses)
        if losses.get(best + 1, 0) > (1 + _CLIFF) * losses[best]:
            factor[term] = belief[term]
    return weights * factor


def likeness_of_sources(gate: Gate, noise: float) -> float:
    """From 1, if each source has about its neighbours' power, to 0 if power jumps between them.

    A bin that is left out cannot show that, since it is seen through a beam, which blurs the jumps.
    The default method's fit allows for the beam, and measures them.
    """
    scatter = power_scatter(gate[None], np.array([noise]))[0]
    return float(np.interp(scatter, _SCATTER, (1, 0))) ** 2


def _joins_sources(penalty: Penalty, periodogram: NDArray) -> bool:
    """Whether it charges flat spectra more if every second one is strong, than if all are alike."""
    flat = np.full(periodogram.shape, np.sqrt(periodogram.mean()))
    even = np.arange(len(flat))[:, None] % 2 == 0
    none, every, first, second = (
        _size(penalty, flat * np.where(strong, 2, 1)) for strong in (False, True, even, ~even)
    )
    return first + second - none - every > 1e-3 * (abs(first) + abs(second))


def _search(loss: Callable[..., float]) -> dict[int, float]:
    """The loss at whole steps from a weight, going downhill for as long as that is worth it."""
    losses = {step: loss(_STEP**step) for step in (-1, 0, 1)}
    while True:
        best = min(losses, key=losses.__getitem__)
        if abs(best) >= _MAX_STEPS:
            break
        side = 1 if best > 0 else -1
        if best + side in losses or losses[best - side] - losses[best] < _MIN_GAIN:
            break
        losses[best + side] = loss(_STEP ** (best + side))
    return losses


def _lowest(losses: dict[int, float]) -> float:
    """The vertex of the parabola through the best three, so that the choice moves smoothly."""
    best = min(losses, key=losses.__getitem__)
    if best - 1 not in losses or best + 1 not in losses:
        return best
    below = losses[best - 1] - losses[best]
    above = losses[best + 1] - losses[best]
    return best + (below - above) / (2 * (below + above) + 1e-300)
