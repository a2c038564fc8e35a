"""From an array's samples to one series for each source, by beams that adapt to the sky.

Beam n is the least-squares estimate of what a Gaussian beam without sidelobes would hear. With t_n
that beam's response to each source, it is w = R⁻¹ A diag(p) t_n, for R = A diag(p) Aᴴ + noise · I.
It has nulls wherever the sky is strong. The powers p are found with it, in a few passes.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.array.gate import Gate
from cvxpsd.model.mixing import apply, energy, row_energy

_PASSES = 5  # each sharpens the edge of a strong core
_WIDTH = 0.6  # beams, in amplitude; a narrower one needs sidelobes, and a wider one blurs the shear
_STRONGER = 3.0  # a neighbour that is this much stronger than a source is kept out of its beam
_LOBE = 0.01  # where the main lobe ends; beyond it, a beam may well look at empty sky
_LEAST = 0.02  # of the noise, under every source, since no pass could leave a zero


class Series(NamedTuple):
    x: NDArray  # (S, J, L), whose signal has its source's power
    noise: NDArray  # (S,)


def separate(gates: list[Gate], noises: list[NDArray]) -> list[Series]:
    """For each polarisation, the series of every source of every gate, through H's beams."""
    if gates[0].array.steering.size > 1:
        beams = np.array([adapted(gates[0][i], level)[0] for i, level in enumerate(noises[0])])
    else:
        beams = np.ones((len(noises[0]), 1, 1)) / gates[0].array.modes
    return [through(beams, *each) for each in zip(gates, noises, strict=True)]


def through(beams: NDArray, gates: Gate, noise: NDArray) -> Series:
    """`beams` is (G, N, r)."""
    x, noise = beams[:, None] @ gates.modes, noise + np.mean(np.atleast_2d(gates.spill), axis=1)
    passed = np.vecdot(beams, beams).real * noise[:, None]
    return Series(x.swapaxes(1, 2).reshape(-1, *gates.valid.shape), passed.ravel())


def adapted(gate: Gate, noise: float) -> tuple[NDArray, NDArray]:
    """The beams (N, r), for the modes; and the share (N, N) of each that comes from each source."""
    array, noise = gate.array, noise + np.mean(gate.spill)
    a, least = array.modes, _LEAST / array.beam_gain
    # Each source's phase is chosen to follow on from its neighbour's.
    phase = np.exp(1j * np.cumsum(np.append(0, np.angle(np.vecdot(a[:, 1:].T, a[:, :-1].T)))))
    wanted = array.near(_WIDTH) / array.cell * phase[:, None]
    wanted = wanted if np.iscomplexobj(a) else wanted.real
    power = row_energy(gate.beams) / (gate.samples * noise * array.gain * array.beam_gain)
    for _ in range(_PASSES):
        power = power + least
        covariance = (a * power) @ a.conj().T + np.eye(len(a))
        density = power / array.cell
        spared = (_STRONGER * density / density[:, None]).clip(max=1)
        weights = np.linalg.solve(covariance, a * power) @ (wanted * spared)
        response = abs(weights.conj().T @ a) ** 2
        seen = row_energy(apply(weights.conj().T, gate.modes)) / (gate.samples * noise)
        share = array.cell / (response * (abs(wanted) > _LOBE) @ array.cell)
        power = (seen - energy(weights)).clip(0) * share
    heard = response * (power + least)
    return weights.conj().T * np.sqrt(share)[:, None], heard / heard.sum(axis=1, keepdims=True)
