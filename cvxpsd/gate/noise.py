"""The noise variance of one element's sample, and whether a gate holds anything more."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, linalg, ndimage, special

from cvxpsd.gate.gate import Gate
from cvxpsd.model.mixing import apply, energy

_ENOUGH = 400  # samples, for a standard error of 0.2 dB
_FALSE_ALARM = 0.01


def estimate_noise(gate: Gate) -> tuple[float, float]:
    """The level, and how many independent samples it rests on.

    It comes from what no source can explain, if there is enough of that, and otherwise also from
    the spectrum's floor. Signal can only raise either, so the one that is surely lower is taken.
    """
    found = [_unexplained(gate)]
    if found[0][1] < _ENOUGH:
        found.append(_floor(gate))
    level, samples = min(
        found, key=lambda each: each[0] * each[1] / special.gammaincinv(each[1], 1e-3)
    )
    return max(level, 1e-10 * gate.power), samples


def _unexplained(gate: Gate) -> tuple[float, float]:
    """From outside the mixing's range and modes too weak for signal; or else the weakest mode."""
    array, modes = gate.array, energy(gate.modes).sum(axis=1)
    total, count = 2 * gate.data.outside, gate.y.shape[1] - len(modes)
    strongest = 20 * modes.sum() / array.gain.sum()  # a generous bound on any source's energy
    for strength, found in zip(array.strength[::-1], modes[::-1], strict=True):
        if strength**2 * strongest > 0.2 * (total + found) / (count + 1):
            break
        total, count = total + found, count + 1
    if count == 0:
        return _unpredictable(gate.modes[:, -1], gate), min(gate.samples, _ENOUGH - 1)
    return total / (count * gate.samples), count * gate.samples


def _unpredictable(series: NDArray, gate: Gate) -> float:
    """The power of a series (J, L), less what each pulse clearly has in common with the last."""
    pairs = gate.valid[:, 1:] & gate.valid[:, :-1]
    now, last = series[:, 1:][pairs], series[:, :-1][pairs]
    both, common = (np.vdot(now, now) + np.vdot(last, last)).real / 2, abs(np.vdot(last, now))
    if len(now) > 2 and common**2 > both**2 * (1 - 0.003 ** (1 / (len(now) - 1))):
        return float((both - common) / len(now))
    return float(np.vdot(series, series).real / gate.samples)


def _low_sidelobes(size: int) -> NDArray:
    taper = np.kaiser(size + 2, min(8, size / 2))[1:-1]
    return taper / np.linalg.norm(taper)


def _floor(gate: Gate) -> tuple[float, float]:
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
    span = (min(3, len(weights.T)), 2 * max(min(3, pulses // 8), pulses // 32) + 1)
    smooth = ndimage.uniform_filter1d(periodogram, span[0], axis=0, mode="reflect").clip(0)
    smooth = ndimage.correlate1d(smooth, np.ones(span[1]) / span[1], mode="wrap")
    shared = 2.3 * (2 if span[0] > 1 else 1)  # the tapers make this many cells count as one
    spread = np.sqrt(shared / (trials * np.prod(span)))
    level, count = np.quantile(smooth[usable], 0.05) * np.exp(1.7 * spread), 1
    for _ in range(10):
        loud = ndimage.maximum_filter(smooth > level * np.exp(2.5 * spread), (1, 3), mode="wrap")
        if not (quiet := usable & ~loud).any():
            break
        level, count = periodogram[quiet].mean(), int(quiet.sum())
    # Each interpolated pulse has absorbed one of the quiet bins' degrees of freedom.
    left = max(1 - (1 - gate.valid.mean()) * periodogram.size / count, 0.2)
    return float(level / left), max(count * trials * left / shared, 1)


def _fill(beams: NDArray, valid: NDArray, taper: NDArray) -> NDArray:
    """Interpolate missing pulses, whose holes would spread the signal over the floor."""
    if valid.all():
        return beams
    beams = beams.copy()
    for series, known in zip(beams, valid, strict=True):
        holes = np.flatnonzero(~known)
        for _ in range(6 if 0 < len(holes) <= 2048 else 0):
            spectrum = energy(fft.fft(series * taper))
            spectrum = ndimage.gaussian_filter1d(spectrum, max(1, len(known) / 64), mode="wrap")
            precision = 1 / (spectrum.clip(np.median(spectrum)) + 1e-10 * spectrum.max() + 1e-300)
            series[:, holes] = 0
            pull = fft.ifft(fft.fft(series * taper) * precision)[:, holes]
            system = fft.ifft(precision)[holes[:, None] - holes]
            series[:, holes] = -linalg.solve(system, pull.T, assume_a="her").T / taper[holes]
    return beams


def holds_only_noise(gate: Gate, noise: float, samples: float) -> bool:
    """Whether no block of beams and bins, of any size, is brighter than noise is likely to be.

    `samples` is how many the noise level rests on. It counts as at least 20, so that a very
    uncertain level cannot excuse a real echo.
    """
    array, (trials, _, pulses) = gate.array, gate.y.shape
    weights = array.modes[:, array.beams] / np.sqrt(array.gain[array.beams])
    overlap = abs(weights.conj().T @ weights) ** 2
    beams = fft.fft(apply(weights.conj().T, gate.modes), norm="ortho")
    cells = energy(beams) / (noise * gate.valid.sum() / pulses)
    widths = 2 ** np.arange(int(np.log2(pulses)) + 1)
    heights = sorted({1, min(4, len(cells)), len(cells)})
    for height in heights:
        blocks = cells[: len(cells) // height * height].reshape(-1, height, pulses).mean(axis=1)
        freedom = trials * height**2 / overlap[:height, :height].sum()
        for width in widths:
            chance = _FALSE_ALARM / (len(heights) * len(widths) * blocks.size) * np.sqrt(width)
            limit = special.fdtri(2 * freedom * width, 2 * np.clip(samples, 20, 1e7), 1 - chance)
            if blocks.max() > limit:
                return False
            blocks = (blocks + np.roll(blocks, width, axis=1)) / 2
    return True


def is_empty(gate: Gate, spectrum: NDArray, noise: float) -> NDArray:
    """Which sources (N,) are too weak to tell from noise, by expected log likelihood ratio."""
    snr = spectrum * (gate.array.beam_gain[:, None] / noise)
    evidence, power = len(gate.y) * (snr - np.log1p(snr)).sum(axis=1), snr.sum(axis=1)
    return (evidence < 15) | (power < 1e-7 * power.max())  # which is the strongest one's residue
