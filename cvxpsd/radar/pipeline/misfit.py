"""The checks of the model that need no fit, and so serve every method."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

from cvxpsd.radar.pipeline.status import Cause
from cvxpsd.radar.preprocessing.correction import Correction
from cvxpsd.radar.preprocessing.gate import Gate
from cvxpsd.radar.preprocessing.noise_floor import upper_confidence_limit
from cvxpsd.radar.preprocessing.prediction import prediction_errors
from cvxpsd.radar.preprocessing.trend import power_trend
from cvxpsd.radar.spectra import MIN_NOISE
from cvxpsd.radar.support.energy import row_energy
from cvxpsd.support.jit import kernel

LIMIT = 0.01  # of the power: a misfit beyond this marks the gate
_CHANCE = 1e-4  # that a good gate fails any one test
_NOISE_TOLERANCE = 1.25  # the factor by which a given noise may be off
_MAX_NOISE_ERROR = 3.0  # and by which it always fails
_DRIFT = 4.0  # by this much an echo's power may change within a dwell, as a beam sweeps
_PARTS = 4  # of the dwell, or of the band, that are compared
# Of the power. Smaller errors of prediction come from an echo so narrow that they fade with it.
_MIN_ERROR = 1e-4


class Misfit(NamedTuple):
    """How far each gate's samples are from anything that its model could have given, and why."""

    share: NDArray  # of the power, beyond what chance and the tolerances here allow
    cause: NDArray

    @classmethod
    def first_of(cls, tests: list[tuple[Any, Any]], limit: float = 0.0) -> "Misfit":
        """From the share and the cause of each test. Its cause counts if its share is over `limit`.

        An earlier test's cause would set off the later ones too, so the first that counts is named.
        """
        shares = np.array(np.broadcast_arrays(*(share for share, _ in tests)))
        cause = np.select(list(shares > limit), [cause for _, cause in tests], Cause.NONE)
        return cls(shares.max(axis=0), cause)

    def join(self, later: "Misfit") -> "Misfit":
        """The greater share, and the first cause, which would set off the later ones too."""
        return Misfit(
            np.maximum(self.share, later.share), np.where(self.cause, self.cause, later.cause)
        )


def misfit(gates: Gate, correction: Correction, noise: NDArray, given: NDArray) -> Misfit:
    """Test the residual, the steadiness of the echo, and the noise that was given.

    Args:
        gates: as the method fits them.
        correction: of the same gates.
        noise: (G,), in the corrected gates' units.
        given: (G,), whether the user gave that.
    """
    corrected = correction.gate
    unsteady = _unsteady(corrected)
    unexplained = _unexplained(corrected, noise).clip(correction.coherence)
    tests: list[tuple] = [
        (unexplained, np.where(unsteady > LIMIT, Cause.UNSTEADY, Cause.ARRAY)),
        (unsteady, Cause.UNSTEADY),
    ]
    if given.any():
        tests.append((_wrong_noise(corrected, noise) * given, Cause.NOISE))
    if gates is not corrected:
        outside = _unexplained(gates, noise / correction.noise_gain)
        gains = correction.elements.error**2
        tests.append((outside.clip(gains), np.where(outside > gains, Cause.OUTSIDE, Cause.GAINS)))
    has_power = corrected.power > 0
    tests = [((share * has_power).clip(max=1), cause) for share, cause in tests]
    return Misfit.first_of(tests, LIMIT)


def _unexplained(gates: Gate, noise: NDArray) -> NDArray:
    """The share (G,) of the power that is in the residual, and is not white noise."""
    if gates.y.shape[-2] == 1 or gates.residual.is_white.all():
        return np.zeros(len(noise))
    residual = gates.residual
    over_the_noise = 1 - _NOISE_TOLERANCE * noise / (residual.variance + 1e-300)
    share = np.where(residual.is_white, 0, np.maximum(residual.non_white, over_the_noise))
    total = gates.power * gates.samples * gates.y.shape[-2]
    return share * residual.energy / (total + 1e-300)


def _wrong_noise(gates: Gate, noise: NDArray) -> NDArray:
    """The share (G,) of the power by which this noise lies outside its confidence interval."""
    residual = gates.residual
    variance = residual.variance
    freedom = residual.rank.clip(1) * gates.samples.astype(float)
    full = residual.rank == 0
    # Echoes that fill the residual or colour it leave no lower limit.
    lower = upper_confidence_limit(variance, freedom, 1 - _CHANCE)
    lower = np.where(residual.is_white & ~full, lower, 0)
    if full.any():
        variance[full], freedom[full] = _quietest(gates[full])
    upper = np.maximum(upper_confidence_limit(variance, freedom, _CHANCE), MIN_NOISE * gates.power)

    is_too_high = noise > upper
    low = np.where(is_too_high, upper, noise)
    high = np.where(is_too_high, noise, np.maximum(lower, noise))
    share = (high - _NOISE_TOLERANCE * low) / np.maximum(gates.power, high)
    return np.maximum(share, 1 - _MAX_NOISE_ERROR * low / high).clip(0)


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
    """The share (G,) by which the strongest beam's prediction errors change within the dwell.

    A steady echo fades, but its errors of prediction stay level.
    """
    count = len(gates.y)
    spaced = gates.array.resolved
    energies = row_energy(gates.beams)[:, spaced]
    valid = gates.valid.reshape(count, -1)
    x = gates.beams[np.arange(count), :, spaced[energies.argmax(axis=1)]].reshape(count, -1)
    share = _change_of_errors(x, valid)
    rows = np.flatnonzero(share)
    if len(rows) and gates.y.shape[-2] == 1:
        flattened = x[rows] / np.sqrt(power_trend(x[rows], valid[rows]))
        share[rows] = np.minimum(share[rows], _change_of_errors(flattened, valid[rows]))
    return share


def _change_of_errors(x: NDArray, valid: NDArray) -> NDArray:
    """That share (G,) for series x (G, L), by an F-test between the parts of the dwell."""
    power = np.vecdot(x, x).real / valid.sum(axis=1) + 1e-300
    # In single precision, at unit scale, as the search for spikes takes them.
    x = (x * power[:, None] ** -0.5).astype(np.complex64)
    errors = prediction_errors(x, np.ascontiguousarray(valid), 2, np.ones(len(x)))[0]
    levels, size = _means_of_parts(errors, valid)
    levels += _MIN_ERROR
    sizes, index = np.unique(size.clip(2), return_inverse=True)
    chance = special.fdtri(sizes / 2, sizes / 2, 1 - _CHANCE)  # neighbouring errors are alike
    allowed = np.maximum(chance, _DRIFT)[index]
    share = (1 - allowed * levels.min(axis=1) / levels.max(axis=1)).clip(0)
    return np.where(size >= 2, share, 0)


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
