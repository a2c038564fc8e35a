"""Beams that adapt to the sky, so that strong echoes stay out of the beams of weak ones.

Both kinds here start from R = A diag(p) Aᴴ + I, the covariance of the elements for sources of
powers p in units of the noise. A beam is a row of weights on the array's modes. Each is scaled so
that, in even weather, its output has the power of its own source.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from cvxpsd.model.mixing import apply, energy
from cvxpsd.radar.preprocessing.array import Array
from cvxpsd.radar.preprocessing.gate import Gate
from cvxpsd.radar.support.banded import positive_inverse
from cvxpsd.radar.support.energy import row_energy

_MAX_PASSES = 4  # each takes some 20 dB of sidelobes out of the powers; 70 dB is the most in use
_SETTLED = 10**0.1  # 1 dB: a power that falls by less than this held no sidelobe that matters
# Detail finer than this is chance, and a beam that adapted to it would cancel its own echo.
_SMOOTHING_BEAMS = 0.5
# Under every source, so that no beam has high sidelobes on an echo too weak to see.
_MIN_SNR = 0.3
_FALSE_ALARM_RATE = 1e-5  # that a good element is given extra noise
_MIN_EXCESS = 1.5  # of its power, for that; the sources' powers are too rough to show less
_MAIN_LOBE_BEAMS = 2.0  # on each side of a source; past that, a beam may well look at empty sky

# A Gaussian beam of this standard deviation, in amplitude, is the narrowest with no sidelobes.
_GAUSSIAN_BEAMS = 0.6
_STRONGER = 3.0  # a neighbour that is this much stronger than a source is kept out of its beam
_SHARPENING_PASSES = 5  # each sharpens the edge of a strong core
_MIN_SHARP_SNR = 0.02  # under every source, since no pass could leave a zero


def through(weights: NDArray, gates: Gate) -> NDArray:
    """The pulses (G, N, pulses) of the beams with these weights (G, N, modes)."""
    modes = gates.modes
    pulses = weights[:, None] * modes if weights[0].size == 1 else apply(weights[:, None], modes)
    return pulses.swapaxes(1, 2).reshape(*weights.shape[:2], -1)


def minimum_variance_beams(gates: Gate, noise: NDArray) -> NDArray:
    """The beams R⁻¹a (Capon 1969), which carry most of what the array knows of each source.

    The powers in R are found in turn with the beams: each is scaled by the power that its beam
    receives, over the power that R predicts for it. So is a floor on any element that holds more
    than its share. These beams lean hard on the two ends of the array, so even weak coupling
    between neighbours, which is uneven only there, would let a strong echo into all of them.
    A gate is done once a pass finds no such element, and lowers no power by much.

    Args:
        gates: G stacked gates.
        noise: (G,), the variance of one element's sample.

    Returns:
        (G, N, modes).
    """
    array = gates.array
    steering = gates.array.modes
    if steering.size == 1:
        return np.ones((len(noise), 1, 1)) / steering
    snapshots = gates.modes.swapaxes(1, 2).reshape(len(noise), len(steering), -1)
    snapshots = snapshots * (gates.samples * noise)[:, None, None] ** -0.5
    if np.isrealobj(steering):
        snapshots = snapshots.view(float)
    sample_covariance = snapshots @ snapshots.conj().mT
    elements = np.ascontiguousarray(array.basis.conj().T)  # what the modes hold of each element
    max_excess = _max_excess(gates.samples)[:, None]

    weights = np.empty((len(noise), *steering.shape), steering.dtype)
    active = np.arange(len(noise))
    power = _smoothed(array, _plain_power(gates, noise))
    extra_noise = np.zeros((len(noise), len(array.basis)))
    for passes_left in reversed(range(_MAX_PASSES)):
        covariance = covariance_of(array, power)
        if extra_noise.any():
            covariance += (elements * extra_noise[:, None]) @ array.basis
        inverse = positive_inverse(covariance)
        latest = inverse @ steering
        weights[active] = latest
        if not passes_left:
            break
        ratio = _received_over_predicted(latest, steering, sample_covariance)
        new_power = _smoothed(array, power * ratio)
        excess = _received_over_predicted(inverse @ elements, elements, sample_covariance)
        suspect = (excess > max_excess) | (extra_noise > 0)
        extra_noise = np.where(suspect, (1 + extra_noise) * excess - 1, 0).clip(0)
        unsettled = (power > _SETTLED * new_power).any(axis=1) | suspect.any(axis=1)
        if not unsettled.any():
            break
        active = active[unsettled]
        sample_covariance = sample_covariance[unsettled]
        max_excess = max_excess[unsettled]
        power = new_power[unsettled]
        extra_noise = extra_noise[unsettled]
    beams = weights.conj().mT
    return beams * np.sqrt(_scale(array, beams))[..., None]


def _smoothed(array: Array, power: NDArray) -> NDArray:
    """The sources' powers (G, N), as the beams may adapt to them."""
    return array.smooth(power[..., None], _SMOOTHING_BEAMS)[..., 0] + _MIN_SNR / array.beam_gain


def _received_over_predicted(
    weights: NDArray, steering: NDArray, sample_covariance: NDArray
) -> NDArray:
    """For the beams R⁻¹a (G, modes, K) of vectors a (modes, K), and the samples' covariance."""
    conjugate = weights.conj()
    received = np.einsum("gmk,gmk->gk", conjugate, sample_covariance @ weights).real
    return received / np.einsum("gmk,mk->gk", conjugate, steering).real.clip(1e-300)


def _max_excess(samples: NDArray) -> NDArray:
    """The most that a mean of this many samples' power is likely to exceed the true one by."""
    return np.maximum(special.gammainccinv(samples, _FALSE_ALARM_RATE) / samples, _MIN_EXCESS)


def beams_without_sidelobes(gates: Gate, noise: NDArray) -> NDArray:
    """The least-squares estimates of what Gaussian beams would receive.

    They are wider than `minimum_variance_beams`, but hold little else than their own sources. That
    suits polarimetry, which has no model by which to undo a beam's mixing. With t the Gaussian
    beam's response to each source, the weights are R⁻¹ A diag(p) t.

    Args:
        gates: G stacked gates.
        noise: (G,), the variance of one element's sample.

    Returns:
        (G, N, modes).
    """
    array = gates.array
    steering = gates.array.modes
    # Each source's phase is chosen to follow on from its neighbour's.
    phase_steps = np.angle(np.vecdot(steering.T[1:], steering.T[:-1]))
    phase = np.exp(1j * np.cumsum(np.append(0, phase_steps)))
    wanted = array.near(_GAUSSIAN_BEAMS) / array.cell * phase[:, None]
    if np.isrealobj(steering):
        wanted = wanted.real
    power = _plain_power(gates, noise)
    for _ in range(_SHARPENING_PASSES):
        power = power + _MIN_SHARP_SNR / array.beam_gain
        density = power / array.cell
        admitted = np.minimum(_STRONGER * density[:, None] / density[..., None], 1)
        targets = (steering * power[:, None]) @ (wanted * admitted)
        beams = (positive_inverse(covariance_of(array, power)) @ targets).conj().mT
        scale = _scale(array, beams)
        received = row_energy(apply(beams[:, None], gates.modes)) / (gates.samples * noise)[:, None]
        power = (received - energy(np.moveaxis(beams, 2, 0))).clip(0) * scale
    return beams * np.sqrt(scale)[..., None]


def _plain_power(gates: Gate, noise: NDArray) -> NDArray:
    """Each source's power (G, N) over the noise (G,), as plain beams give it, sidelobes and all."""
    gain = gates.array.gain * gates.array.beam_gain
    return row_energy(gates.beams) / np.outer(gates.samples * noise, gain)


def covariance_of(array: Array, power: NDArray) -> NDArray:
    """R (..., modes, modes), for the sources' powers (..., N)."""
    steering = array.modes
    scaled = steering * np.sqrt(power[..., None, :])
    covariance = scaled @ scaled.conj().mT  # for real ones, NumPy then finds only one triangle
    covariance[..., range(len(steering)), range(len(steering))] += 1
    return covariance


def _scale(array: Array, beams: NDArray) -> NDArray:
    """The factor (..., N) on the power of beams (..., N, modes) that calibrates each main lobe."""
    main_lobe = abs(array.position - array.position[:, None]) < _MAIN_LOBE_BEAMS
    amplitude = beams @ array.modes
    return array.cell / np.vecdot(amplitude, amplitude * (main_lobe * array.cell)).real
