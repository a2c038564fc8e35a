"""The variables and attributes that CfRadial 1.4 asks for."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from cvxpsd._version import __version__
from cvxpsd.radar import instrument
from cvxpsd.radar.io.writers import cfradial_instrument
from cvxpsd.radar.io.writers.cfradial_variables import (
    MISSING,
    Sweep,
    by_ray,
    variable,
    with_text_as_characters,
)
from cvxpsd.radar.io.writers.range_axis import on_axis, one_range_axis
from cvxpsd.radar.pipeline.dataset import flag_attributes
from cvxpsd.radar.pipeline.fields import FIELDS
from cvxpsd.radar.pipeline.sweeps import PLATFORM


def volume(
    sweeps: list[Sweep], site: NDArray | None, start: NDArray | None, attrs: dict[Any, Any]
) -> xr.Dataset:
    """`site` takes the place of the radar's own, and `start` moves the first ray to that time."""
    azimuth = by_ray(sweeps, "azimuth")
    elevation = by_ray(sweeps, "elevation")
    times = by_ray(sweeps, "time")
    mobile = site is None and any("latitude" in sweep.by_ray for sweep in sweeps)
    site = sweeps[0].radar.site if site is None else site
    required = {"azimuth": azimuth, "elevation": elevation, "site": np.nan if site is None else 0}
    unknown = [name for name, values in required.items() if np.isnan(values).any()]
    if np.isnat(times).any():
        times = np.zeros_like(times)
        if start is None:
            unknown.append("time")
    times = times if start is None else times - times[0] + start
    metres, resampled = one_range_axis([sweep.metres for sweep in sweeps])
    comments = []
    if unknown:
        comments.append(f"Not given, and written as zero: {', '.join(unknown)}")
    if resampled:
        comments.append("Sweeps with other ranges show their nearest gate")
    names = dict.fromkeys(name for sweep in sweeps for name in sweep.fields)
    fields = dict(_field(name, sweeps, metres) for name in names)
    stated = sweeps[0].instrument
    groups = {
        "instrument_parameters": cfradial_instrument.instrument_parameters(sweeps),
        "radar_parameters": cfradial_instrument.radar_parameters(sweeps[0]),
        "radar_calibration": cfradial_instrument.radar_calibration(sweeps),
        "platform_velocity": _platform(sweeps) if mobile else {},
    }
    variables = _place(np.zeros(3) if site is None else site)
    variables |= _kind(str(stated.get("platform_type", "vehicle" if mobile else "fixed")))
    variables |= _times(times) | _sweeps(sweeps)
    variables |= _geometry(np.nan_to_num(azimuth), np.nan_to_num(elevation), metres)
    for group in groups.values():
        variables |= group
    labels = {
        "Conventions": " ".join(["CF/Radial", *filter(groups.get, groups)]),
        "version": "1.4",
        "title": "Doppler moments",
        "source": f"cvxpsd {__version__}, method {attrs.get('method')}",
        "comment": ". ".join(comments),
        "platform_is_mobile": str(mobile).lower(),
        "n_gates_vary": "false",
        "ray_times_increase": str((times[1:] >= times[:-1]).all()).lower(),
        "field_names": ",".join(fields),
        **dict.fromkeys(("institution", "references", "history"), ""),
        **{name: stated.get(name, "") for name in instrument.NAMES},
    }
    return with_text_as_characters(xr.Dataset(variables | fields, attrs=labels))


def _field(name: str, sweeps: list[Sweep], metres: NDArray) -> tuple[str, xr.Variable]:
    """CfRadial's name for a field of a result, and its variable on this range axis."""
    field = FIELDS[name]
    rows = []
    for sweep in sweeps:
        absent = np.full((sweep.rays, len(sweep.metres)), field.blank)
        rows.append(on_axis(sweep.fields.get(name, absent), sweep.metres, metres, field.blank))
    values = np.vstack(rows)
    dims = "time", "range"
    labels: dict[str, Any] = {
        "long_name": field.long_name,
        "coordinates": "elevation azimuth range",
    }
    if field.flags is not None:
        labels |= {"units": field.units, "is_discrete": "true"} | flag_attributes(field.flags)
        return name.upper(), xr.Variable(dims, values.astype(field.dtype), labels)
    assert field.cfradial is not None
    cf_name, standard, labels["units"] = field.cfradial
    if standard:
        labels["standard_name"] = standard
    if field.units == "dBZ":
        labels["comment"] = "not corrected for attenuation by gases or by rain"
    if name == "mean_velocity":
        labels |= _folding(values, by_ray(sweeps, "nyquist_velocity").max())
    elif name == "phidp":
        labels |= _folding(values, 180)
    encoding = {"_FillValue": np.float32(MISSING)}
    return cf_name, xr.Variable(dims, values.astype(np.float32), labels, encoding)


def _folding(values: NDArray, limit: float) -> dict[str, Any]:
    """For a field that wraps round at ± `limit`, unless it has been unfolded past that."""
    if (abs(values) > limit * (1 + 1e-6)).any():
        return {}
    lower, upper = np.array([-limit, limit], np.float32)
    return {"field_folds": "true", "fold_limit_lower": lower, "fold_limit_upper": upper}


def _kind(platform: str) -> dict[str, xr.Variable]:
    return {
        "platform_type": variable((), platform, "platform_type"),
        "instrument_type": variable((), "radar", "type_of_instrument"),
        "primary_axis": variable((), "axis_z", "primary_axis_of_rotation"),
    }


def _place(site: NDArray) -> dict[str, xr.Variable]:
    return {
        "volume_number": variable((), np.int32(0), "data_volume_index_number"),
        "latitude": variable((), site[0], "latitude", "degrees_north"),
        "longitude": variable((), site[1], "longitude", "degrees_east"),
        "altitude": variable((), site[2], "altitude", "meters", positive="up"),
    }


def _platform(sweeps: list[Sweep]) -> dict[str, xr.Variable]:
    """For each ray. A sweep during which it stood still has its radar's site."""
    variables = {}
    for index, (name, units) in enumerate(PLATFORM.items()):
        values = []
        for sweep in sweeps:
            site = sweep.radar.site
            still = np.nan if site is None or index >= len(site) else site[index]
            values.append(by_ray([sweep], name, still))
        variables[name] = variable("time", np.concatenate(values), name, units)
    return variables


def _times(times: NDArray) -> dict[str, xr.Variable]:
    first, last = (x.astype("M8[s]") for x in (times.min(), times.max()))
    return {
        "time_coverage_start": variable((), f"{first}Z", "data_volume_start_time_utc"),
        "time_coverage_end": variable((), f"{last}Z", "data_volume_end_time_utc"),
        "time": variable(
            "time",
            (times - first) / np.timedelta64(1, "s"),
            "time in seconds since volume start",
            f"seconds since {first}Z",
            standard_name="time",
            calendar="gregorian",
        ),
    }


def _sweeps(sweeps: list[Sweep]) -> dict[str, xr.Variable]:
    edges = np.cumsum([0, *(sweep.rays for sweep in sweeps)]).astype(np.int32)
    fixed = np.nan_to_num([sweep.fixed_angle for sweep in sweeps]).astype(np.float32)
    moving = by_ray(sweeps, "antenna_transition", 0).astype(np.int8)
    numbers = np.arange(len(sweeps), dtype=np.int32)
    modes = [sweep.mode for sweep in sweeps]
    return {
        "sweep_number": variable("sweep", numbers, "sweep_index_number_0_based"),
        "sweep_mode": variable("sweep", modes, "scan_mode_for_sweep"),
        "fixed_angle": variable("sweep", fixed, "ray_target_fixed_angle", "degrees"),
        "sweep_start_ray_index": variable("sweep", edges[:-1], "index_of_first_ray_in_sweep"),
        "sweep_end_ray_index": variable("sweep", edges[1:] - 1, "index_of_last_ray_in_sweep"),
        "antenna_transition": variable("time", moving, "antenna_is_in_transition_between_sweeps"),
    }


def _geometry(azimuth: NDArray, elevation: NDArray, metres: NDArray) -> dict[str, xr.Variable]:
    metres = metres.astype(np.float32)
    gaps = np.diff(metres)
    even = len(gaps) > 0 and np.ptp(gaps) <= 1e-3 * abs(gaps[0])
    return {
        "range": variable(
            "range",
            metres,
            "range_to_measurement_volume",
            "meters",
            standard_name="projection_range_coordinate",
            axis="radial_range_coordinate",
            spacing_is_constant=str(even).lower(),
            meters_to_center_of_first_gate=metres[0],
            **({"meters_between_gates": gaps.mean()} if even else {}),
        ),
        "azimuth": _angle("azimuth", azimuth, "true_north"),
        "elevation": _angle("elevation", elevation, "horizontal_plane"),
    }


def _angle(name: str, degrees: NDArray, origin: str) -> xr.Variable:
    return variable(
        "time",
        degrees.astype(np.float32),
        f"{name}_angle_from_{origin}",
        "degrees",
        standard_name=f"ray_{name}_angle",
        axis=f"radial_{name}_coordinate",
    )
