"""Whether a gate, or one of its sources, holds anything more than noise."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

from cvxpsd.gate.gate import Gate
from cvxpsd.model.mixing import apply, energy

_FALSE_ALARM = 0.01
_FEWEST = 20  # samples that a noise level counts as, so that a rough one cannot excuse an echo
_EVIDENCE = 6.0, 2.0  # that one of N sources needs: the first, plus the second times log N
_RESIDUE = 1e-7  # of the strongest source; that much of it is found elsewhere


def holds_only_noise(gate: Gate, noise: float, samples: float) -> bool:
    """Whether no block of beams and bins, of any size, is brighter than noise is likely to be.

    `samples` is how many the noise level rests on.
    """
    array, (trials, _, pulses) = gate.array, gate.y.shape
    weights = array.modes[:, array.beams] / np.sqrt(array.gain[array.beams])
    overlap = abs(weights.conj().T @ weights) ** 2
    beams = fft.fft(apply(weights.conj().T, gate.modes), norm="ortho")
    cells = energy(beams) / (noise * gate.valid.sum() / pulses)
    widths = 2 ** np.arange(int(np.log2(pulses)) + 1)
    heights, known = sorted({1, min(4, len(cells)), len(cells)}), np.clip(samples, _FEWEST, 1e7)
    for height in heights:
        blocks = cells[: len(cells) // height * height].reshape(-1, height, pulses).mean(axis=1)
        freedom = trials * height**2 / overlap[:height, :height].sum()
        for width in widths:
            chance = _FALSE_ALARM / (len(heights) * len(widths) * blocks.size) * np.sqrt(width)
            if blocks.max() > special.fdtri(2 * freedom * width, 2 * known, 1 - chance):
                return False
            blocks = (blocks + np.roll(blocks, width, axis=1)) / 2
    return True


def is_empty(gate: Gate, spectrum: NDArray, noise: float) -> NDArray:
    """Which sources (N,) are too weak to tell from noise, by expected log likelihood ratio."""
    snr = spectrum * (gate.array.beam_gain[:, None] / (noise + gate.spill))
    evidence, power = len(gate.y) * (snr - np.log1p(snr)).sum(axis=1), snr.sum(axis=1)
    needed = _EVIDENCE[0] + _EVIDENCE[1] * np.log(len(snr))
    return (evidence < needed) | (power < _RESIDUE * power.max())
