"""Pulses that another radar hit.

Weather and clutter change smoothly from pulse to pulse, so in each beam a short linear predictor
removes most of them. A spike is a pulse that is far from what the pulses before it predict, and
from what the pulses after it predict too. Spikes spoil the predictor and hide each other, so the
suspects are all set aside before any is judged, as in Rosner's test for outliers.
"""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.timing import even_runs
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
    """Which of the valid pulses (..., L) of beams (..., B, L) are spikes. `times` is (L,)."""
    pulses, rarity = valid.shape[-1], np.log(np.prod(beams.shape[-2:]) / _FALSE_ALARM)
    beams, known = beams.reshape(-1, *beams.shape[-2:]), valid.reshape(-1, pulses)
    hit = np.zeros_like(known)
    every = np.arange(pulses)
    runs = [(run, rarity) for run in ([every] if times is None else even_runs(times, _LEAST))]
    if runs[0][0][1] > 1:  # in a stagger, all the pulses predict better, with longer tails
        runs.append((every, _UNEVEN * rarity))
    for run, rare in runs:
        for block in np.array_split(run, -(-len(run) // _BLOCK)):
            each = (x if len(block) == pulses else x[..., block] for x in (beams, known))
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
    power = ((beams.real**2 + beams.imag**2) * valid).sum(axis=1) / valid.sum()
    least, hit = _DEEPEST * power.max() + 1e-300, np.zeros_like(valid)
    worst = np.array([surprise(beam, valid, order, least)[0][valid].max() for beam in beams])
    for beam in np.argsort(-worst)[:_BEAMS]:
        kept, found = valid & ~hit, np.zeros_like(valid)
        while True:
            score, count = surprise(beams[beam], kept, order, least)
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


@kernel
def surprises(x: NDArray, kept: NDArray, order: int, least: NDArray) -> NDArray:
    """The errors that `surprise` gives, for each row of x."""
    out = np.empty(x.shape)
    for i in range(len(x)):
        out[i] = surprise(x[i], kept, order, least[i])[0]
    return out


@kernel
def surprise(x: NDArray, kept: NDArray, order: int, least: float) -> tuple[NDArray, int]:
    """Each pulse's squared error of prediction over the mean one, and how many are in that mean.

    Burg's recursion fits the predictor to the `kept` pulses, and only they predict. Beside a hole
    or an end, only one side may have `order` of them in a row, and then that side alone is used.
    """
    pulses = len(x)
    before, after = np.zeros(pulses, np.int64), np.zeros(pulses, np.int64)
    for t in range(1, pulses):
        before[t] = before[t - 1] + 1 if kept[t - 1] else 0
        after[-1 - t] = after[-t] + 1 if kept[-t] else 0
    forward, backward, out, used = x.copy(), x.copy(), np.zeros(pulses), 0
    for k in range(order + 1):
        count, cross, power = 0, 0j, 1e-300
        for t in range(k, pulses):
            if kept[t] and before[t] >= k:
                f, b = forward[t], backward[t - k]
                count, cross = count + 1, cross + f * np.conj(b)
                power += f.real**2 + f.imag**2 + b.real**2 + b.imag**2
        if k and 2 * count < kept.sum():
            break
        reflection, used = 2 * cross / power if k else 0j, count - k
        scale = power * (1 - abs(reflection) ** 2) / (2 * max(used, 1)) + least
        for t in range(k, pulses):  # each error stands at the pulse that it predicts
            f, b = forward[t], backward[t - k]
            forward[t], backward[t - k] = f - reflection * b, b - np.conj(reflection) * f
        for t in range(pulses):
            if max(before[t], after[t]) >= k:
                f, b = forward[t], backward[t]
                ahead = f.real**2 + f.imag**2 if before[t] >= k else np.inf
                behind = b.real**2 + b.imag**2 if after[t] >= k else np.inf
                out[t] = min(ahead, behind) / scale
    return out, used
