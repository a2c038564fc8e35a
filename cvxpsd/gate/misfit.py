"""How far a gate's samples are from anything that its model could have given, and why."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from cvxpsd.gate import spikes
from cvxpsd.gate.correction import Correction
from cvxpsd.gate.gate import Gate
from cvxpsd.gate.noise import DEEPEST, at_most
from cvxpsd.model.mixing import apply, energy

LIMIT = 0.01  # of the power
_CHANCE = 1e-4  # that a sound gate fails any one test
_ROUGH, _WRONG = 1.25, 3.0  # a given noise may be off by the first; by the second it always fails
_DRIFT = 4.0  # by this much an echo's power may change within a dwell, as a beam sweeps
_PARTS = 4  # of the dwell, or of the band, that are compared


class Cause(IntEnum):
    NONE = 0
    ARRAY = 1
    GAINS = 2
    OUTSIDE = 3
    NOISE = 4
    UNSTEADY = 5


ADVICE = {
    Cause.ARRAY: "the elements are not where the radar says: check the spacing and their order",
    Cause.GAINS: "the elements' gains are off: run cvxpsd calibrate, or use the default method",
    Cause.OUTSIDE: "echoes lie outside or between the angles: add some, or use the default method",
    Cause.NOISE: "the noise that was given is not the data's: correct it, or leave it out",
    Cause.UNSTEADY: "the echo changes within the dwell, from interference or a moving target",
}


class Misfit(NamedTuple):
    share: float  # of the power, beyond what chance and the tolerances here allow
    cause: Cause


def misfit(gate: Gate, correction: Correction, noise: float, given: bool) -> Misfit:
    """`gate` is the one that the method fits, and `noise` is in the corrected gate's units."""
    best = correction.gate
    if not best.power:
        return Misfit(0.0, Cause.NONE)
    unsteady, wrong = _unsteady(best), max(_unexplained(best, noise), correction.coherence)
    found = [
        Misfit(wrong, Cause.UNSTEADY if unsteady > LIMIT else Cause.ARRAY),
        Misfit(unsteady, Cause.UNSTEADY),
        Misfit(_wrong_noise(best, noise) if given else 0.0, Cause.NOISE),
    ]
    if gate is not best:
        beyond, gains = (
            _unexplained(gate, noise / correction.noise_gain),
            correction.elements.error**2,
        )
        found.append(Misfit(max(beyond, gains), Cause.OUTSIDE if beyond > gains else Cause.GAINS))
    # The first cause would set off the later ones too.
    cause = next((each.cause for each in found if each.share > LIMIT), Cause.NONE)
    return Misfit(min(max(each.share for each in found), 1.0), cause)


def _unexplained(gate: Gate, noise: float) -> float:
    rest = gate.rest
    if not rest.structure:
        return 0.0
    share = max(rest.structure, 1 - _ROUGH * noise / rest.level)
    return share * rest.energy / (gate.power * gate.samples * gate.y.shape[1])


def _wrong_noise(gate: Gate, noise: float) -> float:
    if gate.rest.modes:
        level, samples = gate.rest.level, float(gate.rest.modes * gate.samples)
        least = at_most(level, samples, 1 - _CHANCE) * (not gate.rest.structure)
    else:  # echoes may fill everything, so the data give only an upper bound
        level, samples, least = *_quietest(gate), 0.0
    most = max(at_most(level, samples, _CHANCE), DEEPEST * gate.power)
    low, high = (most, noise) if noise > most else (noise, max(least, noise))
    return max((high - _ROUGH * low) / max(gate.power, high), 1 - _WRONG * low / high, 0.0)


def _quietest(gate: Gate) -> tuple[float, float]:
    """The level in the weakest mode's quietest band, and the samples in that."""
    pulses = gate.y.shape[-1]
    taper = np.sin(np.pi * (np.arange(pulses) + 0.5) / pulses) * gate.valid
    periodogram = energy(fft.fft(gate.modes[:, -1] * taper)) / (taper**2).sum()
    if gate.clutter is not None:
        periodogram = periodogram[abs(fft.fftfreq(pulses)) * pulses > gate.clutter.shape[-1] / 2]
    if len(periodogram) < 2 * _PARTS:
        return gate.power, gate.samples
    bands = periodogram[: len(periodogram) // _PARTS * _PARTS].reshape(_PARTS, -1)
    return float(bands.mean(axis=1).min()), bands.shape[1] / pulses * gate.valid.sum() / 2


def _unsteady(gate: Gate) -> float:
    """Errors of prediction in the strongest beam do not fade as the echo does, but stay level."""
    array = gate.array
    beams = apply(array.modes[:, array.beams].conj().T, gate.modes)
    x, valid = beams[:, energy(beams).sum(axis=1).argmax()].ravel(), gate.valid.ravel()
    errors = spikes.surprise(x, valid, 2, DEEPEST * np.vdot(x, x).real + 1e-300)[0][valid]
    if (size := len(errors) // _PARTS) < 2:
        return 0.0
    levels = errors[: size * _PARTS].reshape(_PARTS, -1).mean(axis=1) + 1e-3
    chance = special.fdtri(size / 2, size / 2, 1 - _CHANCE)  # neighbouring errors are alike
    return max(1 - max(chance, _DRIFT) * levels.min() / levels.max(), 0.0)
