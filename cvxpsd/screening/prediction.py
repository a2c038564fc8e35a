"""How far each pulse is from what its neighbours predict."""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.support.jit import kernel

TINY = 1e-30  # a power that single precision still holds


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
    before, after = _in_a_row(kept)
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


@kernel
def _in_a_row(kept: NDArray) -> tuple[NDArray, NDArray]:
    """How many pulses are kept just before each, and just after."""
    before, after = np.zeros(len(kept), np.int64), np.zeros(len(kept), np.int64)
    for t in range(1, len(kept)):
        before[t] = before[t - 1] + 1 if kept[t - 1] else 0
        after[-1 - t] = after[-t] + 1 if kept[-t] else 0
    return before, after


@kernel
def worst_surprises(beams: NDArray, kept: NDArray, order: int, least: float) -> NDArray:
    """The largest `surprise` of a kept pulse in each of the beams (L, B), all of them at once."""
    (pulses, size), one = beams.shape, np.float32(1)
    before, after = _in_a_row(kept)
    fr, fi = beams.real.copy(), beams.imag.copy()  # the forward errors, and the backward ones
    br, bi, worst = fr.copy(), fi.copy(), np.zeros(size, np.float32)
    while order and 2 * (kept & (before >= order)).sum() < kept.sum():
        order -= 1
    for k in range(order + 1):
        re, im, power = np.zeros_like(worst), np.zeros_like(worst), np.full_like(worst, TINY)
        used = np.flatnonzero(kept & (before >= k))
        for i in used:
            p, q, r, s = fr[i], fi[i], br[i - k], bi[i - k]
            for b in range(size):
                re[b] += p[b] * r[b] + q[b] * s[b]
                im[b] += q[b] * r[b] - p[b] * s[b]
                power[b] += p[b] * p[b] + q[b] * q[b] + r[b] * r[b] + s[b] * s[b]
        step = np.float32(2 * (k > 0)) / power
        re, im = re * step, im * step
        for t in range(k, pulses if k else 0):
            p, q, r, s = fr[t], fi[t], br[t - k], bi[t - k]
            for b in range(size):
                pb, qb, rb, sb = p[b], q[b], r[b], s[b]
                p[b], q[b] = pb - re[b] * rb + im[b] * sb, qb - re[b] * sb - im[b] * rb
                r[b], s[b] = rb - re[b] * pb - im[b] * qb, sb - re[b] * qb + im[b] * pb
        # In single precision, 1 − |reflection|² has no digits below about a millionth.
        left = np.maximum(one - re * re - im * im, np.float32(1e-6))
        gain = one / (power * left / np.float32(2 * max(len(used) - k, 1)) + np.float32(least))
        for t in range(pulses):
            if kept[t] and min(max(before[t], after[t]), order) == k:
                p, q = (fr[t], fi[t]) if before[t] >= k else (br[t], bi[t])
                r, s = (br[t], bi[t]) if after[t] >= k else (p, q)
                for b in range(size):
                    error = min(p[b] * p[b] + q[b] * q[b], r[b] * r[b] + s[b] * s[b])
                    worst[b] = max(worst[b], error * gain[b])
    return worst
