"""CfRadial's instrument_parameters, radar_parameters and radar_calibration."""

import numpy as np
import xarray as xr

from cvxpsd.radar import instrument, line_array
from cvxpsd.radar.geometry import Radar, element_positions, wavelength_of
from cvxpsd.radar.io.writers.cfradial_variables import Sweep, by_ray, variable
from cvxpsd.radar.pipeline.fields import METERS_PER_SECOND
from cvxpsd.radar.toml import LIGHT

_SENT = {"H": "horizontal", "V": "vertical", "HV": "hv_sim", "HVHV": "hv_alt", "HHVV": "hv_alt"}
_HALF_POWER = 0.886  # the width of an untapered array's beam, in wavelengths over its length


def instrument_parameters(sweeps: list[Sweep]) -> dict[str, xr.Variable]:
    rays = [sweep.rays for sweep in sweeps]
    hertz = np.unique([LIGHT / wavelength_of(sweep.radar, "CfRadial") for sweep in sweeps])
    sent = [_SENT[sweep.radar.polarizations] for sweep in sweeps]
    timings, ratios = zip(*map(_timing, sweeps), strict=True)
    prt = by_ray(sweeps, "prt")
    nyquist = by_ray(sweeps, "nyquist_velocity")
    widths = np.repeat([sweep.instrument.get("pulse_width", np.nan) for sweep in sweeps], rays)
    numbers: dict[str, tuple] = {
        "frequency": ("frequency", hertz, "transmission_frequency", "s-1"),
        "prt": ("time", prt, "pulse_repetition_time", "seconds"),
        "prt_ratio": ("time", np.repeat(ratios, rays), "pulse_repetition_frequency_ratio", "1"),
        "pulse_width": ("time", widths, "transmitter_pulse_width", "seconds"),
        "nyquist_velocity": ("time", nyquist, "unambiguous_doppler_velocity", METERS_PER_SECOND),
        "unambiguous_range": ("time", LIGHT * prt / 2, "unambiguous_range", "meters"),
    }
    variables = {
        name: variable(dim, values.astype(np.float32), *labels)
        for name, (dim, values, *labels) in numbers.items()
        if np.isfinite(values).any()
    }
    variables["prt_mode"] = variable("sweep", timings, "transmit_pulse_mode")
    variables["polarization_mode"] = variable("sweep", sent, "polarization_mode_for_sweep")
    samples = by_ray(sweeps, "n_samples")
    if np.isfinite(samples).all():  # results from before version 0.5 do not say
        long_name = "number_of_samples_used_to_compute_moments"
        variables["n_samples"] = variable("time", samples.astype(np.int32), long_name, "1")
    return _in_group(variables, "instrument_parameters")


def _timing(sweep: Sweep) -> tuple[str, float]:
    """Its prt_mode, and its shortest interval over its longest."""
    within_a_ray = np.ravel(sweep.radar.prt)
    prt = within_a_ray if len(within_a_ray) > 1 else sweep.by_ray["prt"]
    if prt.min() == prt.max():
        return "fixed", 1.0
    staggered = len(within_a_ray) > 1 and prt[0] != prt[1]
    return "staggered" if staggered else "dual", prt.min() / prt.max()


def radar_parameters(sweep: Sweep) -> dict[str, xr.Variable]:
    stated = _beam_of_an_array(sweep.radar) | sweep.instrument
    variables = {
        name: variable((), np.float32(stated[name]), name, units)
        for name, units in instrument.PARAMETERS.items()
        if name in stated
    }
    return _in_group(variables, "radar_parameters")


def _beam_of_an_array(radar: Radar) -> instrument.Instrument:
    """Its width in elevation at broadside, which Radx takes from the vertical beam width."""
    positions = element_positions(radar)
    if positions is None:
        return {}
    sine = _HALF_POWER * line_array.beam_width(positions / wavelength_of(radar, "CfRadial"))
    return {"radar_beam_width_v": np.degrees(sine)} if sine < 1 else {}


def radar_calibration(sweeps: list[Sweep]) -> dict[str, xr.Variable]:
    """One calibration for each that differs, and the index of each ray's."""
    of_sweeps = [_calibration(sweep) for sweep in sweeps]
    if not any(each.keys() - {"r_calib_pulse_width"} for each in of_sweeps):
        return {}
    distinct = [each for i, each in enumerate(of_sweeps) if each not in of_sweeps[:i]]
    all_units = {name: units for name, (_, units) in instrument.CALIBRATION.items()}
    variables = {}
    for name, units in {"r_calib_pulse_width": "seconds", **all_units}.items():
        values = np.array([each.get(name, np.nan) for each in distinct], np.float32)
        if np.isfinite(values).any() or name not in all_units:  # Radx needs the pulse width
            variables[name] = variable("r_calib", values, name.removeprefix("r_calib_"), units)
    index = np.repeat([distinct.index(x) for x in of_sweeps], [sweep.rays for sweep in sweeps])
    variables["r_calib_index"] = variable("time", index.astype(np.int32), "calibration_index")
    return _in_group(variables, "radar_calibration")


def _calibration(sweep: Sweep) -> instrument.Instrument:
    """As the file stated it, but with the offsets that were applied."""
    stated = {name: x for name, x in sweep.instrument.items() if name in instrument.CALIBRATION}
    if "pulse_width" in sweep.instrument:
        stated["r_calib_pulse_width"] = sweep.instrument["pulse_width"]
    if sweep.radar.zdr_offset is not None:
        stated["r_calib_zdr_correction"] = sweep.radar.zdr_offset
    if sweep.radar.phidp_offset is not None:
        stated["r_calib_system_phidp"] = -sweep.radar.phidp_offset
    return stated


def _in_group(variables: dict[str, xr.Variable], group: str) -> dict[str, xr.Variable]:
    for each in variables.values():
        each.attrs["meta_group"] = group
    return variables
