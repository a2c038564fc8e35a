"""The variables and attributes that CfRadial 1.4 asks for."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from cvxpsd._version import __version__
from cvxpsd.pipeline.dataset import flag_attributes
from cvxpsd.pipeline.job import Status
from cvxpsd.radar.geometry import Radar, channels, wavelength_of
from cvxpsd.radar.keys import LIGHT

_FIELDS = {
    "DBZ": ("equivalent_reflectivity_factor", "dBZ"),
    "VEL": ("radial_velocity_of_scatterers_away_from_instrument", "meters_per_second"),
    "WIDTH": ("doppler_spectrum_width", "meters_per_second"),
    "SNR": ("signal_to_noise_ratio", "dB"),
    "SQI": ("normalized_coherent_power", "1"),
    "ZDR": ("log_differential_reflectivity_hv", "dB"),
    "PHIDP": ("differential_phase_hv", "degrees"),
    "RHOHV": ("cross_correlation_ratio_hv", "1"),
}
_INSTRUMENT = {"meta_group": "instrument_parameters"}


class Sweep(NamedTuple):
    """What is not known is NaN."""

    fields: dict[str, NDArray]  # (rays, gates)
    mode: str
    azimuth: NDArray  # (rays,)
    elevation: NDArray
    time: NDArray


def _variable(dims: Any, values: Any, long_name: str, units: str = "", **more: Any) -> xr.Variable:
    attrs = {"long_name": long_name} | ({"units": units} if units else {}) | more
    if np.asarray(values).dtype.kind != "U":
        return xr.Variable(dims, values, attrs, {"_FillValue": None})
    encoding = {"dtype": "S1", "char_dim_name": "string_length"}
    return xr.Variable(dims, np.array(values, "S32"), attrs, encoding)


def volume(
    sweeps: list[Sweep],
    metres: NDArray,
    radar: Radar,
    site: NDArray | None,
    start: NDArray | None,
    attrs: dict[Any, Any],
) -> xr.Dataset:
    """`start` moves the first ray to that time."""
    azimuth, elevation, times = (
        np.concatenate(x) for x in zip(*(s[2:] for s in sweeps), strict=True)
    )
    lost = {"azimuth": azimuth, "elevation": elevation, "site": np.nan if site is None else 0}
    unknown = [name for name, values in lost.items() if np.isnan(values).any()]
    if np.isnat(times).any():
        times, unknown = np.zeros_like(times), unknown + ["time"] * (start is None)
    times = times if start is None else times - times[0] + start
    out = xr.Dataset(
        _place(np.zeros(3) if site is None else site)
        | _times(times)
        | _sweeps(sweeps)
        | _instrument(radar, len(times), len(sweeps))
        | _geometry(np.nan_to_num(azimuth), np.nan_to_num(elevation), metres.astype(np.float32)),
        attrs={
            "Conventions": "CF/Radial instrument_parameters",
            "version": "1.4",
            "title": "Doppler moments",
            "source": f"cvxpsd {__version__}, method {attrs.get('method')}",
            "comment": f"Not given, and written as zero: {', '.join(unknown)}" if unknown else "",
            "platform_is_mobile": "false",
            "field_names": ",".join(sweeps[0].fields),
            **dict.fromkeys(("institution", "references", "history", "instrument_name"), ""),
        },
    )
    for name in sweeps[0].fields:
        out[name] = _field(name, np.vstack([sweep.fields[name] for sweep in sweeps]))
    return out


def _field(name: str, values: NDArray) -> xr.Variable:
    dims, encoding = ("time", "range"), dict[str, Any](coordinates="elevation azimuth range")
    if name == "STATUS":
        labels = {"long_name": "outcome for the gate", "units": "1"} | flag_attributes(Status)
        return xr.Variable(dims, values.astype(np.int8), labels, encoding)
    standard, units = _FIELDS[name]
    labels = {"long_name": standard.replace("_", " "), "standard_name": standard, "units": units}
    encoding["_FillValue"] = np.float32(-9999)
    return xr.Variable(dims, values.astype(np.float32), labels, encoding)


def _place(site: NDArray) -> dict[str, xr.Variable]:
    return {
        "volume_number": _variable((), np.int32(0), "data_volume_index_number"),
        "latitude": _variable((), site[0], "latitude", "degrees_north"),
        "longitude": _variable((), site[1], "longitude", "degrees_east"),
        "altitude": _variable((), site[2], "altitude", "meters", positive="up"),
    }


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
    edges = np.cumsum([0, *(len(sweep.time) for sweep in sweeps)]).astype(np.int32)
    held = (np.nan_to_num(s.azimuth if s.mode == "rhi" else s.elevation) for s in sweeps)
    fixed = np.array([np.sort(angles)[len(angles) // 2] for angles in held], np.float32)
    numbers, modes = np.arange(len(sweeps), dtype=np.int32), [sweep.mode for sweep in sweeps]
    return {
        "sweep_number": _variable("sweep", numbers, "sweep_index_number_0_based"),
        "sweep_mode": _variable("sweep", modes, "scan_mode_for_sweep"),
        "fixed_angle": _variable("sweep", fixed, "ray_target_fixed_angle", "degrees"),
        "sweep_start_ray_index": _variable("sweep", edges[:-1], "index_of_first_ray_in_sweep"),
        "sweep_end_ray_index": _variable("sweep", edges[1:] - 1, "index_of_last_ray_in_sweep"),
    }


def _instrument(radar: Radar, rays: int, sweeps: int) -> dict[str, xr.Variable]:
    prt = np.ravel(radar.prt)
    timing = "fixed" if len(prt) == 1 else "staggered" if prt[0] != prt[1] else "dual"
    sent = "hv_sim" if channels(radar) > 1 else "horizontal"
    found = {
        "frequency": (
            "frequency",
            [LIGHT / wavelength_of(radar, "CfRadial")],
            "transmission_frequency",
            "s-1",
        ),
        "prt_mode": ("sweep", [timing] * sweeps, "transmit_pulse_mode"),
        "polarization_mode": ("sweep", [sent] * sweeps, "polarization_mode_for_sweep"),
    } | {
        name: ("time", np.full(rays, value, np.float32), *labels)
        for name, (value, *labels) in {
            "prt": (prt.min(), "pulse_repetition_time", "seconds"),
            "prt_ratio": (prt.min() / prt.max(), "pulse_repetition_frequency_ratio", "1"),
            "nyquist_velocity": (
                radar.nyquist,
                "unambiguous_doppler_velocity",
                "meters_per_second",
            ),
        }.items()
    }
    return {name: _variable(*each, **_INSTRUMENT) for name, each in found.items()}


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
    } | {
        name: _variable(
            "time",
            values.astype(np.float32),
            f"{name}_angle_from_{zero}",
            "degrees",
            standard_name=f"ray_{name}_angle",
            axis=f"radial_{name}_coordinate",
        )
        for name, values, zero in (
            ("azimuth", azimuth, "true_north"),
            ("elevation", elevation, "horizontal_plane"),
        )
    }
