"""`peaks`: split a spectrum at its valleys, and give each part its own moments."""

from functools import cache
from itertools import pairwise

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import optimize, signal

from cvxpsd.model.moments import wrap
from cvxpsd.radar.pipeline import trees
from cvxpsd.radar.pipeline.dataset import as_velocities, has_echo, radar_of
from cvxpsd.radar.pipeline.ray_timing import RAY_PRT
from cvxpsd.radar.pipeline.status import Estimator
from cvxpsd.support import checks

_MIN_PROMINENCE = 0.35  # nepers, or 1.5 dB, by which a peak must rise above the valleys beside it
_MIN_HEIGHT = 2.0  # times the noise, with the noise
_SIGNIFICANT = 3.0  # the log likelihood that a valley must gain, beyond the log of the echo's bins
_TAPER_CORRELATION = 1.8  # bins that count as one under a window, as under Hamming's
_DYNAMIC_RANGE = 1e-7  # of the highest bin, for a spectrum that has no noise


def peaks(spectra: xr.Dataset | xr.DataTree, count: int = 3) -> xr.Dataset | xr.DataTree:
    """The power, mean velocity and width of each peak in each spectrum.

    A peak must rise 1.5 dB above the valleys beside it, and owns all the power between them. Unless
    the spectrum is a fit of Gaussian peaks, a valley must also be deeper than chance would make it.
    Peaks that merge into one hump are one peak, and a lone peak has the moments of `spectra`.

    Args:
        spectra: from `estimate`, by any method. A tree gives a tree.
        count: how many peaks to keep.

    Returns:
        `power`, `mean_velocity` and `spectrum_width` (..., source, peak). The strongest comes
        first, and they are NaN where there are fewer.
    """
    count = checks.count("count", count)
    if isinstance(spectra, xr.DataTree):
        return trees.as_tree([_of_a_sweep(sweep, count) for sweep in trees.parts_of(spectra)])
    return _of_a_sweep(spectra, count)


def _of_a_sweep(spectra: xr.Dataset, count: int) -> xr.Dataset:
    radar_of(spectra)
    if "psd" not in spectra or spectra.sizes.get("frequency", 0) < 2:
        raise ValueError("spectra must have a psd with its frequencies, which peaks splits")
    mean_name = "mean_frequency" if "mean_frequency" in spectra else "mean_velocity"
    whole = as_velocities(spectra)
    psd = whole.psd.where(has_echo(whole), 0)
    if psd.chunks:
        psd = psd.chunk(frequency=-1)
    share, position, width = xr.apply_ufunc(
        _split,
        psd,
        psd.mean("frequency") / 10 ** (whole.snr.fillna(0).clip(min=-100) / 10),
        whole.get("estimator", Estimator.PERIODOGRAM) == Estimator.PEAKS,
        kwargs={"count": count, "samples": _samples_in_a_bin(spectra)},
        input_core_dims=[["frequency"], [], []],
        output_core_dims=[["peak"]] * 3,
        vectorize=True,
        dask="parallelized",
        output_dtypes=[float] * 3,
        dask_gufunc_kwargs={"output_sizes": {"peak": count}},
    )

    first, second = (whole.velocity.isel(frequency=i, drop=True).variable for i in (0, 1))
    step = second - first
    mean = position * step + first
    if RAY_PRT in whole.coords:  # the alias nearest to the unfolded mean
        band = abs(step) * whole.sizes["frequency"]
        mean = wrap((mean - whole.mean_velocity) / band) * band + whole.mean_velocity
    is_alone = share == 1
    moments = {
        "power": share * whole.power,
        mean_name: mean.where(~is_alone, whole.mean_velocity),
        "spectrum_width": (width * abs(step)).where(~is_alone, whole.spectrum_width),
    }
    for name, moment in moments.items():
        moment.attrs = spectra[name].attrs.copy()
        moment.attrs.pop("ancillary_variables", None)
    return xr.Dataset(moments, attrs=spectra.attrs)


def _samples_in_a_bin(spectra: xr.Dataset) -> float:
    """How many independent ones."""
    is_tapered = spectra.attrs.get("window", "boxcar") != "boxcar"
    return int(spectra.attrs.get("segments", 1)) / (_TAPER_CORRELATION if is_tapered else 1)


def _split(
    psd: NDArray, noise: float, is_fitted: bool, count: int, samples: float
) -> tuple[NDArray, NDArray, NDArray]:
    """Each peak's share of the power; its mean, in bins from the first; and its width in bins."""
    moments = np.full((3, count), np.nan)
    if not psd.sum() > 0:
        return moments[0], moments[1], moments[2]
    bins = len(psd)
    lowest = int(psd.argmin())  # the spectrum is a circle, which is cut here
    noise = max(noise, _DYNAMIC_RANGE * psd.max())
    level = 1 + np.roll(psd, -lowest) / noise
    edges = _edges(level)
    if not is_fitted:
        needed = _SIGNIFICANT + np.log(1 + np.count_nonzero(level > _MIN_HEIGHT))
        edges = _significant(level, edges, needed / samples)
    parts = []
    for start, end in pairwise(edges):
        index = lowest + np.arange(start, end)
        weights = psd[index % bins]
        mean = np.average(index, weights=weights)
        width = np.sqrt(np.average((index - mean) ** 2, weights=weights))
        share = weights.sum() / psd.sum() if len(edges) > 2 else 1.0
        parts.append((share, (mean + 0.5) % bins - 0.5, width))
    strongest = sorted(parts, reverse=True)[:count]
    moments[:, : len(strongest)] = np.transpose(strongest)
    return moments[0], moments[1], moments[2]


def _edges(level: NDArray) -> list[int]:
    """The first bin of each peak, which is a valley; and the end of the last."""
    closed = np.log(np.append(level, level[0]))
    tops, _ = signal.find_peaks(closed, np.log(_MIN_HEIGHT), prominence=_MIN_PROMINENCE)
    valleys = [left + int(level[left:right].argmin()) for left, right in pairwise(tops)]
    return [0, *valleys, len(level)]


def _significant(level: NDArray, edges: list[int], needed: float) -> list[int]:
    """Remove the valley that explains least, until each one gains this much log likelihood."""

    @cache
    def log_likelihood(start: int, end: int) -> float:
        """Whittle's, of the best spectrum with one peak. That is two isotonic regressions."""
        top = start + int(level[start:end].argmax())
        rising = optimize.isotonic_regression(level[start : top + 1]).x
        falling = optimize.isotonic_regression(level[top:end], increasing=False).x
        return -np.log(rising).sum() - np.log(falling[1:]).sum()

    edges = list(edges)
    while len(edges) > 2:
        gains = [
            log_likelihood(start, valley) + log_likelihood(valley, end) - log_likelihood(start, end)
            for start, valley, end in zip(edges, edges[1:], edges[2:], strict=False)
        ]
        if min(gains) > needed:
            break
        del edges[1 + int(np.argmin(gains))]
    return edges
