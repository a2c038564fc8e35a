"""Moments as CfRadial 1.4. An array's sources are the rays of a range–height sweep."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from cvxpsd.radar import instrument
from cvxpsd.radar.geometry import checked_site, wavelength_of
from cvxpsd.radar.io.writers import cfradial_layout
from cvxpsd.radar.io.writers.cfradial_variables import Sweep
from cvxpsd.radar.io.writers.results import check_target, replacing, write_netcdf
from cvxpsd.radar.pipeline import sweeps
from cvxpsd.radar.pipeline.dataset import has_any_power, has_echo, is_misfit, radar_of, reflectivity
from cvxpsd.radar.pipeline.fields import FIELDS, VELOCITY
from cvxpsd.radar.pipeline.ray_timing import RAY_PRT
from cvxpsd.radar.pipeline.sweeps import Track
from cvxpsd.radar.pipeline.trees import parts_of
from cvxpsd.radar.support import units
from cvxpsd.radar.support.times import as_utc, decoded
from cvxpsd.support import checks

_LEAST_KEPT = 1e-10  # of the power, so that a gate of clutter alone has a finite correction


class _Part(NamedTuple):
    moments: xr.Dataset  # whose dimensions, besides the range, run over the rays
    track: Track


def to_cfradial(
    spectra: xr.Dataset | xr.DataTree,
    path: str | os.PathLike,
    *,
    azimuth: float | None = None,
    time: Any = None,
    site: tuple[float, float, float] | None = None,
    mask: bool = True,
) -> None:
    """Write the moments, their errors and each gate's status. docs/files.md lists the fields.

    Args:
        spectra: from `estimate`, with a `range` coordinate. A single beam's rays are along a second
            gate dimension, with an `azimuth` or `elevation` coordinate, as `read` gives them. For
            an array, a second gate dimension gives a sweep for each `azimuth`. A tree gives all
            of its sweeps.
        path: a .nc file.
        azimuth: degrees from north, if `spectra` has no such coordinate.
        time: of the first ray, such as "2024-06-01T12:00:00" in UTC; by default, as recorded.
        site: latitude, longitude and altitude in metres; by default, the radar's.
        mask: whether a gate that does not fit the model has its moments written as missing.
            STATUS and MISFIT_CAUSE mark it either way.

    The format requires an azimuth, a time and a site. What is not known is zero, and the file's
    comment says so.
    """
    check_target(Path(path), (".nc",))
    every_sweep = [
        _sweep(part, mask) for each in parts_of(spectra) for part in _parts(each, azimuth)
    ]
    site_given = None if site is None else checked_site(site)
    start = None if time is None else as_utc("time", time)
    out = cfradial_layout.volume(every_sweep, site_given, start, spectra.attrs)
    with replacing(Path(path)) as scratch:
        write_netcdf(out, scratch)


def _parts(spectra: xr.Dataset, azimuth: float | None) -> list[_Part]:
    wavelength_of(radar_of(spectra), "CfRadial")
    sweeps.range_dim(spectra)
    if "range" not in spectra.coords:
        raise ValueError("spectra need a range coordinate; assign one, or estimate with --ranges")
    moments = spectra.drop_dims("frequency", errors="ignore").sortby("angle")
    return _rays(moments, azimuth) if sweeps.ray_dim(moments) else _elevations(moments, azimuth)


def _rays(moments: xr.Dataset, azimuth: float | None) -> list[_Part]:
    if moments.power.ndim > 3:
        raise ValueError(f"spectra must have rays and gates alone, got {dict(moments.noise.sizes)}")
    if azimuth is not None:
        dim = sweeps.ray_dim(moments)
        degrees = checks.array("azimuth", azimuth, float)
        moments = moments.assign_coords(azimuth=(dim, np.resize(degrees, moments.sizes[dim])))
    return [_Part(each, sweeps.track(each)) for each in sweeps.split(moments)]


def _elevations(moments: xr.Dataset, azimuth: Any) -> list[_Part]:
    angles = moments.angle.values
    if "elevation" in moments.coords and moments.elevation.size == len(angles) == 1:
        angles = units.of(moments.elevation, "angle").values.ravel()
    if np.isnan(angles).any():
        raise ValueError("a sweep needs elevations, and the radar has no angles")
    others = [dim for dim in moments.noise.dims if dim != sweeps.range_dim(moments)]
    if azimuth is None and "azimuth" in moments.coords:
        azimuth = units.of(moments.azimuth, "angle").values
    azimuths = [np.nan] if azimuth is None else checks.array("azimuth", azimuth, float).ravel()
    if len(others) > 1 or len(azimuths) != np.prod([moments.sizes[dim] for dim in others]):
        raise ValueError(
            f"spectra need one azimuth for each sweep along {others}; select one sweep"
        )
    return [
        _Part(moments.isel(dict.fromkeys(others, i)), Track("rhi", np.array(each), angles, each))
        for i, each in enumerate(azimuths)
    ]


def _sweep(part: _Part, mask: bool) -> Sweep:
    moments = part.moments
    radar = radar_of(part.moments)
    along = sweeps.range_dim(moments)
    fields = {}
    for name, field in _fields(moments, mask).items():
        values = field.transpose(..., along).values
        fields[name] = values.reshape(-1, values.shape[-1])

    times = np.array("NaT", "M8[ns]")
    if "time" in moments.coords and along not in moments.time.dims:
        times = decoded("the time coordinate", moments.time.values, moments.time.attrs)
    by_ray: dict[str, Any] = {
        "azimuth": part.track.azimuth,
        "elevation": part.track.elevation,
        "time": times,
        "prt": np.min(radar.prt),
        "nyquist_velocity": radar.nyquist,
        "n_samples": moments.attrs.get("pulses", np.nan),
    }
    for name in RAY_PRT, "nyquist_velocity", "antenna_transition", *sweeps.PLATFORM:
        if name in moments.coords and moments[name].dims == (sweeps.ray_dim(moments),):
            by_ray["prt" if name == RAY_PRT else name] = moments[name].values
    rays = len(fields["mean_velocity"])
    by_ray = {name: np.resize(values, rays) for name, values in by_ray.items()}
    metres = units.of(moments["range"], "length").values
    stated = instrument.of(moments.attrs)
    return Sweep(fields, by_ray, metres, radar, stated, part.track.mode, part.track.fixed_angle)


def _fields(moments: xr.Dataset, mask: bool) -> dict[str, xr.DataArray]:
    """Those that CfRadial has a name for, with NaN where there is no echo to trust; and flags."""
    radar = radar_of(moments)
    if radar.constant is not None:
        moments = moments.assign(reflectivity=reflectivity(moments))
    exported = [field for field in FIELDS.values() if field.cfradial and field.name in moments]
    exported.sort(key=lambda field: field.units != VELOCITY)  # the Doppler moments come first
    fields = {}
    for field in exported:
        values = moments[field.name]
        if field.signed and radar.velocity_positive != "away":
            values = -values
        is_shown = has_echo(moments)
        if mask:
            is_shown = is_shown & ~is_misfit(moments, field.name)
        fields[field.name] = values.where(is_shown)
    if "total_power" in moments:
        fields |= _before_the_filter(moments)
    fields = {name: x.astype(np.float32).where(np.isfinite(x)) for name, x in fields.items()}
    for name in "status", "misfit_cause":
        if name in moments:
            flags = moments[name].broadcast_like(moments.power)
            fields[name] = flags.transpose(*moments.power.dims)
    return fields


def _before_the_filter(moments: xr.Dataset) -> dict[str, xr.DataArray]:
    """These rest on no model, so no mark hides them."""
    has_power = has_any_power(moments)
    kept = (moments.power / moments.total_power.where(has_power)).clip(_LEAST_KEPT, 1)
    correction = 10 * np.log10(kept.where(moments.clutter_order > 0, 1))
    fields = {"clutter_correction": correction.where(has_power)}
    if radar_of(moments).constant is not None:
        fields["total_reflectivity"] = reflectivity(moments, "total_power").where(has_power)
    return fields
