"""The noise variance of one element's sample, measured without fitting a spectrum."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, special

from cvxpsd.model.mixing import apply, energy
from cvxpsd.radar.preprocessing.gate import Gate
from cvxpsd.radar.preprocessing.sky import low_sidelobes
from cvxpsd.radar.spectra import blur
from cvxpsd.radar.support.batches import quantile_of
from cvxpsd.support.jit import kernel

MIN_FLOOR_SAMPLES = 24  # fewer cannot tell a floor above the known noise from a wide echo
_MIN_DEGREES = 400  # of freedom, for a standard error of 0.2 dB
_QUANTILE = 0.05  # of a smoothed periodogram, from which its floor is first read
_QUANTILE_SIGMAS = 1.7  # in white noise, that is this many standard deviations under the mean
_QUIET_SIGMAS = 2.5  # above the floor, up to which a bin counts as noise
_BINS_IN_A_TAPER = 2.3  # that count as one independent sample, under the taper in time
_BEAMS_IN_A_TAPER = 2  # and the same across the array
_MIN_FREEDOM = 0.2  # the share of the quiet bins' degrees of freedom that holes are taken to leave
_PASSES = 10
_FILLING_PASSES = 6
_MAX_HOLES = 2048  # that are filled. No more memory is used at once than one such series needs
_BY_CHANCE = 0.003  # that white noise seems to have something in common from pulse to pulse

_MIN_NOISE_SHARE = 0.05  # of what the shortest lag lacks; the lags cannot show less noise than that


def noise_floor(gates: Gate) -> tuple[NDArray, NDArray]:
    """Measure the noise of G stacked gates.

    It comes from the noise subspace, if that is large and white, and otherwise also from the
    spectrum's floor. Signal can only raise either, so the one that is surely lower is taken.

    Returns:
        Each gate's variance (G,), and the degrees of freedom (G,) that it rests on.
    """
    residual = gates.residual
    variance = residual.variance
    freedom = (residual.rank * gates.samples).astype(float)
    full = residual.rank == 0
    if full.any():
        variance[full] = _unpredictable(gates[full])
        freedom[full] = np.minimum(gates.samples[full], _MIN_DEGREES - 1)
    rows = np.flatnonzero((freedom < _MIN_DEGREES) | ~residual.is_white)
    if len(rows):
        floor, floor_freedom = _spectral_floor(gates[rows])
        limit = upper_confidence_limit(variance[rows], freedom[rows])
        is_lower = upper_confidence_limit(floor, floor_freedom) < limit
        variance[rows[is_lower]] = floor[is_lower]
        freedom[rows[is_lower]] = floor_freedom[is_lower]
    return variance, freedom


def noise_from_lags(gates: Gate) -> NDArray:
    """The noise (G,) of single beams, from the two shortest lags between their pulses.

    A Gaussian spectrum's log correlation is a parabola in the lag. Followed back to lag zero, it
    gives the echo's share of the power (Doviak and Zrnić 1993, section 6.5).
    """
    grid = gates.on_grid()
    x = grid.y[:, :, 0]
    times = np.arange(x.shape[-1]) if gates.times is None else gates.times[0]
    shortest, second = np.unique([*np.diff(times), *(times[2:] - times[:-2])])[:2]

    def correlation(lag: int) -> NDArray:
        pairs = grid.valid[..., lag:] & grid.valid[..., :-lag]
        energy = np.vecdot(abs(x[..., lag:]) ** 2 + abs(x[..., :-lag]) ** 2, pairs).sum(axis=1) / 2
        products = np.vecdot(x[..., :-lag], x[..., lag:]).sum(axis=1)
        return abs(products) / (energy + 1e-300) + 1e-9

    first = correlation(shortest)
    fading = (first / correlation(second)).clip(1)
    echo_share = first * fading ** (shortest**2 / (second**2 - shortest**2))
    return gates.power * np.maximum(1 - echo_share, _MIN_NOISE_SHARE * (1 - first))


def upper_confidence_limit(level: NDArray, samples: NDArray, chance: float = 1e-3) -> NDArray:
    """The variance that the true one exceeds by this chance, if `samples` gave this `level`."""
    counts, index = np.unique(samples, return_inverse=True)
    return level * (counts / special.gammaincinv(counts, chance))[index]


def _unpredictable(gates: Gate) -> NDArray:
    """The weakest mode's power (G,), less what each pulse clearly has in common with the last."""
    series = gates.modes[:, :, -1]
    pairs = gates.valid[..., 1:] & gates.valid[..., :-1]
    energies = series.real**2 + series.imag**2
    count = np.count_nonzero(pairs, axis=(1, 2))
    pair_energy = np.vecdot(energies[..., 1:] + energies[..., :-1], pairs).sum(axis=1) / 2
    first_lag = abs(np.vecdot(series[..., :-1], series[..., 1:]).sum(axis=1))  # a hole is zero
    by_chance = np.sqrt(1 - _BY_CHANCE ** (1 / (count - 1).clip(1)))
    is_correlated = (count > 2) & (first_lag > pair_energy * by_chance)
    power = energies.sum(axis=(1, 2)) / gates.samples
    return np.where(is_correlated, (pair_energy - first_lag) / count.clip(1), power)


def _spectral_floor(gates: Gate) -> tuple[NDArray, NDArray]:
    """The mean of the tapered beams' periodogram, away from every bin that stands out of it.

    This follows Hildebrand and Sekhon in raising a threshold from the lowest bins, but judges a
    smoothed periodogram, so that a peak's skirts are left out too.

    Returns:
        The same as `noise_floor`.
    """
    _, trials, _, pulses = gates.y.shape
    periodogram = _tapered_periodogram(gates)
    beams = periodogram.shape[1]
    order = gates.clutter_order[:, None]  # the filter's notch is below the noise
    notch = (order / 2 + 2).clip(max=pulses / 4)
    usable = (order == 0) | (abs(fft.fftfreq(pulses)) * pulses > notch)

    beam_span = min(3, beams)
    bin_span = 2 * max(min(3, pulses // 8), pulses // 32) + 1
    smooth = periodogram
    cells_in_a_sample = _BINS_IN_A_TAPER
    if beam_span > 1:
        smooth = ndimage.uniform_filter1d(periodogram, beam_span, axis=1, mode="reflect").clip(0)
        cells_in_a_sample *= _BEAMS_IN_A_TAPER
    smooth = ndimage.correlate1d(smooth, np.ones(bin_span) / bin_span, mode="wrap")
    log_deviation = np.sqrt(cells_in_a_sample / (trials * beam_span * bin_span))

    lowest = quantile_of(smooth.reshape(len(smooth), -1), np.tile(usable, beams), _QUANTILE)
    level = lowest * np.exp(_QUANTILE_SIGMAS * log_deviation)
    margin = np.exp(_QUIET_SIGMAS * log_deviation)
    count = _mean_of_quiet(periodogram, smooth, usable, margin, level)
    # Each interpolated pulse has absorbed one of the quiet bins' degrees of freedom.
    missing = 1 - gates.pulses / (trials * pulses)
    free = (1 - missing * periodogram[0].size / count).clip(_MIN_FREEDOM)
    return level / free, (count * trials * free / cells_in_a_sample).clip(1)


def _tapered_periodogram(gates: Gate) -> NDArray:
    """(G, beams, L), with low sidelobes in both angle and frequency."""
    array = gates.array
    _, trials, elements, pulses = gates.y.shape
    weights = array.steering[:, array.resolved] * low_sidelobes(np.arange(elements))[:, None]
    beams = apply((weights / np.linalg.norm(weights, axis=0)).conj().T, gates.y)
    taper = low_sidelobes(np.arange(pulses))
    if not gates.valid.all():
        beams = _filled(beams, gates.valid, taper)
    transform = fft.fft(beams * (taper / np.sqrt(trials)), overwrite_x=True)
    return energy(transform.swapaxes(0, 1))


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
    counts = np.ones(gates)
    beside = np.empty((beams, bins))
    for g in range(gates):
        for b in range(beams):
            row = smooth[g, b]
            for k in range(bins):
                highest = max(row[k - 1], row[k], row[k + 1 - bins])
                beside[b, k] = highest if usable[g, k] else np.inf
        for _ in range(_PASSES):
            total = 0.0
            count = 0.0
            limit = margin * level[g]
            for b in range(beams):
                for k in range(bins):
                    quiet = 1.0 if beside[b, k] <= limit else 0.0
                    total = total + quiet * periodogram[g, b, k]
                    count = count + quiet
            if count == 0 or total / count == level[g]:
                break
            level[g] = total / count
            counts[g] = count
    return counts


def _filled(beams: NDArray, valid: NDArray, taper: NDArray) -> NDArray:
    """Interpolate the missing pulses of beams (G, J, B, L), which would spread their echoes."""
    series = beams.reshape(-1, *beams.shape[2:]).copy()
    missing = ~valid.reshape(-1, len(taper))
    counts = missing.sum(axis=1)
    for count in np.unique(counts[(counts > 0) & (counts <= _MAX_HOLES)]):
        same = np.flatnonzero(counts == count)
        at_once = (_MAX_HOLES // count) ** 2
        for rows in np.array_split(same, math.ceil(len(same) / at_once)):
            holes = np.nonzero(missing[rows])[1].reshape(len(rows), count)
            series[rows] = _interpolated(series[rows], holes, taper)
    return series.reshape(beams.shape)


def _interpolated(series: NDArray, holes: NDArray, taper: NDArray) -> NDArray:
    """Series (S, B, L) with their likeliest values at the holes (S, H), under their own spectra."""
    rows = np.arange(len(series))[:, None]
    transform = fft.fft(series * taper)
    series = series.copy()
    for _ in range(_FILLING_PASSES):
        spectrum = energy(fft.fft(series * taper).swapaxes(0, 1))
        spectrum = blur(spectrum, max(1, len(taper) / 64))
        spectrum = spectrum.clip(np.median(spectrum, axis=1, keepdims=True))
        precision = 1 / (spectrum + 1e-10 * spectrum.max(axis=1, keepdims=True) + 1e-300)
        gradient = fft.ifft(transform * precision[:, None])[rows, :, holes]
        system = fft.ifft(precision)[rows[..., None], holes[..., None] - holes[:, None]]
        series[rows, :, holes] = -np.linalg.solve(system, gradient) / taper[holes, None]
    return series
