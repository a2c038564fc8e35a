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
from cvxpsd.radar.geometry import Radar, beam_share, from_keys, speed_per_cycle, wavelength_of
from cvxpsd.radar.pipeline.fields import FIELDS, VELOCITY, Field
from cvxpsd.radar.pipeline.ray_timing import RAY_PRT, RayTiming, for_one_ray
from cvxpsd.radar.pipeline.status import Cause, Status
from cvxpsd.radar.support import units

FORMAT_VERSION = 4  # each version only adds variables and flags, so older ones are read as they are


def labelled(
    values: Mapping[str, Any],
    radar: Radar,
    gates: Sequence[Hashable],
    coords: Mapping[Any, Any],
    attrs: Mapping[str, Any],
    fields: Mapping[str, Field] = FIELDS,
) -> xr.Dataset:
    """Name the axes of arrays that begin with the `gates` axes, and add units and coordinates."""
    variables = {}
    for name, value in values.items():
        field = fields[name]
        labels: dict[str, Any] = {"long_name": field.long_name, "units": field.units}
        if field.flags is not None:
            labels |= flag_attributes(field.flags)
        if field.signed and field.units == VELOCITY:
            labels["positive_direction"] = radar.velocity_positive
        if field.axes and "status" in values:
            has_error = f"{name}_error" in values
            labels["ancillary_variables"] = f"status {field.name}_error" if has_error else "status"
        variables[field.name] = (*gates, *field.axes), value, labels
    angles = np.full(radar.shape[1], np.nan) if radar.angles is None else radar.angles.copy()
    coords = {**coords, "angle": ("source", angles, {"long_name": "elevation", "units": "degree"})}
    coords |= _frequency_axis(grid(values["psd"].shape[-1]), radar)
    attrs = {
        **attrs,
        "radar": radar.to_toml(),
        "version": __version__,
        "format_version": FORMAT_VERSION,
    }
    spectra = xr.Dataset(variables, coords, attrs)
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
    density = (per_hertz * 2 / wavelength).rename("velocity_distribution")
    density.attrs = {"long_name": "normalised velocity distribution", "units": "s m-1"}
    return density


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
    unfolded = unfold_means(spectra).transpose(..., "source", "frequency")
    pulses = spectra.sizes["frequency"]
    mean = np.nan_to_num(unfolded.mean_velocity.values) / speed_per_cycle(radar)
    first = np.rint(mean * pulses).astype(int)[..., None] - pulses // 2
    bins = np.arange(first.min(), first.max() + pulses)
    psd = unfolded.psd.values[..., (bins + pulses // 2) % pulses]
    psd = psd * ((first <= bins) & (bins < first + pulses))
    return (
        unfolded.drop_dims("frequency")
        .assign(psd=(unfolded.psd.dims, psd, unfolded.psd.attrs))
        .assign_coords(_frequency_axis(bins / pulses, radar))
        .assign_attrs(unfolded=1)
    )


def has_echo(spectra: xr.Dataset) -> xr.DataArray:
    """For each source. Pulses that cannot tell its aliases apart give a width, and no velocity."""
    return as_velocities(spectra).mean_velocity.notnull() | spectra.spectrum_width.notnull()


def is_misfit(spectra: xr.Dataset, name: str) -> xr.DataArray:
    """For each gate, whether its mark concerns this field. A doubtful fold spoils only one."""
    is_marked = spectra.get("status", xr.zeros_like(spectra.noise)) == Status.MISFIT
    if name == "mean_velocity":
        return is_marked
    return is_marked & (spectra.get("misfit_cause", Cause.NONE) != Cause.FOLD)


def has_any_power(spectra: xr.Dataset) -> xr.DataArray:
    """For each source, whether it has an echo, or power that a filter took."""
    was_filtered = (spectra.clutter_power > 0) | (spectra.missing_pulses > 0)
    is_strong = spectra.total_power > 2 * spectra.power
    return (has_echo(spectra) | was_filtered & is_strong) & (spectra.total_power > 0)


def reflectivity(spectra: xr.Dataset, name: str = "power") -> xr.DataArray:
    """In dBZ, from the power with this name."""
    radar = radar_of(spectra)
    if radar.constant is None or "range" not in spectra.coords:
        raise ValueError("reflectivity needs a radar with a constant, and a range coordinate")
    power = spectra[name] * (units.of(spectra["range"], "length") / 1000) ** 2
    if radar.angles is not None:  # the result may have only some of them
        listed = abs(spectra.angle.values[..., None] - radar.angles).argmin(axis=-1)
        power = power / xr.Variable(spectra.angle.dims, beam_share(radar)[listed])
    return 10 * np.log10(power.where(power > 0)) + radar.constant
