"""The noise variance of one element's sample."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, special

from cvxpsd.model.mixing import apply, energy
from cvxpsd.radar.preprocessing.gate import Gate
from cvxpsd.radar.preprocessing.sky import low_sidelobes
from cvxpsd.radar.spectra import blur
from cvxpsd.radar.support.batches import quantile_of
from cvxpsd.support.jit import kernel

ENOUGH = 400  # samples, for a standard error of 0.2 dB
MIN_FLOOR_SAMPLES = 24  # samples; fewer cannot tell a floor above the known noise from a wide echo
_LOWEST = 0.05  # the quantile of a smoothed periodogram that its floor is first read from,
_LOWEST_SPREADS = 1.7  # which in white noise is this many standard deviations under the mean
_QUIET_SPREADS = 2.5  # above the floor, up to which a bin counts as noise
_PASSES, _FILLING_PASSES = 10, 6
_MAX_HOLES = 2048  # that are filled. No more memory is used at once than one such series needs
_BY_CHANCE = 0.003  # that white noise seems to have something in common from pulse to pulse


def noise_floor(gates: Gate) -> tuple[NDArray, NDArray]:
    """Measure the noise without fitting any spectrum.

    It comes from what no source can explain, if there is enough of that, and otherwise also from
    the spectrum's floor. Signal can only raise either, so the one that is surely lower is taken.

    Returns:
        Each gate's variance (G,), and how many independent samples it rests on (G,).
    """
    rest = gates.residual
    found = np.array([rest.variance, rest.rank * gates.samples])
    if (full := rest.rank == 0).any():
        found[0, full] = _unpredictable(gates[full])
        found[1, full] = np.minimum(gates.samples[full], ENOUGH - 1)
    if (few := (found[1] < ENOUGH) | (rest.non_white > 0)).any():
        floor = np.array(_floor(gates[few]))
        found[:, few] = np.where(
            upper_confidence_limit(*floor) < upper_confidence_limit(*found[:, few]),
            floor,
            found[:, few],
        )
    return found[0], found[1]


def upper_confidence_limit(level: NDArray, samples: NDArray, chance: float = 1e-3) -> NDArray:
    """The true level is above this by the given chance."""
    counts, index = np.unique(samples, return_inverse=True)
    return level * (counts / special.gammaincinv(counts, chance))[index]


def _unpredictable(gates: Gate) -> NDArray:
    """The weakest mode's power (G,), less what each pulse clearly has in common with the last."""
    series, pairs = gates.modes[:, :, -1], gates.valid[..., 1:] & gates.valid[..., :-1]
    energies, count = series.real**2 + series.imag**2, np.count_nonzero(pairs, axis=(1, 2))
    both = np.vecdot(energies[..., 1:] + energies[..., :-1], pairs).sum(axis=1) / 2
    common = abs(np.vecdot(series[..., :-1], series[..., 1:]).sum(axis=1))  # a hole is zero
    by_chance = np.sqrt(1 - _BY_CHANCE ** (1 / (count - 1).clip(1)))
    clear = (count > 2) & (common > both * by_chance)
    power = energies.sum(axis=(1, 2)) / gates.samples
    return np.where(clear, (both - common) / count.clip(1), power)


def _floor(gates: Gate) -> tuple[NDArray, NDArray]:
    """The mean of the tapered beams' periodogram, away from every bin that stands out of it.

    This follows Hildebrand and Sekhon in raising a threshold from the lowest bins, but judges a
    smoothed periodogram, so that a peak's skirts are left out too.
    """
    array, (_, trials, elements, pulses) = gates.array, gates.y.shape
    weights = array.steering[:, array.resolved] * low_sidelobes(np.arange(elements))[:, None]
    beams = apply((weights / np.linalg.norm(weights, axis=0)).conj().T, gates.y)
    taper = low_sidelobes(np.arange(pulses))
    if not gates.valid.all():
        beams = _filled(beams, gates.valid, taper)
    periodogram = energy(
        fft.fft(beams * (taper / np.sqrt(trials)), overwrite_x=True).swapaxes(0, 1)
    )
    order = gates.clutter_order[:, None]  # the filter's notch is below the noise
    usable = (order == 0) | (
        abs(fft.fftfreq(pulses)) * pulses > (order / 2 + 2).clip(max=pulses / 4)
    )
    span = (min(3, len(weights.T)), 2 * max(min(3, pulses // 8), pulses // 32) + 1)
    smooth = periodogram
    if span[0] > 1:
        smooth = ndimage.uniform_filter1d(periodogram, span[0], axis=1, mode="reflect").clip(0)
    smooth = ndimage.correlate1d(smooth, np.ones(span[1]) / span[1], mode="wrap")
    shared = 2.3 * (2 if span[0] > 1 else 1)  # the tapers make this many cells count as one
    spread = np.sqrt(shared / (trials * np.prod(span)))
    lowest = quantile_of(smooth.reshape(len(smooth), -1), np.tile(usable, len(weights.T)), _LOWEST)
    level = lowest * np.exp(_LOWEST_SPREADS * spread)
    count = _mean_of_quiet(periodogram, smooth, usable, np.exp(_QUIET_SPREADS * spread), level)
    # Each interpolated pulse has absorbed one of the quiet bins' degrees of freedom.
    left = (1 - (1 - gates.pulses / (trials * pulses)) * periodogram[0].size / count).clip(0.2)
    return level / left, (count * trials * left / shared).clip(1)


@kernel
def _mean_of_quiet(
    periodogram: NDArray, smooth: NDArray, usable: NDArray, margin: float, level: NDArray
) -> NDArray:
    """Set each level to the mean of the bins that are quiet beside it, until it stays put.

    Args:
        periodogram, smooth: (G, B, L). A bin is judged by `smooth`, there and on either side.
        usable: (G, L).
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
                beside[b, k] = most if usable[g, k] else np.inf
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


def _filled(beams: NDArray, valid: NDArray, taper: NDArray) -> NDArray:
    """Interpolate the missing pulses of beams (G, J, B, L), which would spread their echoes."""
    series, missing = beams.reshape(-1, *beams.shape[2:]).copy(), ~valid.reshape(-1, len(taper))
    counts = missing.sum(axis=1)
    for count in np.unique(counts[(counts > 0) & (counts <= _MAX_HOLES)]):
        same = np.flatnonzero(counts == count)
        for rows in np.array_split(same, -(-len(same) // (_MAX_HOLES // count) ** 2)):
            holes = np.nonzero(missing[rows])[1].reshape(len(rows), count)
            series[rows] = _interpolated(series[rows], holes, taper)
    return series.reshape(beams.shape)


def _interpolated(series: NDArray, holes: NDArray, taper: NDArray) -> NDArray:
    """Series (S, B, L) with their likeliest values at the holes (S, H), under their own spectra."""
    rows, waves = np.arange(len(series))[:, None], fft.fft(series * taper)
    series = series.copy()
    for _ in range(_FILLING_PASSES):
        spectrum = energy(fft.fft(series * taper).swapaxes(0, 1))
        spectrum = blur(spectrum, max(1, len(taper) / 64))
        spectrum = spectrum.clip(np.median(spectrum, axis=1, keepdims=True))
        precision = 1 / (spectrum + 1e-10 * spectrum.max(axis=1, keepdims=True) + 1e-300)
        pull = fft.ifft(waves * precision[:, None])[rows, :, holes]
        system = fft.ifft(precision)[rows[..., None], holes[..., None] - holes[:, None]]
        series[rows, :, holes] = -np.linalg.solve(system, pull) / taper[holes, None]
    return series
