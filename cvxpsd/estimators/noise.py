"""The noise variance of one element's sample, and whether a gate holds anything more."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, linalg, ndimage, special

from cvxpsd.estimators.gate import Gate
from cvxpsd.model.mixing import apply, energy

_ENOUGH = 400  # samples, for a standard error of 0.2 dB
_FALSE_ALARM = 0.01


def estimate_noise(gate: Gate) -> float:
    """From what no source can explain, if there is enough of it; else from the spectrum's floor."""
    level, samples = _unexplained(gate)
    if samples < _ENOUGH:
        floor = _floor(gate)
        # Signal can only raise either, so one far above the other is spoilt.
        level = floor if samples < 30 or level > floor * (1 + 5 / np.sqrt(samples)) else level
    return max(level, 1e-10 * gate.power)


def _unexplained(gate: Gate) -> tuple[float, int]:
    """The level outside the mixing's range and in modes too weak to carry signal, and its count."""
    array, modes = gate.array, energy(gate.modes).sum(axis=1)
    total, count = 2 * gate.data.outside, gate.y.shape[1] - len(modes)
    strongest = 20 * modes.sum() / array.gain.sum()  # a generous bound on any source's energy
    for strength, found in zip(array.strength[::-1], modes[::-1], strict=True):
        if strength**2 * strongest > 0.2 * (total + found) / (count + 1):
            break
        total, count = total + found, count + 1
    return total / max(count * gate.samples, 1), count * gate.samples


def _low_sidelobes(size: int) -> NDArray:
    taper = np.kaiser(size + 2, min(8, size / 2))[1:-1]
    return taper / np.linalg.norm(taper)


def _floor(gate: Gate) -> float:
    """The mean of the tapered beams' periodogram, away from every bin that stands out of it.

    This follows Hildebrand and Sekhon in raising a threshold from the lowest bins, but judges a
    smoothed periodogram, so that a peak's skirts are left out too.
    """
    array, (trials, elements, pulses) = gate.array, gate.y.shape
    weights = array.steering[:, array.beams] * _low_sidelobes(elements)[:, None]
    beams = (weights / np.linalg.norm(weights, axis=0)).conj().T @ gate.y
    taper = _low_sidelobes(pulses)
    periodogram = energy(fft.fft(_fill(beams, gate.valid, taper) * taper)) / trials
    usable = np.ones(periodogram.shape, bool)
    if gate.clutter is not None:  # the notch is below the noise
        notch = min(gate.clutter.shape[-1] / 2 + 2, pulses / 4)
        usable &= abs(fft.fftfreq(pulses)) * pulses > notch
    span = (min(3, len(weights.T)), 2 * max(2, pulses // 32) + 1)
    smooth = ndimage.correlate(periodogram, np.ones(span) / np.prod(span), mode="wrap")
    spread = np.sqrt((1.5 if span[0] > 1 else 1) * 1.6 / (trials * np.prod(span)))
    level = np.quantile(smooth[usable], 0.05) * np.exp(spread)
    for _ in range(10):
        quiet = usable & ~ndimage.maximum_filter(
            smooth > level * (1 + 4 * spread), (1, 3), mode="wrap"
        )
        if not quiet.any():
            break
        level = periodogram[quiet].mean()
    return float(level / gate.valid.mean())


def _fill(beams: NDArray, valid: NDArray, taper: NDArray) -> NDArray:
    """Interpolate missing pulses, whose holes would spread the signal over the floor."""
    if valid.all():
        return beams
    beams = beams.copy()
    for series, known in zip(beams, valid, strict=True):
        holes = np.flatnonzero(~known)
        for _ in range(6 if 0 < len(holes) <= 2048 and known.any() else 0):
            spectrum = energy(fft.fft(series * taper))
            spectrum = ndimage.gaussian_filter1d(spectrum, max(1, len(known) / 64), mode="wrap")
            precision = 1 / (spectrum + 1e-10 * spectrum.max() + 1e-300)
            series[:, holes] = 0
            pull = fft.ifft(fft.fft(series * taper) * precision)[:, holes]
            system = fft.ifft(precision)[holes[:, None] - holes]
            series[:, holes] = -linalg.solve(system, pull.T, assume_a="her").T / taper[holes]
    return beams


def holds_only_noise(gate: Gate, noise: float) -> bool:
    """Whether no block of beams and bins, of any size, is brighter than noise is likely to be."""
    array, trials = gate.array, len(gate.y)
    weights = array.modes[:, array.beams] / np.sqrt(array.gain[array.beams])
    beams = fft.fft(apply(weights.conj().T, gate.modes), norm="ortho")
    rows, count = energy(beams) / (noise * gate.valid.mean()), trials
    for _ in range(3):
        blocks, size = rows, count
        while True:
            if blocks.max() > special.gammainccinv(
                size, _FALSE_ALARM / (10 * blocks.size / size * trials)
            ):
                return False
            if 2 * size > count * rows.shape[1]:
                break
            blocks, size = blocks + np.roll(blocks, size // count, axis=1), 2 * size
        if len(rows) < 4:
            break
        rows, count = (
            rows[: len(rows) // 4 * 4].reshape(-1, 4, rows.shape[1]).sum(axis=1),
            4 * count,
        )
    return True


def is_empty(gate: Gate, spectrum: NDArray, noise: float) -> NDArray:
    """Which sources (N,) are too weak to tell from noise, by their expected log likelihood ratio."""
    snr = spectrum * (gate.array.beam_gain[:, None] / noise)
    return len(gate.y) * (snr - np.log1p(snr)).sum(axis=1) < 4
