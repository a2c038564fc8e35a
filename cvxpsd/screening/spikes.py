"""Pulses that another radar hit.

Weather and clutter change smoothly from pulse to pulse, so in each beam a short linear predictor
removes most of them. A spike is a pulse that is far from what the pulses before it predict, and
from what the pulses after it predict too. Spikes spoil the predictor and hide each other, so the
suspects are all set aside before any is judged, as in Rosner's test for outliers.
"""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.timing import even_runs
from cvxpsd.screening.prediction import TINY, surprise, worst_surprises
from cvxpsd.support.jit import kernel

_FALSE_ALARM = 2e-4  # for each gate, were the predictor known; about 0.1% is measured
_ORDER, _PULSES_AN_ORDER = 4, 8  # the predictor's most, and the pulses that each order needs
_SUSPECT = 8.0  # times the median squared error, for a pulse to be set aside
_UNEVEN = 2.0  # times the log of the odds, where the predictor runs over uneven pulses
_BEAMS = 6  # those with the worst errors are searched
_MOST = 0.25  # of the pulses; more than this are not spikes, but an echo that comes and goes
_LEAST = 6  # pulses, below which no scale can be trusted
_BLOCK = 256  # pulses that are judged together, so that the cost grows with the record's length
_DEEPEST = 1e-9  # of the strongest beam's power; smaller errors are rounding


def find(beams: NDArray, valid: NDArray, times: NDArray | None = None) -> NDArray:
    """Which of the valid pulses (..., L) of beams (..., L, B) are spikes. `times` is (L,).

    The beams are in single precision, and no larger than about one.
    """
    pulses, rarity = valid.shape[-1], np.log(np.prod(beams.shape[-2:]) / _FALSE_ALARM)
    beams, known = beams.reshape(-1, *beams.shape[-2:]), valid.reshape(-1, pulses)
    hit = np.zeros_like(known)
    every = np.arange(pulses)
    runs = [(run, rarity) for run in ([every] if times is None else even_runs(times, _LEAST))]
    if runs[0][0][1] > 1:  # in a stagger, all the pulses predict better, with longer tails
        runs.append((every, _UNEVEN * rarity))
    for run, rare in runs:
        for block in np.array_split(run, -(-len(run) // _BLOCK)):
            each = (x if len(block) == pulses else x[:, block] for x in (beams, known))
            hit[:, block] |= _search_each(*map(np.ascontiguousarray, each), rare)
    return hit.reshape(valid.shape)


@kernel
def _search_each(beams: NDArray, valid: NDArray, rarity: float) -> NDArray:
    hit = np.zeros_like(valid)
    for i in range(len(valid)):
        if valid[i].sum() >= _LEAST:
            hit[i] = _search(beams[i], valid[i], rarity)
    return hit


@kernel
def _search(beams: NDArray, valid: NDArray, rarity: float) -> NDArray:
    order = min(max(valid.sum() // _PULSES_AN_ORDER, 1), _ORDER)
    power, hit = np.zeros(beams.shape[1], np.float32), np.zeros_like(valid)
    for t in np.flatnonzero(valid):
        for b in range(len(power)):
            power[b] += beams[t, b].real ** 2 + beams[t, b].imag ** 2
    least = _DEEPEST * power.max() / valid.sum() + TINY
    worst = worst_surprises(beams, valid, order, least) if len(power) > 1 else power
    for beam in np.argsort(-worst)[:_BEAMS]:
        x, kept, found = beams[:, beam].astype(np.complex128), valid & ~hit, np.zeros_like(valid)
        while True:
            score, count = surprise(x, kept, order, least)
            # One exponential variable over the mean of `count` others is rarely above this.
            sure = valid & ~kept & (score > count * np.expm1(rarity / max(count, 1)))
            if sure.sum() >= found.sum():
                found = sure
            suspect = (score * kept).argmax()
            crowded = (valid & ~kept).sum() + 1 > _MOST * valid.sum()
            if crowded or score[suspect] <= _SUSPECT * np.median(score[kept]):
                break
            kept[suspect] = False
        hit |= found
    return hit
