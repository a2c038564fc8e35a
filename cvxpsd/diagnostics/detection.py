"""Whether a gate, or one of its sources, holds anything more than noise."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft, special

from cvxpsd.array.gate import Gate
from cvxpsd.diagnostics.runs import brightest
from cvxpsd.estimators.noise import Noise
from cvxpsd.likelihood.noise import FEWEST_FOR_A_FLOOR
from cvxpsd.model.mixing import energy, row_energy
from cvxpsd.screening.prediction import explained_share

_FALSE_ALARM = 0.01
_PREDICTABLE_BY_CHANCE = 0.005
_OVER_THE_NOISE = 0.05  # takes its place where there is surely more power than the given noise
_ORDERS = 1, 2  # of the predictors
_FEWEST = 20  # samples that a noise level counts as, so that a rough one cannot excuse an echo
_EVIDENCE = 6.0, 2.0  # that one of N sources needs: the first, plus the second times log N
_NOT_WHITE = 2.0  # that it needs against a higher floor too, which has no velocity
_RESIDUE = 1e-7  # of the strongest source; that much of it is found elsewhere


def holds_only_noise(gates: Gate, noise: Noise) -> NDArray:
    """For each gate, whether no block of beams and bins is brighter than noise is likely to be.

    Against a level that is a single beam's own mean power, a block is a share of a total, with a
    beta distribution. Against any other it has an F distribution.
    """
    samples = noise.samples
    array, (count, trials, _, pulses) = gates.array, gates.y.shape
    weights = array.modes[:, array.beams] / np.sqrt(array.gain[array.beams])
    overlap, mean = abs(weights.conj().T @ weights) ** 2, gates.valid.sum() / pulses
    level = noise.floor[:, None] * mean * array.gain[array.beams]
    widths = 2 ** np.arange(int(np.log2(pulses)) + 1)
    heights = sorted({1, min(4, len(overlap)), len(overlap)})
    known, index = np.unique(np.clip(samples, _FEWEST, 1e7).round(), return_inverse=True)

    def limits(height: int) -> NDArray:
        """(G, widths)."""
        freedom = trials * height**2 / overlap[:height, :height].sum()
        cells = len(heights) * len(widths) * (len(overlap) // height) * pulses
        chance = _FALSE_ALARM / cells * np.sqrt(widths)
        limit = special.fdtri(2 * freedom * widths, 2 * known[:, None], 1 - chance)[index]
        others = (gates.samples - trials * widths).clip(1e-3)
        share = special.betaincinv(trials * widths, others, 1 - chance)
        return np.where(
            samples[:, None] == 0, np.maximum(share * gates.samples / (trials * widths), 2), limit
        )

    # Most echoes are plain from a beam's power alone, which is its widest block or more.
    power = row_energy(gates.beams)[:, array.beams] / level / pulses
    rows = np.flatnonzero(power.max(axis=1) <= limits(1)[:, -1])
    raised = (noise.floor > noise.usable) & ~noise.in_doubt
    chance = np.where(raised[rows], _OVER_THE_NOISE, _PREDICTABLE_BY_CHANCE)
    beams = (
        gates.beams[rows]
        if len(overlap) == gates.beams.shape[2]
        else gates.beams[rows][:, :, array.beams]
    )
    white = ~_is_predictable(gates, beams, chance)
    rows = rows[white]
    cells = energy(fft.fft(beams[white], overwrite_x=True).swapaxes(0, 1))
    cells *= 1 / (pulses * level[rows, :, None])
    quiet = np.zeros(count, bool)
    quiet[rows] = True
    for height in heights if len(rows) else ():
        blocks = cells[:, : len(overlap) // height * height]
        if height > 1:
            blocks = blocks.reshape(len(rows), -1, height, pulses).mean(axis=2)
        quiet[rows] &= (brightest(blocks, len(widths)).max(axis=1) <= limits(height)[rows]).all(
            axis=1
        )
    return quiet


def _is_predictable(gates: Gate, beams: NDArray, chance: NDArray) -> NDArray:
    """Whether the pulses of any beam (G, J, B, L) say something about the next one: (G,).

    That shows a wide echo, which no block of bins does, and needs no level of noise. Each pulse is
    regressed on the p before it. For n pulses of white noise, the share R² that is explained gives
    −(n − p) log(1 − R²) about a gamma distribution of shape p. Each interval is regressed apart.

    `chance` (G,) is that of a false alarm.
    """
    intervals = np.ones_like(gates.valid[:, 1:]) if gates.times is None else np.diff(gates.times)
    by_the_filter = gates.valid.sum() / gates.samples - 1
    predictable, (chances, index) = (
        np.zeros(len(beams), bool),
        np.unique(chance, return_inverse=True),
    )
    x = np.ascontiguousarray(beams.swapaxes(1, 2)).reshape(-1, gates.valid.size)
    places = np.arange(gates.valid.size).reshape(gates.valid.shape)
    for order in _ORDERS:
        whole = sliding_window_view(gates.valid, order + 1, axis=-1).all(axis=-1)
        last_interval = intervals[:, order - 1 :]
        kinds = np.unique(last_interval[whole])
        evidence = np.zeros(len(x))
        for interval in kinds:
            starts = places[:, :-order][whole & (last_interval == interval)]
            correlation = np.sqrt(explained_share(x, starts, order)) - by_the_filter
            evidence -= max(len(starts) - order, 0) * np.log1p(
                -(correlation.clip(0, 1 - 1e-9) ** 2)
            )
        tests = len(_ORDERS) * beams.shape[2]
        limit = special.gammainccinv(order * max(len(kinds), 1), chances / tests)[index]
        predictable |= evidence.reshape(-1, beams.shape[2]).max(axis=1) > limit
    return predictable


def is_empty(gate: Gate, spectrum: NDArray, floor: NDArray) -> NDArray:
    """Which sources (G, N) are too weak to tell from the floor, by expected log likelihood ratio.

    Args:
        gate: G stacked gates.
        spectrum: (G, N, bins).
        floor: (G, N, bins) or what broadcasts to it, as the variance of one element's sample.
    """
    sent = gate.y.shape[-1] / spectrum.shape[-1]  # uneven pulses fill only some of their grid
    snr = spectrum * (sent * gate.array.beam_gain[:, None] / floor)
    power = snr.sum(axis=-1)
    mean_log = np.log((1 + snr).astype(np.float32)).sum(axis=-1)
    evidence = len(gate.valid) * (power - mean_log)
    bins = snr.shape[-1]
    over_white = len(gate.valid) * (bins * np.log1p(power / bins) - mean_log)
    needed = _EVIDENCE[0] + _EVIDENCE[1] * np.log(snr.shape[-2])
    is_white = (over_white < _NOT_WHITE) & (gate.samples >= FEWEST_FOR_A_FLOOR)
    faint = power < _RESIDUE * power.max(axis=-1, keepdims=True)
    return (evidence < needed) | is_white | faint
