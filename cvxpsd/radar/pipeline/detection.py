"""Whether a gate, or one of its sources, holds anything more than noise."""

from functools import reduce

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

from cvxpsd.model.mixing import energy
from cvxpsd.radar.pipeline.noise import Noise
from cvxpsd.radar.preprocessing.gate import Gate
from cvxpsd.radar.preprocessing.noise_floor import MIN_FLOOR_SAMPLES
from cvxpsd.radar.preprocessing.prediction import explained_share
from cvxpsd.radar.support.energy import row_energy
from cvxpsd.radar.support.runs import brightest

_FALSE_ALARM = 0.01
_PREDICTABLE_BY_CHANCE = 0.005
_ORDERS = 1, 2  # of the predictors
_MIN_SAMPLES = 20  # that a noise level counts as, so that a rough one cannot excuse an echo
# The log likelihood ratio that one of N sources needs: the first, plus the second times log N.
_EVIDENCE = 6.0, 2.0
_NOT_WHITE = 2.0  # that it needs against a higher floor too, where the floor is in doubt
_FAINT = (
    3.0  # times the floor: among other beams, a weaker white echo may come from the array's flaws
)
_RESIDUE = 1e-7  # of the strongest source; that much of it is found elsewhere


def holds_only_noise(gates: Gate, noise: Noise) -> NDArray:
    """For each gate, whether no block of beams and bins is brighter than noise is likely to be.

    Against a level that is a single beam's own mean power, a block is a share of a total, with a
    beta distribution. Against any other it has an F distribution.
    """
    samples = noise.samples
    array = gates.array
    count, trials, _, pulses = gates.y.shape
    weights = array.modes[:, array.resolved] / np.sqrt(array.gain[array.resolved])
    overlap = abs(weights.conj().T @ weights) ** 2
    level = np.outer(noise.usable * gates.pulses / pulses, array.gain[array.resolved])
    widths = 2 ** np.arange(int(np.log2(pulses)) + 1)
    beam_counts = sorted({1, min(4, len(overlap)), len(overlap)})
    known, index = np.unique(np.clip(samples, _MIN_SAMPLES, 1e7).round(), return_inverse=True)
    totals, total_index = np.unique(gates.samples, return_inverse=True)

    def limits(beam_count: int) -> NDArray:
        """The threshold (G, widths) for blocks of this many beams, and of each width in bins."""
        freedom = trials * beam_count**2 / overlap[:beam_count, :beam_count].sum()
        cells = len(beam_counts) * len(widths) * (len(overlap) // beam_count) * pulses
        chance = _FALSE_ALARM / cells * np.sqrt(widths)
        limit = special.fdtri(2 * freedom * widths, 2 * known[:, None], 1 - chance)[index]
        others = (totals[:, None] - trials * widths).clip(1e-3)
        share = special.betaincinv(trials * widths, others, 1 - chance)
        over_the_mean = np.maximum(share * totals[:, None] / (trials * widths), 2)
        return np.where(samples[:, None] == 0, over_the_mean[total_index], limit)

    # Most echoes are plain from a beam's power alone, which is its widest block or more.
    power = row_energy(gates.beams)[:, array.resolved] / level / pulses
    rows = np.flatnonzero(power.max(axis=1) <= limits(1)[:, -1])

    beams = gates.beams[rows]
    beams = beams if len(overlap) == beams.shape[2] else beams[:, :, array.resolved]
    by_the_filter = gates.pulses[rows] / gates.samples[rows] - 1
    white = ~_is_predictable(beams, gates.valid[rows], gates.times, by_the_filter)
    rows = rows[white]
    cells = energy(fft.fft(beams[white], overwrite_x=True).swapaxes(0, 1))
    cells *= 1 / (pulses * level[rows, :, None])
    quiet = np.zeros(count, bool)
    quiet[rows] = True
    for beam_count in beam_counts if len(rows) else ():
        blocks = cells[:, : len(overlap) // beam_count * beam_count]
        if beam_count > 1:
            blocks = blocks.reshape(len(rows), -1, beam_count, pulses).mean(axis=2)
        peaks = brightest(blocks, len(widths)).max(axis=1)
        quiet[rows] &= (peaks <= limits(beam_count)[rows]).all(axis=1)
    return quiet


def _is_predictable(
    beams: NDArray, valid: NDArray, times: NDArray | None, by_the_filter: NDArray
) -> NDArray:
    """Whether the pulses of any beam (G, J, B, L) say something about the next one: (G,).

    That shows a wide echo, which no block of bins does, and needs no level of noise. Each pulse is
    regressed on the p before it. For n pulses of white noise, the share R² that is explained gives
    −(n − p) log(1 − R²) about a gamma distribution of shape p. Each interval is regressed apart.

    Args:
        valid, times: as a `Gate` has them.
        by_the_filter: (G,), the most correlation that the clutter filter can give to noise.

    """
    count, trials, beam_count, pulses = beams.shape
    predictable = np.zeros(count, bool)
    intervals = np.ones((trials, pulses - 1)) if times is None else np.diff(times)
    x = np.ascontiguousarray(beams.swapaxes(1, 2)).reshape(-1, trials * pulses)
    for order in _ORDERS:
        is_unbroken = reduce(
            np.logical_and, (valid[..., i : pulses - order + i] for i in range(order + 1))
        )
        evidence = np.zeros((count, beam_count))
        kinds = np.zeros(count)
        for interval in np.unique(intervals):
            starts = np.zeros(valid.shape, bool)
            starts[..., :-order] = is_unbroken & (intervals[:, order - 1 :] == interval)
            by_beam = starts.repeat(beam_count, axis=0).reshape(x.shape)
            share = explained_share(x, by_beam, order).reshape(count, beam_count)
            correlation = (np.sqrt(share) - by_the_filter[:, None]).clip(0, 1 - 1e-9)
            used = np.count_nonzero(starts, axis=(1, 2))
            evidence -= (used[:, None] - order).clip(0) * np.log1p(-(correlation**2))
            kinds += used > 0
        tail = special.gammaincc(order * kinds.clip(1), evidence.max(axis=1))
        predictable |= tail < _PREDICTABLE_BY_CHANCE / (len(_ORDERS) * beam_count)
    return predictable


def is_empty(gate: Gate, spectrum: NDArray, floor: NDArray, in_doubt: NDArray) -> NDArray:
    """Which sources (G, N) are too weak to tell from the floor, by expected log likelihood ratio.

    Args:
        gate: G stacked gates.
        spectrum: (G, N, bins).
        floor: (G, N, bins) or what broadcasts to it, as the variance of one element's sample.
        in_doubt: (G,), whether the noise was not known, so that a white spectrum may be part of it.
    """
    sent = gate.y.shape[-1] / spectrum.shape[-1]  # uneven pulses fill only some of their grid
    snr = spectrum * (sent * gate.array.beam_gain[:, None] / floor)
    power = snr.sum(axis=-1)
    mean_log = np.log((1 + snr).astype(np.float32)).sum(axis=-1)
    evidence = gate.y.shape[1] * (power - mean_log)
    bins = snr.shape[-1]
    over_white = gate.y.shape[1] * (bins * np.log1p(power / bins) - mean_log)
    needed = _EVIDENCE[0] + _EVIDENCE[1] * np.log(snr.shape[-2])
    is_faint = ~gate.array.is_alone & (power < _FAINT * bins)
    may_be_floor = (in_doubt[:, None] | is_faint) & (gate.samples[:, None] >= MIN_FLOOR_SAMPLES)
    is_white = (over_white < _NOT_WHITE) & may_be_floor
    is_residue = power < _RESIDUE * power.max(axis=-1, keepdims=True)
    return (evidence < needed) | is_white | is_residue
