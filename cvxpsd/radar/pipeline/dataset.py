"""The result's layout, and the views that are derived from it."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from enum import IntEnum
from typing import Any

import numpy as np
import xarray as xr

from cvxpsd._version import __version__
from cvxpsd.model.window import grid
from cvxpsd.radar import toml
from cvxpsd.radar.geometry import Radar, from_keys, speed_per_cycle, wavelength_of
from cvxpsd.radar.pipeline.job import Status
from cvxpsd.radar.pipeline.misfit import Cause
from cvxpsd.radar.pipeline.ray_timing import RAY_PRT, RayTiming, for_one_ray
from cvxpsd.radar.support import units

FORMAT_VERSION = 3  # each version only adds variables and flags, so older ones are read as they are

# Power is in the square of the I/Q samples' own unit, which CF writes as "1".
_LABELS = {
    "psd": ("power spectral density, without noise", "Hz-1"),
    "power": ("signal power", "1"),
    "snr": ("signal-to-noise ratio in a beam steered at the source", "dB"),
    "sqi": ("signal quality index, the correlation of one pulse with the next", "1"),
    "mean_frequency": ("circular mean frequency", "Hz"),
    "mean_frequency_error": ("standard error of the mean frequency", "Hz"),
    "mean_velocity": ("circular mean radial velocity", "m s-1"),
    "spectrum_width": ("spectrum width", "m s-1"),
    "power_error": ("standard error of the power", "dB"),
    "mean_velocity_error": ("standard error of the mean velocity", "m s-1"),
    "spectrum_width_error": ("standard error of the spectrum width", "m s-1"),
    "zdr": ("differential reflectivity, H over V", "dB"),
    "phidp": ("differential phase, of V times conjugate H", "degree"),
    "rhohv": ("correlation coefficient of H and V", "1"),
    "zdr_error": ("standard error of the differential reflectivity", "dB"),
    "phidp_error": ("standard error of the differential phase", "degree"),
    "rhohv_error": ("standard error of the correlation coefficient", "1"),
    "floor": ("noise and all else that hides a weak echo, in one element's sample", "1"),
    "dynamic_range": ("power of the strongest beam over the floor", "dB"),
    "clutter_power": ("power of the clutter that was removed from one element's sample", "1"),
    "clutter_ratio": ("power of the samples over their power without the clutter", "dB"),
    "noise_v": ("noise variance of one element's V sample", "1"),
    "noise": ("noise variance of one element's sample", "1"),
    "status": ("outcome for the gate", "1"),
    "missing_pulses": ("pulses left out of the fit", "1"),
    "dead_elements": ("elements left out of the fit", "1"),
    "clutter_order": ("polynomials removed as clutter", "1"),
    "misfit": ("share of the power that the model cannot explain", "1"),
    "misfit_cause": ("likely cause of the misfit", "1"),
    "gain_error": ("rms error found in the elements' gains, as a share of each", "1"),
    "outside": ("share of the echoes' power that lies outside or between the angles", "1"),
}
_FLAGS: dict[str, type[IntEnum]] = {"status": Status, "misfit_cause": Cause}


def labelled(
    values: Mapping[str, Any],
    radar: Radar,
    gates: Sequence[Hashable],
    coords: Mapping[Any, Any],
    attrs: Mapping[str, Any],
    outputs: Mapping[str, str] | None = None,
) -> xr.Dataset:
    """Name the axes of arrays that begin with the `gates` axes, and add units and coordinates.

    `outputs` gives the meaning of each of a method's own.
    """
    dims = (*gates, "source", "frequency")
    variables = {}
    for name, value in values.items():
        long_name, unit = _LABELS.get(name) or ((outputs or {})[name], "1")
        labels: dict[str, Any] = {"long_name": long_name, "units": unit}
        if name in _FLAGS:
            labels |= flag_attributes(_FLAGS[name])
        elif name == "mean_velocity":
            labels["positive_direction"] = radar.velocity_positive
        elif unit == "m s-1" and radar.wavelength is None:
            labels["units"] = "Hz"
        if np.ndim(value) > len(gates) and "status" in values:
            errors = [f"{name}_error"] * (f"{name}_error" in values)
            labels["ancillary_variables"] = " ".join(["status", *errors])
        variables[name] = (dims[: np.ndim(value)], value, labels)
    angles = np.full(radar.shape[1], np.nan) if radar.angles is None else radar.angles.copy()
    spectra = xr.Dataset(
        variables,
        {**coords, "angle": ("source", angles, {"long_name": "elevation", "units": "degree"})}
        | _frequency_axis(grid(values["psd"].shape[-1]), radar),
        {
            **attrs,
            "radar": radar.to_toml(),
            "version": __version__,
            "format_version": FORMAT_VERSION,
        },
    )
    timing = RayTiming.of(radar, coords, gates)
    return timing.labelled(spectra) if timing else spectra


def flag_attributes(flags: type[IntEnum]) -> dict[str, Any]:
    """As the CF conventions ask, with values of the variable's own type."""
    return {
        "standard_name": "status_flag",
        "flag_values": np.array(list(flags), np.int8),
        "flag_meanings": " ".join(flag.name.lower() for flag in flags),
    }


def _frequency_axis(cycles: np.ndarray, radar: Radar) -> dict[str, tuple]:
    frequency = "frequency", cycles / radar.step, {"long_name": "Doppler shift", "units": "Hz"}
    if radar.wavelength is None:
        return {"frequency": frequency}
    velocity = cycles * speed_per_cycle(radar) + 0.0
    labels = {"long_name": "radial velocity", "units": "m s-1"}
    return {"frequency": frequency, "velocity": ("frequency", velocity, labels)}


def as_velocities(spectra: xr.Dataset) -> xr.Dataset:
    """Let the frequencies of a series with no wavelength stand in for the velocities it lacks."""
    if "mean_frequency" not in spectra:
        return spectra
    names = [str(name) for name in spectra if str(name).startswith("mean_frequency")]
    spectra = spectra.rename({name: name.replace("frequency", "velocity") for name in names})
    if "frequency" not in spectra.coords:
        return spectra
    return spectra.assign_coords(velocity=spectra.frequency.variable.to_base_variable())


def radar_of(spectra: xr.Dataset) -> Radar:
    if isinstance(spectra, xr.DataTree):
        raise ValueError('spectra must be one sweep of the volume, such as volume["sweep_0"].ds')
    if not isinstance(spectra, xr.Dataset) or "radar" not in spectra.attrs:
        raise ValueError("spectra must be a Dataset from cvxpsd.estimate, with its attributes")
    with warnings.catch_warnings(action="ignore"):  # whoever made the result was warned then
        return for_one_ray(from_keys(toml.parse(spectra.attrs["radar"])), spectra.coords)


def velocity_distribution(spectra: xr.Dataset) -> xr.DataArray:
    """Each spectrum as a density per m/s that integrates to one. NaN for an empty source."""
    wavelength = wavelength_of(radar_of(spectra), "a distribution of velocity")
    per_hertz = spectra.psd / spectra.power.where(spectra.mean_velocity.notnull())
    found = (per_hertz * 2 / wavelength).rename("velocity_distribution")
    found.attrs = {"long_name": "normalised velocity distribution", "units": "s m-1"}
    return found


def unfold_means(spectra: xr.Dataset) -> xr.Dataset:
    """With `mean_velocity` continuous over the sources, and the spectra as they were."""
    radar = radar_of(spectra)
    wavelength_of(radar, "unfolding")
    speed = speed_per_cycle(radar)
    velocity = spectra.mean_velocity.transpose(..., "source")
    mean = velocity.values / speed
    power = spectra.power.transpose(*velocity.dims).values
    order = np.argsort(spectra.angle.values, kind="stable")
    for gate in np.ndindex(mean.shape[:-1]):
        mean[gate][order] = _continuous(mean[gate][order], power[gate][order])
    return spectra.assign(mean_velocity=velocity.copy(data=mean * speed))


def _continuous(mean: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Means (N,) in cycles, unwrapped across sources, with most of the power left in place."""
    unwrapped = mean.copy()
    known = np.isfinite(mean)
    if known.any():
        folds = np.rint(np.unwrap(mean[known], period=1) - mean[known]).astype(int)
        folds -= folds.min()
        unwrapped[known] += folds - np.bincount(folds, power[known]).argmax()
    return unwrapped


def unfold(spectra: xr.Dataset) -> xr.Dataset:
    """Undo aliasing: centre each spectrum on its mean, and keep the mean continuous over sources.

    The frequency axis grows to hold the result, and `psd` is zero outside each source's own
    interval. Of the shifts that fit, the one that leaves most power in place is taken.
    """
    radar = radar_of(spectra)
    if "unfolded" in spectra.attrs:
        return spectra
    if RAY_PRT in spectra.coords and spectra[RAY_PRT].ndim:
        raise ValueError("these rays have their own frequency axes, so unfold one at a time")
    whole = unfold_means(spectra).transpose(..., "source", "frequency")
    pulses = spectra.sizes["frequency"]
    mean = np.nan_to_num(whole.mean_velocity.values) / speed_per_cycle(radar)
    first = np.rint(mean * pulses).astype(int)[..., None] - pulses // 2
    bins = np.arange(first.min(), first.max() + pulses)
    psd = whole.psd.values[..., (bins + pulses // 2) % pulses]
    psd = psd * ((first <= bins) & (bins < first + pulses))
    return (
        whole.drop_dims("frequency")
        .assign(psd=(whole.psd.dims, psd, whole.psd.attrs))
        .assign_coords(_frequency_axis(bins / pulses, radar))
        .assign_attrs(unfolded=1)
    )


def has_echo(spectra: xr.Dataset) -> xr.DataArray:
    """For each source. Pulses that cannot tell its aliases apart give a width, and no velocity."""
    return as_velocities(spectra).mean_velocity.notnull() | spectra.spectrum_width.notnull()


def reflectivity(spectra: xr.Dataset) -> xr.DataArray:
    """In dBZ."""
    constant = radar_of(spectra).constant
    if constant is None or "range" not in spectra.coords:
        raise ValueError("reflectivity needs a radar with a constant, and a range coordinate")
    power = spectra.power * (units.of(spectra["range"], "length") / 1000) ** 2
    return 10 * np.log10(power.where(power > 0)) + constant
