"""The noise variance of one element's sample."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, linalg, ndimage, special

from cvxpsd.array.gate import Gate
from cvxpsd.array.sky import low_sidelobes
from cvxpsd.model.mixing import apply, energy
from cvxpsd.model.window import blur
from cvxpsd.support.jit import kernel

ENOUGH = 400  # samples, for a standard error of 0.2 dB
FEWEST_FOR_A_FLOOR = 24  # samples; fewer cannot tell a floor above the known noise from a wide echo
_LOWEST = 0.05  # the quantile of a smoothed periodogram that its floor is first read from,
_LOWEST_SPREADS = 1.7  # which in white noise is this many standard deviations under the mean
_QUIET_SPREADS = 2.5  # above the floor, up to which a bin counts as noise
_PASSES = 10
_BY_CHANCE = 0.003  # that white noise seems to have something in common from pulse to pulse


def noise_floor(gates: Gate) -> tuple[NDArray, NDArray]:
    """Measure the noise without fitting any spectrum.

    It comes from what no source can explain, if there is enough of that, and otherwise also from
    the spectrum's floor. Signal can only raise either, so the one that is surely lower is taken.

    Returns:
        Each gate's variance (G,), and how many independent samples it rests on (G,).
    """
    rest = gates.rest
    found = np.array([rest.level, rest.modes * gates.samples])
    if (full := rest.modes == 0).any():
        found[0, full] = _unpredictable(gates.modes[full, :, -1], gates)
        found[1, full] = min(gates.samples, ENOUGH - 1)
    if (few := (found[1] < ENOUGH) | (rest.structure > 0)).any():
        floor = np.array(_floor(gates[few]))
        found[:, few] = np.where(at_most(*floor) < at_most(*found[:, few]), floor, found[:, few])
    return found[0], found[1]


def at_most(level: NDArray, samples: NDArray, chance: float = 1e-3) -> NDArray:
    """The true level is above this by the given chance."""
    counts, index = np.unique(samples, return_inverse=True)
    return level * (counts / special.gammaincinv(counts, chance))[index]


def _unpredictable(series: NDArray, gates: Gate) -> NDArray:
    """The power of series (G, J, L), less what each pulse clearly has in common with the last."""
    pairs = gates.valid[:, 1:] & gates.valid[:, :-1]
    energies, count = (series.real**2 + series.imag**2).reshape(len(series), -1), pairs.sum()
    power = energies.sum(axis=1) / gates.samples
    if count <= 2:
        return power
    in_pairs = np.pad(pairs, [(0, 0), (1, 0)]) / 2 + np.pad(pairs, [(0, 0), (0, 1)]) / 2
    both = np.vecdot(energies, in_pairs.ravel())
    common = abs(np.vecdot(series[..., :-1], series[..., 1:]).sum(axis=1))  # a hole is zero
    clear = common > both * np.sqrt(1 - _BY_CHANCE ** (1 / (count - 1)))
    return np.where(clear, (both - common) / count, power)


def _floor(gates: Gate) -> tuple[NDArray, NDArray]:
    """The mean of the tapered beams' periodogram, away from every bin that stands out of it.

    This follows Hildebrand and Sekhon in raising a threshold from the lowest bins, but judges a
    smoothed periodogram, so that a peak's skirts are left out too.
    """
    array, (_, trials, elements, pulses) = gates.array, gates.y.shape
    weights = array.steering[:, array.beams] * low_sidelobes(np.arange(elements))[:, None]
    beams = apply((weights / np.linalg.norm(weights, axis=0)).conj().T, gates.y)
    taper = low_sidelobes(np.arange(pulses))
    if not gates.valid.all():
        beams = np.array([_fill(each, gates.valid, taper) for each in beams])
    periodogram = energy(
        fft.fft(beams * (taper / np.sqrt(trials)), overwrite_x=True).swapaxes(0, 1)
    )
    usable = np.ones(pulses, bool)
    if gates.clutter is not None:  # the notch is below the noise
        notch = min(gates.clutter.shape[-1] / 2 + 2, pulses / 4)
        usable = abs(fft.fftfreq(pulses)) * pulses > notch
    span = (min(3, len(weights.T)), 2 * max(min(3, pulses // 8), pulses // 32) + 1)
    smooth = periodogram
    if span[0] > 1:
        smooth = ndimage.uniform_filter1d(periodogram, span[0], axis=1, mode="reflect").clip(0)
    smooth = ndimage.correlate1d(smooth, np.ones(span[1]) / span[1], mode="wrap")
    shared = 2.3 * (2 if span[0] > 1 else 1)  # the tapers make this many cells count as one
    spread = np.sqrt(shared / (trials * np.prod(span)))
    ranked = np.sort(np.compress(usable, smooth, axis=2).reshape(len(smooth), -1))
    below, share = divmod(_LOWEST * (ranked.shape[1] - 1), 1)
    low = ranked[:, int(below)] * (1 - share) + ranked[:, int(np.ceil(below + share))] * share
    level = low * np.exp(_LOWEST_SPREADS * spread)
    count = _mean_of_quiet(periodogram, smooth, usable, np.exp(_QUIET_SPREADS * spread), level)
    # Each interpolated pulse has absorbed one of the quiet bins' degrees of freedom.
    left = (1 - (1 - gates.valid.mean()) * periodogram[0].size / count).clip(0.2)
    return level / left, (count * trials * left / shared).clip(1)


@kernel
def _mean_of_quiet(
    periodogram: NDArray, smooth: NDArray, usable: NDArray, margin: float, level: NDArray
) -> NDArray:
    """Set each level to the mean of the bins that are quiet beside it, until it stays put.

    Args:
        periodogram, smooth: (G, B, L). A bin is judged by `smooth`, there and on either side.
        usable: (L,).
        margin: times the level, up to which a bin is quiet.
        level: (G,), which is overwritten.

    Returns:
        How many bins (G,) are in each mean.
    """
    gates, beams, bins = periodogram.shape
    counts, beside = np.ones(gates), np.empty((beams, bins))
    for g in range(gates):
        for b in range(beams):
            row = smooth[g, b]
            for k in range(bins):
                most = max(row[k - 1], row[k], row[k + 1 - bins])
                beside[b, k] = most if usable[k] else np.inf
        for _ in range(_PASSES):
            total, count, limit = 0.0, 0.0, margin * level[g]
            for b in range(beams):
                for k in range(bins):
                    quiet = 1.0 if beside[b, k] <= limit else 0.0
                    total, count = total + quiet * periodogram[g, b, k], count + quiet
            if count == 0 or total / count == level[g]:
                break
            level[g], counts[g] = total / count, count
    return counts


def _fill(beams: NDArray, valid: NDArray, taper: NDArray) -> NDArray:
    """Interpolate missing pulses, whose holes would spread the signal over the floor."""
    beams = beams.copy()
    for series, known in zip(beams, valid, strict=True):
        holes = np.flatnonzero(~known)
        for _ in range(6 if 0 < len(holes) <= 2048 else 0):
            spectrum = energy(fft.fft(series * taper))
            spectrum = blur(spectrum, max(1, len(known) / 64))
            precision = 1 / (spectrum.clip(np.median(spectrum)) + 1e-10 * spectrum.max() + 1e-300)
            series[:, holes] = 0
            pull = fft.ifft(fft.fft(series * taper) * precision)[:, holes]
            system = fft.ifft(precision)[holes[:, None] - holes]
            series[:, holes] = -linalg.solve(system, pull.T, assume_a="her").T / taper[holes]
    return beams
