"""How far a gate's samples are from anything that its model could have given, and why."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

from cvxpsd.radar.pipeline.status import Cause
from cvxpsd.radar.preprocessing.correction import Correction
from cvxpsd.radar.preprocessing.gate import Gate
from cvxpsd.radar.preprocessing.noise_floor import upper_confidence_limit
from cvxpsd.radar.preprocessing.prediction import prediction_errors
from cvxpsd.radar.spectra import MIN_NOISE
from cvxpsd.radar.support.energy import row_energy
from cvxpsd.support.jit import kernel

LIMIT = 0.01  # of the power
_CHANCE = 1e-4  # that a sound gate fails any one test
_ROUGH = 1.25
_WRONG = 3.0  # a given noise may be off by the first; by the second it always fails
_DRIFT = 4.0  # by this much an echo's power may change within a dwell, as a beam sweeps
_PARTS = 4  # of the dwell, or of the band, that are compared


class Misfit(NamedTuple):
    """For each gate."""

    share: NDArray  # of the power, beyond what chance and the tolerances here allow
    cause: NDArray

    def join(self, later: "Misfit") -> "Misfit":
        """The greater share, and the first cause, which would set off the later ones too."""
        return Misfit(
            np.maximum(self.share, later.share), np.where(self.cause, self.cause, later.cause)
        )


def misfit(gates: Gate, correction: Correction, noise: NDArray, given: NDArray) -> Misfit:
    """What shows before any fit, and so for every method. `residuals.py` checks the default's fit.

    Args:
        gates: as the method fits them.
        correction: of the same gates.
        noise: (G,), in the corrected gates' units.
        given: (G,), whether the user gave that.
    """
    best = correction.gate
    unsteady = _unsteady(best)
    wrong = _unexplained(best, noise).clip(correction.coherence)
    found: list[tuple] = [
        (wrong, np.where(unsteady > LIMIT, Cause.UNSTEADY, Cause.ARRAY)),
        (unsteady, Cause.UNSTEADY),
    ]
    if given.any():
        found.append((_wrong_noise(best, noise) * given, Cause.NOISE))
    if gates is not best:
        beyond = _unexplained(gates, noise / correction.noise_gain)
        gains = correction.elements.error**2
        found.append((beyond.clip(gains), np.where(beyond > gains, Cause.OUTSIDE, Cause.GAINS)))
    shares = np.array([share for share, _ in found]) * (best.power > 0)
    # The first cause would set off the later ones too.
    cause = np.select(list(shares > LIMIT), [cause for _, cause in found], Cause.NONE)
    return Misfit(shares.max(axis=0).clip(max=1), cause)


def _unexplained(gates: Gate, noise: NDArray) -> NDArray:
    if gates.y.shape[-2] == 1 or not (rest := gates.residual).non_white.any():
        return np.zeros(len(noise))
    share = np.maximum(rest.non_white, 1 - _ROUGH * noise / (rest.variance + 1e-300))
    total = gates.power * gates.samples * gates.y.shape[-2]
    return (rest.non_white > 0) * share * rest.energy / (total + 1e-300)


def _wrong_noise(gates: Gate, noise: NDArray) -> NDArray:
    rest = gates.residual
    level = rest.variance
    samples = rest.rank.clip(1) * gates.samples.astype(float)
    least = (
        upper_confidence_limit(level, samples, 1 - _CHANCE)
        * (rest.non_white == 0)
        * (rest.rank > 0)
    )
    full = rest.rank == 0
    if full.any():  # echoes may fill everything, so there is no lower bound
        level[full], samples[full] = _quietest(gates[full])
    most = np.maximum(upper_confidence_limit(level, samples, _CHANCE), MIN_NOISE * gates.power)
    low, high = np.where(noise > most, (most, noise), (noise, np.maximum(least, noise)))
    share = (high - _ROUGH * low) / np.maximum(gates.power, high)
    return np.maximum(share, 1 - _WRONG * low / high).clip(0)


def _quietest(gates: Gate) -> tuple[NDArray, NDArray]:
    """The level (G,) in the weakest mode's quietest band, and the samples (G,) in that."""
    pulses = gates.y.shape[-1]
    taper = np.sin(np.pi * (np.arange(pulses) + 0.5) / pulses) * gates.valid
    periodogram = (abs(fft.fft(gates.modes[:, :, -1] * taper)) ** 2).sum(axis=1)
    periodogram /= (taper**2).sum(axis=(1, 2))[:, None]
    order = gates.clutter_order[:, None]
    outside_notch = (order == 0) | (abs(fft.fftfreq(pulses)) * pulses > order / 2)
    levels, size = _means_of_parts(periodogram, outside_notch)
    samples = np.where(size < 2, gates.samples, size / pulses * gates.pulses / 2)
    return np.where(size < 2, gates.power, levels.min(axis=1)), samples


def _unsteady(gates: Gate) -> NDArray:
    """Errors of prediction in the strongest beam do not fade as the echo does, but stay level."""
    count = len(gates.y)
    spaced = gates.array.resolved
    energies = row_energy(gates.beams)[:, spaced]
    valid = gates.valid.reshape(count, -1)
    x = gates.beams[np.arange(count), :, spaced[energies.argmax(axis=1)]].reshape(count, -1)
    least = MIN_NOISE * energies.max(axis=1) + 1e-300
    # In single precision, at unit scale, as the search for spikes takes them.
    x = (x * least[:, None] ** -0.5).astype(np.complex64)
    errors = prediction_errors(x, np.ascontiguousarray(valid), 2, np.ones(count))[0]
    levels, size = _means_of_parts(errors, valid)
    levels += 1e-3
    sizes, index = np.unique(size.clip(2), return_inverse=True)
    chance = special.fdtri(sizes / 2, sizes / 2, 1 - _CHANCE)  # neighbouring errors are alike
    allowed = np.maximum(chance, _DRIFT)[index]
    return (size >= 2) * (1 - allowed * levels.min(axis=1) / levels.max(axis=1)).clip(0)


@kernel
def _means_of_parts(values: NDArray, used: NDArray) -> tuple[NDArray, NDArray]:
    """Cut the used values (G, L) into equal parts: their means (G, parts), and their size (G,)."""
    means = np.zeros((len(values), _PARTS))
    sizes = np.empty(len(values), np.int64)
    for g in range(len(values)):
        sizes[g] = np.count_nonzero(used[g]) // _PARTS
        t = 0
        for part in range(_PARTS):
            for _ in range(sizes[g]):
                while not used[g, t]:
                    t += 1
                means[g, part] += values[g, t] / sizes[g]
                t += 1
    return means, sizes
