"""Samples that hold no data: NaN, a recorder's zeros, and elements that are dead."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from cvxpsd.radar.support.batches import quantile_of
from cvxpsd.radar.timing import MIN_PULSES
from cvxpsd.support.jit import kernel

# Beyond these, the square of a sample could underflow or overflow.
_TINY = 1e-100
_HUGE = 1e100
_MOSTLY_LOST = 0.25  # an element that lacks more of its samples is left out, in place of the pulses
_DEAD = 0.02  # of the others' variance; an element with less is dead
_CONSTANT = 1e-20  # of its power: a signal that varies less shows no element to be dead
_BY_CHANCE = 0.01  # zeros that rounding would give less often than this were put there


def cleared(iq: NDArray, off: NDArray, gain: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """iq (G, C, M, pulses) with zeros in its holes; dead elements (G, M); valid pulses (G, pulses).

    `off` and `gain` are as for `dead_elements`. Only the few gates that are suspect are searched.
    """
    y = np.ma.filled(iq.astype(complex, order="C"), np.nan)
    dead = np.tile(off, (len(y), 1))
    valid = np.ones((len(y), y.shape[-1]), bool)
    rows = np.flatnonzero(suspects(y, off))
    if len(rows):
        some = marked(y[rows])
        dead[rows] = dead_elements(some, off, gain).any(axis=1)
        valid[rows] = _valid_pulses(np.isnan(some).any(axis=1), dead[rows])
        y[rows] = np.where(valid[rows, None, None] & ~dead[rows, None, :, None], some, 0)
    y[:, :, off] = 0
    return y, dead, valid


@kernel
def suspects(y: NDArray, off: NDArray) -> NDArray:
    """Whether each gate has a sample that is zero, out of range or NaN, or a weak element."""
    out = np.zeros(len(y), np.bool_)
    pulses = y.shape[-1]
    for g in range(len(y)):
        for channel in y[g]:
            weakest = np.inf
            strongest = 0.0
            bad_samples = 0
            for m in range(len(off)):
                total = 0j
                energy = 0.0
                count = 0
                for x in channel[m]:
                    size = x.real**2 + x.imag**2
                    total = total + x
                    energy = energy + size
                    count += _TINY**2 < size < _HUGE**2
                if not off[m]:
                    variation = energy - abs(total) ** 2 / pulses
                    weakest = min(weakest, variation - 1e-14 * energy)
                    strongest = max(strongest, variation)
                    bad_samples += pulses - count
            out[g] |= bad_samples > 0 or weakest < _DEAD * strongest
    return out


def marked(iq: NDArray) -> NDArray:
    """A copy of iq (..., M, pulses), with NaN for every sample that holds no data."""
    size = abs(iq)
    zero = size == 0
    in_range = (size > _TINY) & (size < _HUGE)
    lost = ~(zero | in_range)
    doubted = zero.any(axis=(-2, -1)) & in_range.any(axis=(-2, -1))
    if doubted.any():
        lost[doubted] |= _filled_with_zeros(iq[doubted], zero[doubted], in_range[doubted])
    return np.where(lost, np.nan, iq)


def _filled_with_zeros(iq: NDArray, zero: NDArray, in_range: NDArray) -> NDArray:
    """Which zeros (G, M, pulses) are too many to have come from rounding.

    Whole pulses are judged first, and then the single samples that are left.
    """
    chance = _chance_of_zero(iq, in_range)
    blank = np.logical_and(zero.any(axis=1), ~in_range.any(axis=1))
    blank &= _too_many(blank, chance ** iq.shape[1])[:, None]
    others = zero & ~blank[:, None]
    scattered = _too_many(others.reshape(len(iq), -1), chance)
    return blank[:, None] | (others & scattered[:, None, None])


def _chance_of_zero(iq: NDArray, in_range: NDArray) -> NDArray:
    """At most (G,), if the samples were rounded to the least step that there is between them."""
    samples = np.where(in_range, iq, 0).reshape(len(iq), -1)
    parts = abs(np.stack([samples.real, samples.imag], axis=1))
    steps = np.diff(np.sort(parts.reshape(len(iq), -1)))
    step = steps.min(axis=1, where=steps > 0, initial=np.inf)[:, None]
    typical = quantile_of(parts, in_range.reshape(len(iq), 1, -1), 0.5)
    return np.prod(step / np.maximum(typical, step), axis=1)


def _too_many(is_zero: NDArray, chance: NDArray) -> NDArray:
    """Whether each row of `is_zero` (G, places) has more than its chance (G,) would give."""
    return special.bdtrc(is_zero.sum(axis=1) - 1, is_zero.shape[1], chance) < _BY_CHANCE


def dead_elements(iq: NDArray, off: NDArray, gain: NDArray) -> NDArray:
    """Which elements (..., M) of `marked` samples (..., M, pulses) are mostly lost, or too weak.

    `off` (M,) are known to be dead, and `gain` (M,) is the power that each should have, in ratio.
    An element whose gain is zero may be as weak as it likes.
    """
    lost = np.isnan(iq)
    lost_elements = lost.sum(axis=-2, keepdims=True)
    is_typical = lost_elements <= np.median(lost_elements, axis=-1, keepdims=True)
    dead = off | ((lost & is_typical).sum(axis=-1) > _MOSTLY_LOST * is_typical.sum(axis=-1))
    valid = _valid_pulses(lost, dead)
    judged = (valid.sum(axis=-1) >= MIN_PULSES) & ((~dead).sum(axis=-1) > 2)
    if judged.any():
        dead[judged] |= _too_weak(iq[judged], valid[judged], ~dead[judged], gain)
    return dead


def _valid_pulses(lost: NDArray, dead: NDArray) -> NDArray:
    """Those (..., pulses) that no element has `lost` (..., M, pulses), except the dead (..., M)."""
    return ~(lost & ~dead[..., None]).any(axis=-2) & ~dead.all(axis=-1, keepdims=True)


def _too_weak(iq: NDArray, valid: NDArray, alive: NDArray, gain: NDArray) -> NDArray:
    """The elements (G, M) that vary far less than most, and than their `gain` would explain."""
    used = valid[:, None] & alive[..., None]
    samples = np.where(used, iq, 0)
    variance = samples.var(axis=2, where=valid[:, None])
    relative = variance / np.maximum(gain, 1e-300)
    typical = quantile_of(variance, alive, 0.75)[:, None]
    typical_relative = quantile_of(relative, alive, 0.75)[:, None]
    varies = typical > _CONSTANT * np.mean(abs(samples) ** 2, axis=(1, 2), where=used)[:, None]
    return (
        varies & (gain > 0) & (variance < _DEAD * typical) & (relative < _DEAD * typical_relative)
    )
