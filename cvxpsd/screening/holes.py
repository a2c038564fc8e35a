"""Samples that hold no data: NaN, a recorder's zeros, and elements that are dead."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from cvxpsd.radar.timing import MIN_PULSES
from cvxpsd.support.jit import kernel

_TINY, _HUGE = 1e-100, 1e100  # beyond these, the square of a sample could underflow or overflow
_MOSTLY_LOST = 0.25  # an element that lacks more of its samples is left out, in place of the pulses
_FAINT = 0.02  # of the others' variance; an element with less is dead
_BY_CHANCE = 0.01  # zeros that rounding would give less often than this were put there


def cleared(iq: NDArray, off: NDArray, gain: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """iq (G, C, M, pulses) with zeros in its holes; dead elements (G, M); valid pulses (G, pulses).

    `off` and `gain` are as for `usable`. Few gates have a hole, so only suspects are searched.
    """
    y = np.ma.filled(iq.astype(complex, order="C"), np.nan)
    dead, valid = np.tile(off, (len(y), 1)), np.ones((len(y), y.shape[-1]), bool)
    for g in np.flatnonzero(suspects(y, off)):
        each = [marked(channel) for channel in y[g]]
        for channel in each:
            dead[g] |= usable(channel, off, gain)[0]
        for channel in each:
            valid[g] &= ~np.isnan(channel[~dead[g]]).any(axis=0) & ~dead[g].all()
        y[g] = np.where(valid[g] & ~dead[g, :, None], each, 0)
    y[:, :, off] = 0
    return y, dead, valid


@kernel
def suspects(y: NDArray, off: NDArray) -> NDArray:
    """Whether each gate has a sample that is zero, out of range or NaN, or a faint element."""
    out, pulses = np.zeros(len(y), np.bool_), y.shape[-1]
    for g in range(len(y)):
        for channel in y[g]:
            least, most, sound = np.inf, 0.0, 0
            for m in range(len(off)):
                total, energy, count = 0j, 0.0, 0
                for x in channel[m]:
                    size = x.real**2 + x.imag**2
                    total, energy = total + x, energy + size
                    count += _TINY**2 < size < _HUGE**2
                if not off[m]:
                    spread = energy - abs(total) ** 2 / pulses
                    least, most = min(least, spread - 1e-14 * energy), max(most, spread)
                    sound += count - pulses
            out[g] |= sound < 0 or least < _FAINT * most
    return out


def marked(iq: NDArray) -> NDArray:
    """A complex copy of iq (M, pulses), with NaN for every sample that holds no data."""
    iq = np.ma.filled(iq.astype(complex, order="C"), np.nan)
    size = abs(iq)
    zero, in_range = size == 0, (size > _TINY) & (size < _HUGE)
    iq[~(zero | in_range)] = np.nan
    if zero.any() and (heard := iq[in_range]).size:
        chance = _chance_of_zero(heard)
        blank = zero.any(axis=0) & ~(size > 0).any(axis=0)
        if _too_many(blank, chance ** len(iq)):
            iq[:, blank], zero[:, blank] = np.nan, False
        if _too_many(zero, chance):
            iq[zero] = np.nan
    return iq


def _chance_of_zero(samples: NDArray) -> float:
    """At most, if the samples were rounded to the least step that there is between them."""
    parts = abs(np.array([samples.real, samples.imag]))
    step, typical = np.diff(np.union1d(parts, 0)).min(), np.median(parts, axis=1)
    return float(np.prod(step / np.maximum(typical, step)))


def _too_many(found: NDArray, chance: float) -> bool:
    return bool(found.any() and special.bdtrc(found.sum() - 1, found.size, chance) < _BY_CHANCE)


def usable(iq: NDArray, off: NDArray, gain: NDArray) -> tuple[NDArray, NDArray]:
    """Which elements are dead (M,), and which pulses are valid on all the others.

    `off` (M,) are known to be dead, and `gain` (M,) is the power that each should have, in ratio.
    """
    bad, dead, valid = np.isnan(iq), off.copy(), np.ones(iq.shape[1], bool)
    if bad.any():
        heard = bad.mean(axis=0) <= np.median(bad.mean(axis=0))
        dead |= bad[:, heard].mean(axis=1) > _MOSTLY_LOST
        valid = ~bad[~dead].any(axis=0) & ~dead.all()
    if valid.sum() >= MIN_PULSES and (~dead).sum() > 2:
        samples = iq[~dead][:, valid]
        spread = samples.var(axis=1)
        if spread.min() < _FAINT * spread.max():
            relative = spread / np.maximum(gain[~dead], 1e-300)
            typical = np.quantile([spread, relative], 0.75, axis=1)
            alive = typical[0] > 1e-20 * np.mean(abs(samples) ** 2)  # not a constant signal
            dead[~dead] = alive & (spread < _FAINT * typical[0]) & (relative < _FAINT * typical[1])
    return dead, valid
