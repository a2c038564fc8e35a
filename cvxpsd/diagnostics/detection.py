"""Whether a gate, or one of its sources, holds anything more than noise."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

from cvxpsd.array.gate import Gate
from cvxpsd.model.mixing import row_energy

_FALSE_ALARM = 0.01
_FEWEST = 20  # samples that a noise level counts as, so that a rough one cannot excuse an echo
_EVIDENCE = 6.0, 2.0  # that one of N sources needs: the first, plus the second times log N
_RESIDUE = 1e-7  # of the strongest source; that much of it is found elsewhere


def holds_only_noise(gates: Gate, noise: NDArray, samples: NDArray) -> NDArray:
    """For each gate, whether no block of beams and bins is brighter than noise is likely to be.

    `samples` is how many each noise level rests on.
    """
    array, (count, trials, _, pulses) = gates.array, gates.y.shape
    weights = array.modes[:, array.beams] / np.sqrt(array.gain[array.beams])
    overlap, mean = abs(weights.conj().T @ weights) ** 2, gates.valid.sum() / pulses
    scale = 1 / (noise[:, None] * mean * array.gain[array.beams])
    widths = 2 ** np.arange(int(np.log2(pulses)) + 1)
    heights = sorted({1, min(4, len(overlap)), len(overlap)})
    known, index = np.unique(np.clip(samples, _FEWEST, 1e7).round(), return_inverse=True)

    def limits(height: int) -> NDArray:
        """(G, widths)."""
        freedom = trials * height**2 / overlap[:height, :height].sum()
        cells = len(heights) * len(widths) * (len(overlap) // height) * pulses
        chance = _FALSE_ALARM / cells * np.sqrt(widths)
        return special.fdtri(2 * freedom * widths, 2 * known[:, None], 1 - chance)[index]

    # Most echoes are plain from a beam's power alone, which is its widest block or more.
    power = row_energy(gates.beams)[:, array.beams] * scale / pulses
    rows = np.flatnonzero(power.max(axis=1) <= limits(1)[:, -1])
    beams = fft.fft(gates.beams[rows][:, :, array.beams], norm="ortho")
    cells = (beams.real**2 + beams.imag**2).sum(axis=1) * scale[rows, :, None]
    quiet = np.isin(np.arange(count), rows)
    for height in heights if len(rows) else ():
        blocks = cells[:, : len(overlap) // height * height]
        blocks = blocks.reshape(len(rows), -1, height, pulses).mean(axis=2)
        for width, limit in zip(widths, limits(height)[rows].T, strict=True):
            quiet[rows] &= blocks.max(axis=(1, 2)) <= limit
            blocks = (blocks + np.roll(blocks, width, axis=-1)) / 2
    return quiet


def is_empty(gate: Gate, spectrum: NDArray, noise: NDArray) -> NDArray:
    """Which sources (..., N) are too weak to tell from noise, by expected log likelihood ratio."""
    sent = gate.y.shape[-1] / spectrum.shape[-1]  # uneven pulses fill only some of their grid
    floor = (np.asarray(noise)[..., None] + gate.spill)[..., None, :]
    snr = spectrum * (sent * gate.array.beam_gain[:, None] / floor)
    power = snr.sum(axis=-1)
    evidence = len(gate.valid) * (power - np.log((1 + snr).astype(np.float32)).sum(axis=-1))
    needed = _EVIDENCE[0] + _EVIDENCE[1] * np.log(snr.shape[-2])
    return (evidence < needed) | (power < _RESIDUE * power.max(axis=-1, keepdims=True))
