"""Pulse pair: the moments that most radars report (Doviak and Zrnić 1993, chapter 6)."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from cvxpsd.model.moments import wrap
from cvxpsd.radar.method import Estimate, Method, unambiguous
from cvxpsd.radar.parametric import gaussian
from cvxpsd.radar.preprocessing.gate import Gate
from cvxpsd.radar.support.energy import row_energy

_WIDEST = 12**-0.5  # cycles for the shortest interval: the width of white noise


@dataclass(frozen=True, eq=False)
class _PulsePairEstimate(Estimate):
    """Its `mean` and `width` (G, N) come from the lags, and not from a spectrum on the grid."""

    mean: NDArray = field(kw_only=True)
    width: NDArray = field(kw_only=True)

    def moments(self, gates: Gate, spectra: NDArray) -> dict[str, NDArray]:
        listed = gates.array.listed
        return unambiguous(gates, self.mean[:, listed], self.width[:, listed])


def pulse_pair(gates: Gate, noise: NDArray) -> Estimate:
    """From the plain beams of G stacked gates, whose elements have this noise (G,).

    The spectrum is the Gaussian that has those moments.
    """
    array = gates.array
    pulses = gates.pulses[:, None]
    of_noise = np.outer(noise * gates.samples, array.gain)
    signal = (row_energy(gates.beams) - of_noise).clip(0) / pulses
    x = gates.beams.swapaxes(1, 2).reshape(len(gates.y), -1, gates.valid[0].size)
    before, interval = _pulses_before(gates, x)

    # The shortest interval gives the mean, and any others say which of its aliases is meant.
    shortest = np.where(interval > 0, interval, interval.max()).min(axis=2)
    is_shortest = interval == shortest[..., None]
    pairs = is_shortest.sum(axis=2)
    first_lag = np.vecdot(before, x * is_shortest) / pairs
    folds = np.arange(shortest.max())[:, None, None] % shortest
    cycles = np.angle(first_lag) / (2 * np.pi) + folds
    mean = wrap(_likeliest(cycles / shortest, x, before, interval))

    # Uneven pulses may have that interval in only a part of the dwell, whose power is not the mean.
    paired_power = signal
    if gates.times is not None:
        energy = np.vecdot(is_shortest, abs(x) ** 2 + abs(before) ** 2)
        paired_power = energy / (2 * pairs) - of_noise / pulses
    fading = np.log((paired_power / (abs(first_lag) + 1e-300)).clip(1))
    width = np.minimum(np.sqrt(fading / 2) / np.pi, _WIDEST) / shortest
    with np.errstate(divide="ignore"):
        gaussians = gaussian.make_peaks(
            signal / (array.gain * array.beam_gain), mean, width + 1e-300
        )
    spectra = gaussian.spectrum(gaussians[:, :, None], len(gates.window))
    return _PulsePairEstimate(spectra, mean=mean, width=width)


def _pulses_before(gates: Gate, x: NDArray) -> tuple[NDArray, NDArray]:
    """Pair each valid pulse of the beams x (G, N, pulses) with the last one in its segment.

    Returns:
        That one (G, N, pulses); and the steps since it (G, 1, pulses), or zero if there is no pair.
    """
    count, segments, length = gates.valid.shape
    valid = gates.valid.reshape(count, -1)
    indices = np.arange(segments * length)
    times = indices if gates.times is None else gates.times.ravel()
    last = np.full(valid.shape, -1)
    last[:, 1:] = np.maximum.accumulate(np.where(valid, indices, -1), axis=1)[:, :-1]
    is_paired = valid & (last >= indices - indices % length)
    interval = np.where(is_paired, times - times[last], 0)
    return np.take_along_axis(x, last[:, None], axis=2), interval[:, None]


def _likeliest(aliases: NDArray, x: NDArray, before: NDArray, interval: NDArray) -> NDArray:
    """The mean (G, N), of these aliases (A, G, N), that best gives every pair's turn of phase."""
    if len(aliases) == 1:
        return aliases[0]
    products = np.where(interval > 0, x * before.conj(), 0)
    fits = [
        np.vecdot(np.exp(2j * np.pi * mean[..., None] * interval), products) for mean in aliases
    ]
    return np.take_along_axis(aliases, np.real(fits).argmax(axis=0)[None], axis=0)[0]


PULSE_PAIR = Method(pulse_pair, uneven=True, batched=True)
