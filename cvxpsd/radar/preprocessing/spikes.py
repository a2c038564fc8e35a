"""Pulses that another radar hit.

Weather and clutter change smoothly from pulse to pulse, so in each beam a short linear predictor
removes most of them. A spike is a pulse that is far from what the pulses before it predict, and
from what the pulses after it predict too. Spikes spoil the predictor and hide each other, so the
suspects are all set aside before any is judged, as in Rosner's test for outliers.
"""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.preprocessing.prediction import prediction_errors
from cvxpsd.radar.support.lanes import LANES, group, maximum, where
from cvxpsd.radar.timing import even_runs
from cvxpsd.support.jit import kernel

_FALSE_ALARM = 1e-4  # for each gate, were the predictor known
_ORDER, _PULSES_AN_ORDER = 4, 8  # the predictor's most, and the pulses that each order needs
_SUSPECT = 8.0  # times the median squared error, for a pulse to be set aside
_UNEVEN = 2.0  # times the log of the odds, where the predictor runs over uneven pulses
_BEAMS = 6  # those with the worst errors are searched
_MOST = 0.25  # of the pulses; more than this are not spikes, but an echo that comes and goes
_LEAST = 6  # pulses, below which no scale can be trusted
_BLOCK = 256  # pulses that are judged together, so that the cost grows with the record's length
_TINY = 1e-30  # a power that single precision still holds
_DEEPEST = 1e-9  # of the strongest beam's power; smaller errors are rounding


def find(beams: NDArray, valid: NDArray, times: NDArray | None = None) -> NDArray:
    """Which of the valid pulses (..., L) of beams (..., L, B) are spikes. `times` is (L,).

    The beams are in single precision, and no larger than about one.
    """
    pulses, rarity = valid.shape[-1], np.log(np.prod(beams.shape[-2:]) / _FALSE_ALARM)
    beams, known = beams.reshape(-1, *beams.shape[-2:]).mT, valid.reshape(-1, pulses)
    hit = np.zeros_like(known)
    every = np.arange(pulses)
    runs = [(run, rarity) for run in ([every] if times is None else even_runs(times, _LEAST))]
    if runs[0][0][1] > 1:  # in a stagger, all the pulses predict better, with longer tails
        runs.append((every, _UNEVEN * rarity))
    for run, rare in runs:
        for block in np.array_split(run, -(-len(run) // _BLOCK)):
            part = slice(None) if len(block) == pulses else block
            counts = known[:, part].sum(axis=1)
            orders = (counts // _PULSES_AN_ORDER).clip(1, _ORDER) * (counts >= _LEAST)
            for order in np.unique(orders[orders > 0]):
                gates = np.flatnonzero(orders == order)
                found = _search_beams(beams[gates][..., part], known[gates][:, part], order, rare)
                rows, places = np.nonzero(found)
                hit[gates[rows], block[places]] = True
    return hit.reshape(valid.shape)


def _search_beams(beams: NDArray, valid: NDArray, order: int, rarity: float) -> NDArray:
    """The spikes (G, L) that any of each gate's beams (G, B, L) shows."""
    gates, count, pulses = beams.shape
    x, kept = np.ascontiguousarray(beams).reshape(-1, pulses), np.repeat(valid, count, axis=0)
    power = np.vecdot(x, x * kept).real.reshape(gates, count).max(axis=1).astype(float)
    least = np.repeat(_DEEPEST * power / valid.sum(axis=1) + _TINY, count)
    scores, _ = prediction_errors(x, kept, order, least)
    rows = np.flatnonzero(_has_suspect(scores, kept))
    if count > _BEAMS:
        worst = (scores * kept).max(axis=1).reshape(gates, count)
        among_the_worst = worst >= np.sort(worst, axis=1)[:, -_BEAMS, None]
        rows = rows[among_the_worst.ravel()[rows]]

    hit = np.zeros_like(kept)
    hit[rows] = _search(x[rows], kept[rows], scores[rows], least[rows], order, rarity)
    return np.logical_or.reduce(hit.reshape(beams.shape), axis=1)


def _search(
    x: NDArray, valid: NDArray, scores: NDArray, least: NDArray, order: int, rarity: float
) -> NDArray:
    """Set aside the worst pulse of each series (S, L), for as long as that is a suspect.

    Returns:
        The spikes, from the turn that showed most.
    """
    kept, found = valid.copy(), np.zeros_like(valid)
    rows, aside = np.arange(len(x)), 0
    while len(rows):
        aside += 1
        kept[rows, (scores * kept[rows]).argmax(axis=1)] = False
        scores, count = prediction_errors(x[rows], kept[rows], order, least[rows])
        # One exponential variable over the mean of `count` others is rarely above this.
        limit = count * np.expm1(rarity / count.clip(1))
        sure = valid[rows] & ~kept[rows] & (scores > limit[:, None])
        better = sure.sum(axis=1) >= found[rows].sum(axis=1)
        found[rows[better]] = sure[better]
        again = _has_suspect(scores, kept[rows]) & (aside + 1 <= _MOST * valid[rows].sum(axis=1))
        rows, scores = rows[again], scores[again]
    return found


@kernel
def _has_suspect(scores: NDArray, kept: NDArray) -> NDArray:
    """Whether the worst kept score in each row is far above their median."""
    out = np.empty(len(scores), np.bool_)
    for first in range(0, len(scores), LANES):
        row, worst, majority = group(first, len(scores)), 0.0, 0.0
        for t in range(scores.shape[1]):
            worst = maximum(scores[row, t] * kept[row, t], worst)
        for t in range(scores.shape[1]):
            majority += where(_SUSPECT * scores[row, t] < worst, 1.0, -1.0) * kept[row, t]
        out[row] = where(majority < 0, 0.0, 1.0)
    return out
