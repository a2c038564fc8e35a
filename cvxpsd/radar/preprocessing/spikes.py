"""Pulses that another radar hit.

Weather and clutter change smoothly from pulse to pulse, so in each beam a short linear predictor
removes most of them. A spike is a pulse that is far from what the pulses before it predict, and
from what the pulses after it predict too. Spikes spoil the predictor and hide each other, so the
suspects are all set aside before any is judged, as in Rosner's test for outliers.
"""

import math

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.preprocessing.prediction import prediction_errors
from cvxpsd.radar.preprocessing.trend import has_trend, power_trend
from cvxpsd.radar.support.lanes import LANES, group, maximum, where
from cvxpsd.radar.timing import even_runs
from cvxpsd.support.jit import kernel

_FALSE_ALARM = 1e-4  # for each gate, were the predictor known
_MAX_ORDER = 4  # of the predictor
_PULSES_AN_ORDER = 8  # that each order needs
_SUSPECT = 8.0  # times the median squared error, for a pulse to be set aside
_UNEVEN = 2.0  # times the log of the odds, where the predictor runs over uneven pulses
_BEAMS = 6  # those with the worst errors are searched
_MAX_SHARE = 0.25  # of the pulses; more than this are not spikes, but an echo that comes and goes
_MIN_PULSES = 6  # below which no scale can be trusted
_BLOCK = 256  # pulses that are judged together, so that the cost grows with the record's length
_TINY = 1e-30  # a power that single precision still holds
_ROUNDING = 1e-9  # of the strongest beam's power; smaller errors are rounding


def find_beside_trend(beams: NDArray, valid: NDArray, times: NDArray | None = None) -> NDArray:
    """As `find`, for a dish's channels (G, L, C). The strong end of a trend is no spike."""
    hit = find(beams, valid, times)
    rows = np.flatnonzero(hit.any(axis=1))
    if not len(rows):
        return hit
    trend = power_trend(beams[rows, :, 0], valid[rows] & ~hit[rows])
    rows = rows[has_trend(trend)]
    if len(rows):
        amplitude = np.sqrt(trend[has_trend(trend), :, None], dtype=np.float32)
        hit[rows] &= find(beams[rows] / amplitude, valid[rows], times)
    return hit


def find(beams: NDArray, valid: NDArray, times: NDArray | None = None) -> NDArray:
    """Which of the valid pulses (..., L) of beams (..., L, B) are spikes. `times` is (L,).

    The beams are in single precision, and no larger than about one.
    """
    pulses = valid.shape[-1]
    log_odds = np.log(np.prod(beams.shape[-2:]) / _FALSE_ALARM)
    beams = beams.reshape(-1, *beams.shape[-2:]).mT
    known = valid.reshape(-1, pulses)
    hit = np.zeros_like(known)
    every = np.arange(pulses)
    even = [every] if times is None else even_runs(times, _MIN_PULSES)
    runs = [(run, log_odds) for run in even]
    is_staggered = even[0][1] > 1
    if is_staggered:  # then all the pulses predict better, with longer tails
        runs.append((every, _UNEVEN * log_odds))
    for run, odds_of_run in runs:
        for block in np.array_split(run, math.ceil(len(run) / _BLOCK)):
            part = slice(None) if len(block) == pulses else block
            counts = known[:, part].sum(axis=1)
            orders = (counts // _PULSES_AN_ORDER).clip(1, _MAX_ORDER)
            orders[counts < _MIN_PULSES] = 0
            for order in np.unique(orders[orders > 0]):
                gates = np.flatnonzero(orders == order)
                in_block = _search_beams(
                    beams[gates][..., part], known[gates][:, part], order, odds_of_run
                )
                rows, pulse = np.nonzero(in_block)
                hit[gates[rows], block[pulse]] = True
    return hit.reshape(valid.shape)


def _search_beams(beams: NDArray, valid: NDArray, order: int, log_odds: float) -> NDArray:
    """The spikes (G, L) that any of each gate's beams (G, B, L) shows."""
    gates, count, pulses = beams.shape
    x = np.ascontiguousarray(beams).reshape(-1, pulses)
    kept = np.repeat(valid, count, axis=0)
    power = np.vecdot(x, x * kept).real.reshape(gates, count).max(axis=1).astype(float)
    min_error = np.repeat(_ROUNDING * power / valid.sum(axis=1) + _TINY, count)
    errors, _ = prediction_errors(x, kept, order, min_error)
    rows = np.flatnonzero(_has_suspect(errors, kept))
    if count > _BEAMS:
        worst = (errors * kept).max(axis=1).reshape(gates, count)
        among_the_worst = worst >= np.sort(worst, axis=1)[:, -_BEAMS, None]
        rows = rows[among_the_worst.ravel()[rows]]

    hit = np.zeros_like(kept)
    hit[rows] = _search(x[rows], kept[rows], errors[rows], min_error[rows], order, log_odds)
    return np.logical_or.reduce(hit.reshape(beams.shape), axis=1)


def _search(
    x: NDArray, valid: NDArray, errors: NDArray, min_error: NDArray, order: int, log_odds: float
) -> NDArray:
    """Set aside the worst pulse of each series (S, L), for as long as that is a suspect.

    Returns:
        The spikes, from the pass that showed most.
    """
    kept = valid.copy()
    spikes = np.zeros_like(valid)
    rows = np.arange(len(x))
    aside = 0
    while len(rows):
        aside += 1
        kept[rows, (errors * kept[rows]).argmax(axis=1)] = False
        errors, count = prediction_errors(x[rows], kept[rows], order, min_error[rows])
        # One exponential variable over the mean of `count` others is rarely above this.
        limit = count * np.expm1(log_odds / count.clip(1))
        significant = valid[rows] & ~kept[rows] & (errors > limit[:, None])
        better = significant.sum(axis=1) >= spikes[rows].sum(axis=1)
        spikes[rows[better]] = significant[better]
        has_more = _has_suspect(errors, kept[rows]) & (
            aside + 1 <= _MAX_SHARE * valid[rows].sum(axis=1)
        )
        rows = rows[has_more]
        errors = errors[has_more]
    return spikes


@kernel
def _has_suspect(errors: NDArray, kept: NDArray) -> NDArray:
    """Whether the worst kept score in each row is far above their median."""
    out = np.empty(len(errors), np.bool_)
    for first in range(0, len(errors), LANES):
        row = group(first, len(errors))
        worst = 0.0
        majority = 0.0
        for t in range(errors.shape[1]):
            worst = maximum(errors[row, t] * kept[row, t], worst)
        for t in range(errors.shape[1]):
            majority += where(_SUSPECT * errors[row, t] < worst, 1.0, -1.0) * kept[row, t]
        out[row] = where(majority < 0, 0.0, 1.0)
    return out
