"""Pulse pair: the moments that most radars report (Doviak and Zrnić 1993, chapter 6)."""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.array.gate import Gate
from cvxpsd.estimators.method import Estimate, Method
from cvxpsd.likelihood import peaks
from cvxpsd.model.mixing import row_energy

_WIDEST = 12**-0.5  # cycles for the shortest interval: the width of white noise


def pulse_pair(gates: Gate, noise: NDArray) -> Estimate:
    """From the plain beams of G stacked gates, whose elements have this noise (G,).

    The spectrum is the Gaussian that has those moments.
    """
    array, pulses = gates.array, gates.valid.sum()
    of_noise = np.multiply.outer(noise, array.gain) * gates.samples
    signal = (row_energy(gates.beams) - of_noise).clip(0) / pulses
    intervals, pairs, lags, powers = _neighbour_products(gates)

    # The shortest interval gives the mean, and any others say which of its aliases is meant.
    shortest = intervals[0]
    aliases = (np.angle(lags[..., :1]) / (2 * np.pi) + np.arange(shortest)) / shortest
    turns = pairs * np.exp(2j * np.pi * aliases[..., None] * intervals)
    best = np.vecdot(turns, lags[..., None, :]).real.argmax(axis=-1)
    mean = peaks.wrap(np.take_along_axis(aliases, best[..., None], axis=-1)[..., 0])

    # Uneven pulses may have that interval in only a part of the dwell, whose power is not the mean.
    there = signal if gates.times is None else powers - of_noise / pulses
    fading = np.log((there / (abs(lags[..., 0]) + 1e-300)).clip(1))
    width = np.minimum(np.sqrt(fading / 2) / np.pi, _WIDEST) / shortest
    with np.errstate(divide="ignore"):
        gaussians = peaks.make_peaks(signal / (array.gain * array.beam_gain), mean, width + 1e-300)
    spectra = peaks.spectrum(gaussians[:, :, None], len(gates.window))
    return Estimate(spectra, {}, mean_and_width=(mean, width))


def _neighbour_products(gates: Gate) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Average each usable pulse times the conjugate of the one before, for each interval apart.

    Returns:
        The intervals (I,) in steps, rising; the pairs (I,) with each; their means (G, N, I); and
        the mean power (G, N) of the pulses that have the first.
    """
    segment, pulse = np.nonzero(gates.valid)
    times = pulse if gates.times is None else gates.times[segment, pulse]
    apart = np.diff(times) * (np.diff(segment) == 0)
    intervals, pairs = np.unique(apart[apart > 0], return_counts=True)
    beams = gates.beams.swapaxes(1, 2).reshape(len(gates.y), -1, gates.valid.size)
    x = np.compress(gates.valid.ravel(), beams, axis=2)
    sums = [np.vecdot(x[..., :-1], x[..., 1:] * (apart == each)) for each in intervals]
    shortest = apart == intervals[0]
    energy = sum(np.vecdot(side, side * shortest).real for side in (x[..., :-1], x[..., 1:]))
    return intervals, pairs, np.stack(sums, axis=-1) / pairs, energy / (2 * pairs[0])


PULSE_PAIR = Method(pulse_pair, uneven=True, batched=True)
