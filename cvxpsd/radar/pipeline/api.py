"""`estimate`: from I/Q in memory to labelled spectra."""

import warnings
from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from cvxpsd.model.solution import ConvergenceWarning
from cvxpsd.model.window import Window
from cvxpsd.radar import instrument, toml
from cvxpsd.radar.geometry import (
    Radar,
    checked_radar,
    core_dims,
    core_shape,
    from_keys,
    noise_levels,
)
from cvxpsd.radar.pipeline import axes, trees
from cvxpsd.radar.pipeline.driver import MemoryStore, Task, run
from cvxpsd.radar.pipeline.parallel import on_this_machine
from cvxpsd.radar.pipeline.pulse_times import PulseTimes
from cvxpsd.radar.pipeline.ray_timing import for_one_ray
from cvxpsd.radar.pipeline.settings import plan
from cvxpsd.radar.pipeline.status import ADVICE, Cause, Status
from cvxpsd.radar.support.sizes import check_size
from cvxpsd.support import checks

_MARKED_BY_CHANCE = 5e-3  # of clean gates; so few keep their status, but are not worth a warning
_STREAM_IT = "; give iq in Dask's chunks, or stream it with cvxpsd estimate -o NAME.zarr"


def estimate(
    iq: Any,
    radar: Radar | None = None,
    method: str = "refined",
    *,
    window: Window = "boxcar",
    segments: int = 1,
    noise: Any = None,
    clutter: bool | float = False,
    workers: int | None = None,
    **parameters: Any,
) -> Any:
    """Doppler spectra and moments for every source of every gate.

    Args:
        iq: (..., elements, pulses), or (..., pulses) for a single beam; with two polarisations,
            (..., 2, elements, pulses) or (..., 2, pulses). NaN, infinite and masked
            samples are left out. A DataArray keeps its other dimensions and their coordinates,
            and one backed by Dask gives a lazy result. A tree from `read_volume` gives a tree.
        radar: the radar that recorded it; by default the one that `read` found in its file.
        method: "refined"; "debiased" or "convex" (the paper's), which take any penalty; or "l1",
            "group", "mmse", "capon", "fourier" or "pulse-pair".
        window: "boxcar", "hamming", another SciPy window, or a positive number for each pulse.
            "refined" and "debiased" deal with leakage themselves, and use none.
        segments: split the pulses into this many trials, for less variance and fewer bins.
        noise: the variance of one element's sample, for all gates or each. By default the
            radar's `noise`, or else estimated.
        clutter: True to remove a zero-velocity echo, or the width of the widest one, in m/s.
        workers: processes for gates in memory. By default every core, once that pays.
        **parameters: the method's own; see docs/methods.md.

    Returns:
        A Dataset.
        `psd` (..., source, frequency), per hertz and without noise; `power`, `total_power`,
        `snr`, `sqi`, `mean_velocity` and `spectrum_width` (..., source); `noise`, `floor`,
        `status`, what was left out and what was chosen for each gate (...). The default method
        adds `power_error` (dB), `mean_velocity_error` and `spectrum_width_error`.
        With two polarisations all these describe H, and `zdr`, `phidp`, `rhohv`, their errors and
        `noise_v` join them.
    """
    if isinstance(iq, xr.DataTree):
        options = {"window": window, "segments": segments, "noise": noise, "clutter": clutter}
        options |= {"workers": workers, **parameters}
        sweeps = trees.parts_of(iq)
        if not all("iq" in sweep for sweep in sweeps):
            raise ValueError("a tree must have `iq` in each sweep, as one from read_volume has")
        # Before any is loaded. A spectrum has a bin for each pulse of a segment, or more.
        bins = sum(_least_bins(sweep.iq) for sweep in sweeps if sweep.iq.chunks is None)
        check_size("the result", (bins // checks.count("segments", segments),), 8, _STREAM_IT)
        return trees.as_tree([estimate(sweep.iq, radar, method, **options) for sweep in sweeps])
    workers = None if workers is None else checks.count("workers", workers)
    radar, samples, gates, coords = radar_and_samples(iq, radar)
    radar = for_one_ray(radar, coords)
    job, attrs = plan(radar, samples.shape[-1], method, window, segments, clutter, **parameters)
    attrs |= instrument.carried(getattr(iq, "attrs", {}))
    noise = _noise(radar, _by_labels(noise, coords), gates, samples.shape[:-3])
    task = Task(job, attrs, gates, coords, noise, load=samples.__getitem__)
    store = MemoryStore(task)
    if isinstance(samples, np.ndarray):
        check_size("the result", (store.numbers,), 8, _STREAM_IT)
    run(task, store, partial(on_this_machine, workers=workers))
    if isinstance(samples, np.ndarray):
        warn_of_trouble(store.read("status"), store.read("misfit_cause"))
    return store.dataset()


def _least_bins(iq: xr.DataArray) -> int:
    return iq.size // iq.sizes.get("polarization", 1)


def warn_of_trouble(status: NDArray, causes: NDArray) -> None:
    """Say how many gates have each status that needs the user's attention."""
    commonest = Cause(int(np.bincount(causes[status == Status.MISFIT], minlength=1).argmax()))
    misfit = f"do not fit the model. Most likely {ADVICE.get(commonest)}"
    for code, tolerated, category, what in (
        (Status.NOT_CONVERGED, 0, ConvergenceWarning, "did not converge"),
        (Status.BAD_DATA, 0, UserWarning, "had too few usable samples, and are NaN"),
        (Status.MISFIT, _MARKED_BY_CHANCE * status.size, UserWarning, misfit),
    ):
        count = (status == code).sum()
        if count > tolerated:
            message = f"{count} of {status.size} gates {what}; see `status`"
            warnings.warn(message, category, stacklevel=3)


def radar_and_samples(
    iq: Any, radar: Radar | None
) -> tuple[Radar, Any, tuple[Hashable, ...], dict[Hashable, Any]]:
    """The samples are (..., C, M, pulses). The names and coordinates of the leading axes follow."""
    if radar is None and "radar" in getattr(iq, "attrs", ()):
        radar = from_keys(toml.parse(iq.attrs["radar"]))
    radar = checked_radar(radar)
    dims = core_dims(radar)
    inner = core_shape(radar, 0)[:-1]
    core = len(dims)
    wanted = f"(..., {''.join(f'{size}, ' for size in inner)}pulses)"
    if "element" not in dims:
        wanted += " for a single beam"
    if dims[0] == "polarization":
        wanted += " with H and V"
    if not hasattr(iq, "dask") and not isinstance(iq, xr.DataArray | np.ndarray):
        given = type(iq).__name__
        try:
            iq = np.asarray(iq)
        except ValueError:
            raise ValueError(f"iq must have shape {wanted}, got a ragged {given}") from None
    if getattr(iq, "dtype", np.dtype(object)).kind not in "iufc":
        raise ValueError(f"iq must be an array of numbers, got {getattr(iq, 'dtype', type(iq))}")
    if iq.dtype.kind != "c":
        warnings.warn(
            "iq is real, so each spectrum is its own mirror image, and velocities mean nothing."
            " Give I + 1j * Q",
            stacklevel=3,
        )
    if iq.ndim < core or iq.size == 0:
        raise ValueError(f"iq must have shape {wanted}, got {iq.shape}")
    gates: tuple[Hashable, ...] = axes.gate_names(iq.ndim - core)
    coords: dict[Hashable, Any] = {}
    if isinstance(iq, xr.DataArray):
        iq = iq.transpose(*(iq.dims[i] for i in axes.arrange(iq.dims, dims)))
        iq = _h_first(iq, iq.dims[-core]) if dims[0] == "polarization" else iq
        gates = iq.dims[:-core]
        for name, coord in iq.coords.items():
            if set(coord.dims) <= set(gates):
                coords[name] = coord.variable
            elif coord.dims == iq.dims[-1:] and (name in iq.dims or "time" in str(name).lower()):
                times = PulseTimes.of(f"iq's coordinate {name!r}", coord.variable)
                if times is not None:
                    times.check(radar.prt)
        iq = iq.data
    if iq.shape[-core:-1] != inner:
        raise ValueError(f"iq must have shape {wanted} for this radar, got {iq.shape}")
    with_all_axes = (
        slice(None) if dim in dims else None for dim in ("polarization", "element", "pulse")
    )
    return radar, iq[(..., *with_all_axes)], gates, coords


def _h_first(iq: xr.DataArray, dim: Hashable) -> xr.DataArray:
    labels = [str(label).strip("b'")[:1].upper() for label in iq[dim].values]
    return iq.isel({dim: [1, 0]}) if labels == ["V", "H"] else iq


def _by_labels(noise: Any, coords: dict[Hashable, Any]) -> Any:
    """Put a labelled noise in the order of the gates that have the same labels."""
    for dim in noise.dims if isinstance(noise, xr.DataArray) else ():
        if dim in noise.indexes and dim in coords and coords[dim].dims == (dim,):
            wanted = coords[dim].values
            given = noise.indexes[dim]
            if np.array_equal(wanted, given):
                continue
            if not given.is_unique or not np.isin(wanted, given).all():
                raise ValueError(f"noise must have one value for each label of iq's {dim!r}")
            noise = noise.isel({dim: given.get_indexer(wanted)})
    return noise


def _noise(
    radar: Radar, noise: Any, gates: tuple[Hashable, ...], shape: tuple[int, ...]
) -> NDArray:
    if noise is None:
        return np.broadcast_to(noise_levels(radar)[0], shape)
    if isinstance(noise, xr.DataArray) and set(noise.dims) <= set(gates):
        noise = noise.variable.set_dims(gates).values
    levels = checks.array("noise", noise, float)
    if levels.min() < 0:
        raise ValueError(f"noise must be a variance >= 0, got {levels.min():g}")
    try:
        return np.broadcast_to(levels, shape)
    except ValueError:
        raise ValueError(
            f"noise must be a number or have shape {shape}, got {levels.shape}"
        ) from None
