"""The noise variance of one element's sample."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, linalg, ndimage, special

from cvxpsd.gate.beam.dwell import Dwell
from cvxpsd.gate.beam.echo import fit_echo
from cvxpsd.gate.gate import Gate
from cvxpsd.gate.sky import low_sidelobes
from cvxpsd.model.mixing import energy

ENOUGH = 400  # samples, for a standard error of 0.2 dB
DEEPEST = 1e-10  # of a gate's power: the least noise that the arithmetic can use
_AN_ECHO = 6.0  # in log likelihood; a Gaussian fitted to white noise gains less 99% of the time


def estimate_noise(gate: Gate) -> tuple[float, float]:
    """The level, and how many independent samples it rests on.

    It comes from what no source can explain, if there is enough of that, and otherwise also from
    the spectrum's floor. Signal can only raise either, so the one that is surely lower is taken.
    A single beam's echo may be too wide to leave a floor, so there it is fitted with the noise.
    """
    if gate.y.shape[1] == 1 and (dwell := Dwell.of(gate)) is not None:
        echo = fit_echo(dwell, None)
        if echo.evidence > _AN_ECHO and echo.fits:
            return max(echo.noise, DEEPEST * gate.power), dwell.samples
    found: list[tuple[float, float]] = [
        (gate.rest.level, gate.rest.modes * gate.samples)
        if gate.rest.modes
        else (_unpredictable(gate.modes[:, -1], gate), min(gate.samples, ENOUGH - 1))
    ]
    if found[0][1] < ENOUGH or gate.rest.structure:
        found.append(_floor(gate))
    level, samples = min(found, key=lambda each: at_most(*each))
    return max(level, DEEPEST * gate.power), samples


def at_most(level: float, samples: float, chance: float = 1e-3) -> float:
    """The true level is above this by the given chance."""
    return level * samples / special.gammaincinv(samples, chance)


def _unpredictable(series: NDArray, gate: Gate) -> float:
    """The power of a series (J, L), less what each pulse clearly has in common with the last."""
    pairs = gate.valid[:, 1:] & gate.valid[:, :-1]
    now, last = series[:, 1:][pairs], series[:, :-1][pairs]
    both, common = (np.vdot(now, now) + np.vdot(last, last)).real / 2, abs(np.vdot(last, now))
    if len(now) > 2 and common**2 > both**2 * (1 - 0.003 ** (1 / (len(now) - 1))):
        return float((both - common) / len(now))
    return float(np.vdot(series, series).real / gate.samples)


def _floor(gate: Gate) -> tuple[float, float]:
    """The mean of the tapered beams' periodogram, away from every bin that stands out of it.

    This follows Hildebrand and Sekhon in raising a threshold from the lowest bins, but judges a
    smoothed periodogram, so that a peak's skirts are left out too.
    """
    array, (trials, elements, pulses) = gate.array, gate.y.shape
    weights = array.steering[:, array.beams] * low_sidelobes(np.arange(elements))[:, None]
    beams = (weights / np.linalg.norm(weights, axis=0)).conj().T @ gate.y
    taper = low_sidelobes(np.arange(pulses))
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
