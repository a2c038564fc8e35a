"""Moments as CfRadial 1.4: a range–height sweep whose rays are the sources."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cvxpsd._version import __version__
from cvxpsd.io.writers.results import check_target, replacing, write_netcdf
from cvxpsd.pipeline.dataset import radar_of, range_dim
from cvxpsd.pipeline.job import Status
from cvxpsd.support import checks

_FIELDS = {
    "DBZ": ("equivalent_reflectivity_factor", "dBZ"),
    "VEL": ("radial_velocity_of_scatterers_away_from_instrument", "meters_per_second"),
    "WIDTH": ("doppler_spectrum_width", "meters_per_second"),
    "SNR": ("signal_to_noise_ratio", "dB"),
}


def to_cfradial(
    spectra: xr.Dataset,
    path: str | os.PathLike,
    *,
    azimuth: float | None = None,
    time: Any = None,
    site: tuple[float, float, float] | None = None,
) -> None:
    """Write VEL, WIDTH and SNR, and DBZ if the radar has a `constant`.

    Args:
        spectra: from `estimate`, with a `range` coordinate in metres. A second gate dimension
            gives a sweep for each value of an `azimuth` coordinate.
        path: a .nc file.
        azimuth: degrees from north, if `spectra` has no such coordinate.
        time: of the sweep, in UTC, such as "2024-06-01T12:00:00".
        site: latitude, longitude and altitude in metres.

    The format requires the last three. What is not given is zero, and the file's comment says so.
    A gate that does not fit the model is written as missing, since the format has no status.
    """
    check_target(Path(path), (".nc",))
    radar, along = radar_of(spectra), range_dim(spectra)
    if radar.angles is None:
        raise ValueError("a sweep needs elevations, and the radar has no angles")
    if "range" not in spectra.coords:
        raise ValueError(
            "spectra need a range coordinate in metres; assign one, or estimate with --ranges"
        )
    moments = spectra.drop_dims("frequency").sortby("angle")
    others = [dim for dim in moments.power.dims if dim not in (along, "source")]
    if "azimuth" in moments.coords and azimuth is None:
        azimuth = moments.azimuth.values  # type: ignore[assignment]
    azimuths = checks.array("azimuth", 0.0 if azimuth is None else azimuth, float).ravel()
    if len(others) > 1 or len(azimuths) != np.prod([moments.sizes[dim] for dim in others]):
        raise ValueError(
            f"spectra need one azimuth for each sweep along {others}; select one sweep"
        )
    unknown = [k for k, v in {"azimuth": azimuth, "time": time, "site": site}.items() if v is None]
    place = checks.array("site", (0, 0, 0) if site is None else site, float)
    if place.shape != (3,) or abs(place[0]) > 90:
        raise ValueError(f"site must be latitude, longitude and altitude, got {site}")
    try:
        start = f"{np.datetime64(str(time or '1970-01-01').removesuffix('Z'), 's')}Z"
    except ValueError:
        raise ValueError(f"time must be like 2024-06-01T12:00:00, got {time!r}") from None

    fields = {
        "VEL": moments.mean_velocity * (1 if radar.velocity_positive == "away" else -1),
        "WIDTH": moments.spectrum_width,
        "SNR": moments.snr,
    }
    if radar.constant is not None:
        with np.errstate(divide="ignore"):
            fields["DBZ"] = (
                10 * np.log10(moments.power * (moments.range / 1000) ** 2) + radar.constant
            )
    rays, sweeps = moments.sizes["source"], np.arange(len(azimuths), dtype=np.int32)
    each_ray = np.ones(rays * len(sweeps), np.float32)

    def labels(units: str, **more: str) -> dict[str, str]:
        return {"units": units, **more}

    instrument = {"meta_group": "instrument_parameters"}
    out = xr.Dataset(
        {
            "volume_number": np.int32(0),
            "time_coverage_start": np.array(start, "S32"),
            "time_coverage_end": np.array(start, "S32"),
            "latitude": ((), place[0], labels("degrees_north")),
            "longitude": ((), place[1], labels("degrees_east")),
            "altitude": ((), place[2], labels("meters")),
            "sweep_number": ("sweep", sweeps),
            "sweep_mode": ("sweep", np.full(len(sweeps), "rhi", "S32")),
            "fixed_angle": ("sweep", azimuths, labels("degrees")),
            "sweep_start_ray_index": ("sweep", sweeps * rays),
            "sweep_end_ray_index": ("sweep", (sweeps + 1) * rays - 1),
            "azimuth": ("time", np.repeat(azimuths, rays), labels("degrees")),
            "elevation": ("time", np.tile(moments.angle, len(sweeps)), labels("degrees")),
            "prt": ("time", radar.prt * each_ray, labels("seconds", **instrument)),
            "nyquist_velocity": (
                "time",
                radar.nyquist * each_ray,
                labels("meters_per_second", **instrument),
            ),
        },
        {
            # A phased array sees every elevation at once.
            "time": (
                "time",
                0.0 * each_ray,
                labels(f"seconds since {start}", standard_name="time"),
            ),
            "range": (
                "range",
                moments.range.values.astype(np.float32),
                labels("meters", standard_name="projection_range_coordinate"),
            ),
        },
        {
            "Conventions": "CF/Radial instrument_parameters",
            "version": "1.4",
            "title": "Doppler moments",
            "source": f"cvxpsd {__version__}, method {spectra.attrs.get('method')}",
            "comment": f"Not given, and written as zero: {', '.join(unknown)}" if unknown else "",
            "platform_is_mobile": "false",
            **dict.fromkeys(("institution", "references", "history", "instrument_name"), ""),
        },
    )
    trusted = moments.mean_velocity.notnull() & (moments.get("status", Status.OK) != Status.MISFIT)
    for name, field in fields.items():
        kept = field.where(np.isfinite(field) & trusted)
        values = kept.transpose(*others, "source", along).values.reshape(len(each_ray), -1)
        standard, units = _FIELDS[name]
        attrs = labels(units, standard_name=standard, long_name=standard.replace("_", " "))
        out[name] = ("time", "range"), values.astype(np.float32), attrs
        out[name].encoding = {
            "_FillValue": np.float32(-9999),
            "coordinates": "elevation azimuth range",
        }
    for name in ("time_coverage_start", "time_coverage_end", "sweep_mode"):
        out[name].encoding = {"dtype": "S1", "char_dim_name": "string_length"}
    with replacing(Path(path)) as scratch:
        write_netcdf(out, scratch)
