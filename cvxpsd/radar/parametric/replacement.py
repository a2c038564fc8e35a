"""The spectrum, the floor and the moments of a source whose peaks the samples reject.

White power above the known noise is a floor if a peak stands out of it, as rain does out of a
second trip. Otherwise it is an echo, as a tornado's flat spectrum is. A fit cannot tell which: it
gives a floor whatever its peaks lack. So a floor that is in doubt is checked here too.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from cvxpsd.model.moments import mean_and_width, wrap
from cvxpsd.model.window import grid
from cvxpsd.radar.parametric import gaussian
from cvxpsd.radar.parametric.beams import Beams
from cvxpsd.radar.parametric.blocks import batches_with_same_blocks, cut_into_blocks
from cvxpsd.radar.parametric.hypothesis import rejected
from cvxpsd.radar.parametric.periodogram import (
    Periodogram,
    adaptive_periodogram,
    grid_points,
    lags_of,
    spectrum_of,
)
from cvxpsd.radar.parametric.posterior import Posterior, Replacement
from cvxpsd.radar.preprocessing.gate import Gate
from cvxpsd.radar.spectra import MIN_NOISE, blur, rebinned
from cvxpsd.radar.support.batches import put, take

_LONGEST_BLOCK = 1024  # pulses, whose cost grows with their square
_MAIN_LOBE_BEAMS = 2.0  # what a beam receives from further off is leakage
_SURE_ECHO = 5.5  # the log likelihood ratio that a run of bins needs; noise gives it in 1% of gates
_RESOLUTION = 0.7  # bins, by which the periodogram may widen a line

# A fitted floor is in doubt if it adds this much to the known noise,
_OVER_THE_NOISE = 0.25
_OF_THE_ECHO = 0.01  # and holds this share of the echo's power,
_AMONG_NEIGHBOURS = 0.3  # or this where an array's flaws, or uneven pulses, blur the floor
_WIDE = 0.1  # cycles a pulse: a narrower peak cannot stand in for a floor
_LEAST_PEAK = 1e-6  # of the power. Weaker ones only fill the array of peaks
_TOO_LOW = 2.5  # times a fitted floor: a higher one in sight was taken for a wide peak

# A floor is in sight if enough of the band is quiet (Hildebrand and Sekhon 1974).
_SMOOTHING = 0.015  # cycles, so that a chance line neither stands out nor leaves a gap
_STANDS_OUT = 10.0  # times the floor
_QUIET = 2.0  # times a low quantile
_LOW_QUANTILE = 0.1
_QUIET_SHARE = 0.25  # of the band. A Gaussian that stands out and has no floor leaves less
# To say that a known noise has been raised takes more: a wide floor, from which the peak rises
# steeply. A red spectrum has a wide bottom too, but half as much of it again lies on the way up.
_RAISED_QUANTILE = 0.25
_RAISED_SHARE = 0.4
_RAISED_SHARE_IF_REJECTED = 0.7  # since a spectrum that is not Gaussian may well have such a bottom
_ON_THE_WAY_UP = 8.0  # times that quantile
_STEEP = 0.33  # the most of the band that lies there, over the quiet part


def with_failed_peaks_replaced(posterior: Posterior, gates: Gate) -> Posterior:
    """Test the peaks that were fitted to these gates, and replace them where they fail."""
    is_rejected = rejected(posterior, gates)
    is_known = _is_noise_known(posterior.beams)
    where = is_rejected | _is_floor_in_doubt(posterior, gates, is_known)
    if not where.any():
        return posterior
    least_quiet = np.where(is_rejected, _RAISED_SHARE_IF_REJECTED, _RAISED_SHARE)
    replacement = _estimate(posterior, gates, where, np.where(is_known, least_quiet, np.nan))
    floor = replacement.floor_over_noise
    is_too_low = floor > _TOO_LOW * posterior.floor_over_noise[where]
    is_floor_wrong = np.where(is_known[where], floor == 1, is_too_low)
    is_used = (is_rejected[where] | is_floor_wrong) & replacement.spectrum.any(axis=1)
    return replace(posterior, replacement=take(replacement, is_used))


def _is_noise_known(beams: Beams) -> NDArray:
    """(G, N). A single beam whose noise was not given has next to none that is known."""
    power = np.vecdot(beams.samples, beams.samples).real / beams.sample_count[:, None]
    return beams.white_noise > 10 * MIN_NOISE * power


def _is_floor_in_doubt(posterior: Posterior, gates: Gate, is_known: NDArray) -> NDArray:
    """Where (G, N) a flat echo may have been taken for a floor, or the floor for a wide peak."""
    beams = posterior.beams
    excess = posterior.floor_over_noise - 1
    powers = gaussian.power_of(posterior.peaks)
    total = powers.sum(axis=2)
    power = total / beams.white_noise
    share = np.where(gates.array.is_alone & (gates.times is None), _OF_THE_ECHO, _AMONG_NEIGHBOURS)
    is_raised = excess > np.maximum(share * power, _OVER_THE_NOISE)
    is_present = powers > _LEAST_PEAK * total[..., None]
    is_wide = gaussian.width_of(posterior.peaks) * beams.interval > _WIDE
    has_wide_peak = (is_present & is_wide).any(axis=2)
    return np.where(is_known, is_raised, posterior.has_several_peaks & has_wide_peak)


def _estimate(
    posterior: Posterior, gates: Gate, where: NDArray, least_quiet: NDArray
) -> Replacement:
    """For the sources (G, N) `where` it is wanted, from blocks that are longer than the fit's.

    `least_quiet` (G, N) is the share of the band that a floor above the known noise must fill. It
    is NaN where the noise is not known.
    """
    beams = posterior.beams
    replacement = Replacement.blank(where, len(gates.window) // gates.folds, beams.span)
    length = _LONGEST_BLOCK if gates.times is None else None
    rows = np.flatnonzero(where.any(axis=1))
    for group in batches_with_same_blocks(gates[rows], length):
        blocks, kind = cut_into_blocks(gates[rows[group]], length)
        members = np.flatnonzero(np.isin(replacement.gate, rows[group]))
        part = take(replacement, members)
        alone = beams.alone(
            part.gate, part.source, blocks, kind[rows[group].searchsorted(part.gate)]
        )
        put(
            replacement,
            members,
            _filled(part, alone, posterior, gates, least_quiet[part.where]),
        )
    return replacement


def _filled(
    blank: Replacement, alone: Beams, posterior: Posterior, gates: Gate, least_quiet: NDArray
) -> Replacement:
    """Fill in a replacement of S sources, whose beams are given `alone`."""
    points = grid_points(alone)
    fitted, leakage = _fitted_spectra(posterior, gates, blank, points)
    noise = alone.white_noise[:, 0]
    fitted_floor = noise * posterior.floor_over_noise[blank.where]
    periodogram = adaptive_periodogram(alone, fitted + fitted_floor[:, None])
    total = periodogram.smoothed

    is_known = np.isfinite(least_quiet)
    in_sight = _floor_in_sight(periodogram, least_quiet)
    lowest = np.quantile(total, _LOW_QUANTILE, axis=1)
    if_hidden = np.where(is_known, noise, np.minimum(fitted_floor, lowest))
    is_seen = in_sight > np.where(is_known, 1 + _OVER_THE_NOISE, 1) * noise
    floor = np.where(is_seen, in_sight, if_hidden).clip(noise)

    known = spectrum_of(alone.noise[:, 0], points).clip(1e-300)
    samples = alone.sample_count[:, None]
    echo = _echo(total, known + (floor - noise)[:, None] + leakage, samples)
    moments, errors = _moments_and_errors(echo, total, samples, alone.span)
    return blank._replace(
        spectrum=rebinned(echo, blank.spectrum.shape[1]),
        lags=lags_of((total - floor[:, None]).clip(0), posterior.beams.span),
        floor_over_noise=floor / noise,
        moments=moments,
        errors=errors,
    )


def _fitted_spectra(
    posterior: Posterior, gates: Gate, sources: Replacement, points: int
) -> tuple[NDArray, NDArray]:
    """What the peaks put in these sources' beams (S, points); and how much of that is leakage."""
    rows, row = np.unique(sources.gate, return_inverse=True)
    spectra = gaussian.spectrum(posterior.peaks[rows], points)
    response = posterior.beams.response[rows]
    position = gates.array.position
    is_far = abs(position - position[:, None]) >= _MAIN_LOBE_BEAMS
    index = row, sources.source
    return (response @ spectra)[index], ((response * is_far) @ spectra)[index]


def _floor_in_sight(periodogram: Periodogram, least_quiet: NDArray) -> NDArray:
    """The level (S,) of the floor that a peak stands out of, or NaN where there is none."""
    smoothed = blur(periodogram.smoothed, _SMOOTHING * periodogram.raw.shape[1])
    is_known = np.isfinite(least_quiet)
    quantiles = np.quantile(smoothed, [_RAISED_QUANTILE, _LOW_QUANTILE], axis=1)
    low = np.where(is_known, *quantiles)[:, None]
    is_quiet = smoothed <= _QUIET * low
    quiet = is_quiet.mean(axis=1)
    rising = (smoothed <= _ON_THE_WAY_UP * low).mean(axis=1) - quiet
    is_raised = (quiet > least_quiet) & (rising < _STEEP * quiet)
    is_flat = np.where(is_known, is_raised, quiet > _QUIET_SHARE)
    level = np.vecdot(periodogram.raw, is_quiet) / is_quiet.sum(axis=1)
    return np.where(is_flat & (smoothed.max(axis=1) > _STANDS_OUT * level), level, np.nan)


def _echo(total: NDArray, background: NDArray, samples: NDArray) -> NDArray:
    """What lies above the background (S, points), in each run of points that does so surely."""
    points = total.shape[1]
    ratio = total / background
    # Each row is turned to start at its lowest point, so that no run wraps round.
    order = (ratio.argmin(axis=1)[:, None] + np.arange(points)) % points
    turned = np.take_along_axis(ratio, order, axis=1)
    run, _ = ndimage.label(turned > 1, [[0, 0, 0], [1, 1, 1], [0, 0, 0]])
    length = np.bincount(run.ravel()).clip(1)
    mean = (np.bincount(run.ravel(), turned.ravel()) / length).clip(1)
    evidence = (length * (mean - 1 - np.log(mean)))[run] * samples / points
    is_sure = np.empty(run.shape, bool)
    np.put_along_axis(is_sure, order, evidence > _SURE_ECHO, axis=1)
    return (total - background).clip(0) * is_sure


def _moments_and_errors(
    echo: NDArray, total: NDArray, samples: NDArray, span: int
) -> tuple[NDArray, NDArray]:
    """Each is (S, 3). The errors are by the delta method, since a bin's is its own total power."""
    power = echo.mean(axis=1) + 1e-300
    mean, width = mean_and_width(echo)
    offset = wrap(grid(echo.shape[1]) - mean[:, None])
    first_lag = np.mean(echo * np.cos(2 * np.pi * offset), axis=1)
    slopes = gaussian.PeakMoments(
        log_power=1 / power[:, None],
        mean=np.sin(2 * np.pi * offset) / (2 * np.pi * first_lag[:, None]),
        width=(offset**2 - width[:, None] ** 2) / (2 * width * power)[:, None],
    )
    spread = total * (echo > 0)
    errors = np.sqrt([np.mean((slope * spread) ** 2, axis=1) / samples[:, 0] for slope in slopes])
    sharpened = np.sqrt((width**2 - (_RESOLUTION / span) ** 2).clip(0))
    errors[-1] = np.hypot(errors[-1], width - sharpened)
    return np.column_stack([np.log(power), mean, width]), errors.T
