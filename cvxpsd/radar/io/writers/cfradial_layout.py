"""The variables and attributes that CfRadial 1.4 asks for."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from cvxpsd._version import __version__
from cvxpsd.radar.geometry import Radar, wavelength_of
from cvxpsd.radar.io.writers.range_axis import on_axis, one_range_axis
from cvxpsd.radar.pipeline.dataset import flag_attributes
from cvxpsd.radar.pipeline.fields import FIELDS
from cvxpsd.radar.pipeline.sweeps import PLATFORM
from cvxpsd.radar.toml import LIGHT

_SENT = {"H": "horizontal", "V": "vertical", "HV": "hv_sim", "HVHV": "hv_alt", "HHVV": "hv_alt"}
_INSTRUMENT = {"meta_group": "instrument_parameters"}


class Sweep(NamedTuple):
    """What is not known is NaN."""

    fields: dict[str, NDArray]  # (rays, gates), by their names in a result
    by_ray: dict[str, NDArray]  # (rays,), by CfRadial's names
    metres: NDArray  # (gates,)
    radar: Radar
    mode: str
    fixed_angle: float

    @property
    def rays(self) -> int:
        return len(self.by_ray["time"])


def _variable(dims: Any, values: Any, long_name: str, units: str = "", **more: Any) -> xr.Variable:
    attrs = {"long_name": long_name} | ({"units": units} if units else {}) | more
    if np.asarray(values).dtype.kind != "U":
        return xr.Variable(dims, values, attrs, {"_FillValue": None})
    encoding = {"dtype": "S1", "char_dim_name": "string_length"}
    return xr.Variable(dims, np.array(values, "S32"), attrs, encoding)


def volume(
    sweeps: list[Sweep], site: NDArray | None, start: NDArray | None, attrs: dict[Any, Any]
) -> xr.Dataset:
    """`site` takes the place of the radar's own, and `start` moves the first ray to that time."""
    azimuth = _by_ray(sweeps, "azimuth")
    elevation = _by_ray(sweeps, "elevation")
    times = _by_ray(sweeps, "time")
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
    out = xr.Dataset(
        _place(np.zeros(3) if site is None else site)
        | (_platform(sweeps) if mobile else {})
        | _times(times)
        | _sweeps(sweeps)
        | _instrument(sweeps)
        | _geometry(np.nan_to_num(azimuth), np.nan_to_num(elevation), metres.astype(np.float32)),
        attrs={
            "Conventions": "CF/Radial instrument_parameters"
            + (" platform_velocity" if mobile else ""),
            "version": "1.4",
            "title": "Doppler moments",
            "source": f"cvxpsd {__version__}, method {attrs.get('method')}",
            "comment": ". ".join(comments),
            "platform_is_mobile": str(mobile).lower(),
            "ray_times_increase": str((times[1:] >= times[:-1]).all()).lower(),
            "field_names": ",".join(fields),
            **dict.fromkeys(("institution", "references", "history", "instrument_name"), ""),
        },
    )
    return out.assign(fields)


def _by_ray(sweeps: list[Sweep], name: str, otherwise: float = np.nan) -> NDArray:
    return np.concatenate([each.by_ray.get(name, np.full(each.rays, otherwise)) for each in sweeps])


def _field(name: str, sweeps: list[Sweep], metres: NDArray) -> tuple[str, xr.Variable]:
    """CfRadial's name for a field of a result, and its variable on this range axis."""
    field = FIELDS[name]
    rows = []
    for sweep in sweeps:
        absent = np.full((sweep.rays, len(sweep.metres)), field.blank)
        rows.append(on_axis(sweep.fields.get(name, absent), sweep.metres, metres, field.blank))
    values = np.vstack(rows)
    dims = "time", "range"
    encoding: dict[str, Any] = {"coordinates": "elevation azimuth range"}
    if field.flags is not None:
        labels = {"long_name": field.long_name, "units": field.units} | flag_attributes(field.flags)
        return name.upper(), xr.Variable(dims, values.astype(field.dtype), labels, encoding)
    assert field.cfradial is not None
    cf_name, standard, units = field.cfradial
    labels = {"long_name": field.long_name, "units": units}
    if standard:
        labels["standard_name"] = standard
    encoding["_FillValue"] = np.float32(-9999)
    return cf_name, xr.Variable(dims, values.astype(np.float32), labels, encoding)


def _place(site: NDArray) -> dict[str, xr.Variable]:
    return {
        "volume_number": _variable((), np.int32(0), "data_volume_index_number"),
        "latitude": _variable((), site[0], "latitude", "degrees_north"),
        "longitude": _variable((), site[1], "longitude", "degrees_east"),
        "altitude": _variable((), site[2], "altitude", "meters", positive="up"),
    }


def _platform(sweeps: list[Sweep]) -> dict[str, xr.Variable]:
    """For each ray. A sweep during which it stood still has its radar's site."""
    variables = {}
    for index, (name, units) in enumerate(PLATFORM.items()):
        values = []
        for sweep in sweeps:
            site = sweep.radar.site
            still = np.nan if site is None or index >= len(site) else site[index]
            values.append(_by_ray([sweep], name, still))
        variables[name] = _variable("time", np.concatenate(values), name, units)
    return variables


def _times(times: NDArray) -> dict[str, xr.Variable]:
    first, last = (x.astype("M8[s]") for x in (times.min(), times.max()))
    return {
        "time_coverage_start": _variable((), f"{first}Z", "data_volume_start_time_utc"),
        "time_coverage_end": _variable((), f"{last}Z", "data_volume_end_time_utc"),
        "time": _variable(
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
    moving = _by_ray(sweeps, "antenna_transition", 0).astype(np.int8)
    numbers = np.arange(len(sweeps), dtype=np.int32)
    modes = [sweep.mode for sweep in sweeps]
    return {
        "sweep_number": _variable("sweep", numbers, "sweep_index_number_0_based"),
        "sweep_mode": _variable("sweep", modes, "scan_mode_for_sweep"),
        "fixed_angle": _variable("sweep", fixed, "ray_target_fixed_angle", "degrees"),
        "sweep_start_ray_index": _variable("sweep", edges[:-1], "index_of_first_ray_in_sweep"),
        "sweep_end_ray_index": _variable("sweep", edges[1:] - 1, "index_of_last_ray_in_sweep"),
        "antenna_transition": _variable("time", moving, "antenna_is_in_transition_between_sweeps"),
    }


def _instrument(sweeps: list[Sweep]) -> dict[str, xr.Variable]:
    hertz = np.unique([LIGHT / wavelength_of(sweep.radar, "CfRadial") for sweep in sweeps])
    sent = [_SENT[sweep.radar.polarizations] for sweep in sweeps]
    timings, ratios = zip(*map(_timing, sweeps), strict=True)
    ratio = np.repeat(ratios, [sweep.rays for sweep in sweeps]).astype(np.float32)
    prt = _by_ray(sweeps, "prt").astype(np.float32)
    nyquist = _by_ray(sweeps, "nyquist_velocity").astype(np.float32)
    variables: dict[str, tuple] = {
        "frequency": ("frequency", hertz, "transmission_frequency", "s-1"),
        "prt_mode": ("sweep", list(timings), "transmit_pulse_mode"),
        "polarization_mode": ("sweep", sent, "polarization_mode_for_sweep"),
        "prt": ("time", prt, "pulse_repetition_time", "seconds"),
        "prt_ratio": ("time", ratio, "pulse_repetition_frequency_ratio", "1"),
        "nyquist_velocity": ("time", nyquist, "unambiguous_doppler_velocity", "meters_per_second"),
    }
    return {name: _variable(*each, **_INSTRUMENT) for name, each in variables.items()}


def _timing(sweep: Sweep) -> tuple[str, float]:
    """Its prt_mode, and its shortest interval over its longest."""
    within_a_ray = np.ravel(sweep.radar.prt)
    prt = within_a_ray if len(within_a_ray) > 1 else sweep.by_ray["prt"]
    if prt.min() == prt.max():
        return "fixed", 1.0
    staggered = len(within_a_ray) > 1 and prt[0] != prt[1]
    return "staggered" if staggered else "dual", prt.min() / prt.max()


def _geometry(azimuth: NDArray, elevation: NDArray, metres: NDArray) -> dict[str, xr.Variable]:
    gaps = np.diff(metres)
    even = len(gaps) > 0 and np.ptp(gaps) <= 1e-3 * abs(gaps[0])
    return {
        "range": _variable(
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
    return _variable(
        "time",
        degrees.astype(np.float32),
        f"{name}_angle_from_{origin}",
        "degrees",
        standard_name=f"ray_{name}_angle",
        axis=f"radial_{name}_coordinate",
    )
