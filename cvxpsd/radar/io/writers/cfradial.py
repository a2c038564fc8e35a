"""Moments as CfRadial 1.4. An array's sources are the rays of a range–height sweep."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from cvxpsd.radar.geometry import checked_site, wavelength_of
from cvxpsd.radar.io.writers import cfradial_layout
from cvxpsd.radar.io.writers.cfradial_layout import Sweep
from cvxpsd.radar.io.writers.results import check_target, replacing, write_netcdf
from cvxpsd.radar.pipeline import sweeps
from cvxpsd.radar.pipeline.dataset import has_echo, radar_of, reflectivity
from cvxpsd.radar.pipeline.job import Status
from cvxpsd.radar.pipeline.ray_timing import RAY_PRT
from cvxpsd.radar.pipeline.sweeps import Track
from cvxpsd.radar.pipeline.trees import parts_of
from cvxpsd.radar.support import units
from cvxpsd.radar.support.times import as_utc, decoded
from cvxpsd.support import checks

_NAMES = {
    "WIDTH": "spectrum_width",
    "SNR": "snr",
    "SQI": "sqi",
    "ZDR": "zdr",
    "PHIDP": "phidp",
    "RHOHV": "rhohv",
}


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
) -> None:
    """Write VEL, WIDTH, SNR, SQI and STATUS; DBZ, ZDR, PHIDP and RHOHV where they are known.

    Args:
        spectra: from `estimate`, with a `range` coordinate. A single beam's rays are along a second
            gate dimension, with an `azimuth` or `elevation` coordinate, as `read` gives them. For
            an array, a second gate dimension gives a sweep for each `azimuth`. A tree gives all
            of its sweeps.
        path: a .nc file.
        azimuth: degrees from north, if `spectra` has no such coordinate.
        time: of the first ray, such as "2024-06-01T12:00:00" in UTC; by default, as recorded.
        site: latitude, longitude and altitude in metres; by default, the radar's.

    The format requires the last three. What is not known is zero, and the file's comment says so.
    A gate that does not fit the model has its moments written as missing. STATUS says why.
    """
    check_target(Path(path), (".nc",))
    found = [_sweep(part) for each in parts_of(spectra) for part in _parts(each, azimuth)]
    place = None if site is None else checked_site(site)
    start = None if time is None else as_utc("time", time)
    out = cfradial_layout.volume(found, place, start, spectra.attrs)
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
        dim, degrees = sweeps.ray_dim(moments), checks.array("azimuth", azimuth, float)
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


def _sweep(part: _Part) -> Sweep:
    moments, radar, along = part.moments, radar_of(part.moments), sweeps.range_dim(part.moments)
    fields = {"VEL": moments.mean_velocity * (1 if radar.velocity_positive == "away" else -1)}
    fields |= {name: moments[own] for name, own in _NAMES.items() if own in moments}
    fields |= {} if radar.constant is None else {"DBZ": reflectivity(moments)}
    trusted = has_echo(moments) & (moments.get("status", Status.OK) != Status.MISFIT)
    for name, field in fields.items():
        fields[name] = field.astype(np.float32).where(np.isfinite(field) & trusted)
    if "status" in moments:
        fields["STATUS"] = moments.status.broadcast_like(moments.power).transpose(
            *moments.power.dims
        )
    values = {name: field.transpose(..., along).values for name, field in fields.items()}
    values = {name: x.reshape(-1, x.shape[-1]) for name, x in values.items()}
    times = np.array("NaT", "M8[ns]")
    if "time" in moments.coords and along not in moments.time.dims:
        times = decoded("the time coordinate", moments.time.values, moments.time.attrs)
    by_ray: dict[str, Any] = {
        "azimuth": part.track.azimuth,
        "elevation": part.track.elevation,
        "time": times,
    }
    by_ray |= {"prt": np.min(radar.prt), "nyquist_velocity": radar.nyquist}
    for name in RAY_PRT, "nyquist_velocity", "antenna_transition", *sweeps.PLATFORM:
        if name in moments.coords and moments[name].dims == (sweeps.ray_dim(moments),):
            by_ray["prt" if name == RAY_PRT else name] = moments[name].values
    by_ray = {name: np.resize(each, len(values["VEL"])) for name, each in by_ray.items()}
    metres = units.of(moments["range"], "length").values
    return Sweep(values, by_ray, metres, radar, part.track.mode, part.track.fixed_angle)
