"""What a file says besides its samples: the radar, the axes' names and their coordinates."""

import math
import re
import warnings
from collections.abc import Collection
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from cvxpsd.radar import instrument, toml
from cvxpsd.radar.io.readers.stored import Contents, Variable
from cvxpsd.radar.pipeline.pulse_times import PulseTimes
from cvxpsd.radar.support import times, units
from cvxpsd.radar.support.encoding import as_text
from cvxpsd.radar.toml import KINDS, LOWEST_CARRIER, RATES, plain

_RADAR_NAMES = {
    "wavelength": ("wavelength", "wavelength_m"),
    "prt": ("prt", "prt_s"),
    "spacing": ("spacing", "spacing_m"),
    "elements": ("elements",),
    "positions": ("positions", "element_position_m"),
    "angles": ("angles", "source_angle_deg"),
    "frequency": ("frequency", "frequency_hz"),
    "prf": ("prf", "prf_hz"),
}
_COORDINATES = {"range": "length", "azimuth": "angle", "elevation": "angle"}
_INSTRUMENT = {"pulse_width": "time", "radar_beam_width_h": "angle", "radar_beam_width_v": "angle"}
GAS_ATTENUATION = re.compile(r"(gas|atm)\w{0,12}att", re.IGNORECASE)
_COUNTS = "1", "index", "count", "bin", "gate", "sample"  # a range in these is no distance
_RESERVED = "source", "frequency", "angle", "velocity", "power", "snr", "noise", "status", "outside"


def _find(contents: Contents, *names: str) -> xr.Variable | None:
    """The first of these attributes or small variables."""
    for name in names:
        if name in contents.attrs:
            return _unnamed(contents.attrs[name], _beside(contents, name))
        matches = [v for v in contents.variables if v.short_name == name]
        if len(matches) == 1 and _is_small(matches[0]):
            return _unnamed(matches[0].whole(), _beside(contents, name) | matches[0].attrs)
    return None


def _is_small(v: Variable) -> bool:
    return v.dtype.kind in "iufSUMm" and math.prod(v.shape) <= 10**7


def _beside(contents: Contents, name: str) -> dict[str, Any]:
    """Formats without attributes keep the unit of `prt` in a text called `prt_units`."""
    return {} if name.endswith("_units") else {"units": _text(contents, f"{name}_units")}


def _unnamed(values: Any, attrs: dict[str, Any]) -> xr.Variable:
    return xr.Variable([f"dim_{i}" for i in range(np.ndim(values))], np.asarray(values), attrs)


def _text(contents: Contents, name: str) -> str:
    variable = _find(contents, name)
    return "" if variable is None or variable.size != 1 else as_text(variable.values)


def own_text(contents: Contents, name: str) -> str:
    """The file's; or else the one that its variables carry, as when xarray saves a DataArray."""
    carried = (variable.attrs.get(name) for variable in contents.variables)
    texts = {as_text(each) for each in carried if not isinstance(each, dict | None)}
    return _text(contents, name) or (texts.pop() if len(texts) == 1 else "")


def radar_keys(contents: Contents, unwanted: Collection[str] = ()) -> dict[str, Any]:
    text = own_text(contents, "radar")
    if "=" in text:
        return toml.parse(text)
    keys: dict[str, Any] = {}
    for key, names in _RADAR_NAMES.items():
        gives = RATES[key][0] if key in RATES else key
        if gives in unwanted or gives in keys:
            continue
        variable = _find(contents, *names)
        if variable is None:
            continue
        value = variable.values.item() if variable.size == 1 else variable.values
        if key == "frequency" and (variable.size > 1 or not _is_carrier(value, variable.attrs)):
            continue
        if isinstance(value, str | bytes):
            value = f"{as_text(value)} {as_text(variable.attrs.get('units'))}".strip()
        elif key in KINDS:
            value = units.convert(key, value, variable.attrs.get("units"), KINDS[key])
        keys |= plain({key: value})
    return keys


def instrument_attributes(contents: Contents) -> dict[str, str]:
    """From the attribute that cvxpsd writes, or else from what has CfRadial's names."""
    stated = instrument.of({instrument.ATTRIBUTE: own_text(contents, instrument.ATTRIBUTE)})
    for name in instrument.NAMES:
        stated.setdefault(name, _text(contents, name))
    for name, kind in _INSTRUMENT.items():
        variable = _find(contents, name)
        if variable is not None and variable.size == 1:
            with suppress(ValueError, TypeError):  # the samples can be read without it
                value = units.convert(name, variable.values, variable.attrs.get("units"), kind)
                stated.setdefault(name, float(np.squeeze(value)))
    for name in *contents.attrs, *(variable.short_name for variable in contents.variables):
        if GAS_ATTENUATION.search(name):
            warnings.warn(f"the file states {name!r}, which is not applied", stacklevel=1)
    return instrument.as_attributes(stated)


def _is_carrier(value: Any, attrs: dict[Any, Any]) -> bool:
    """A bare small number called frequency could be many things."""
    return (
        isinstance(value, str | bytes)
        or bool(as_text(attrs.get("units")))
        or value > LOWEST_CARRIER
    )


def dimension_names(contents: Contents, variable: Variable) -> tuple[str, ...] | None:
    """The variable's own, or those in a text called `axes`, such as "gate,element,pulse"."""
    text = _text(contents, "axes") if variable.dims is None else ""
    if text:
        names = tuple(name.strip() for name in text.split(","))
        return names if len(names) == len(variable.shape) else None
    return variable.dims


def pulse_times(contents: Contents, axis: str, pulses: int) -> PulseTimes | None:
    """From a variable along the `axis` of the pulses."""
    along = [v.short_name for v in contents.variables if v.dims == (axis,)]
    for name in ("pulse_time", *(x for x in along if x.lower() in ("time", "times")), axis):
        variable = _find(contents, name)
        if variable is not None and variable.shape == (pulses,):
            unit = as_text(variable.attrs.get("units")).partition(" since ")[0]
            if "time" in name and unit not in _COUNTS:
                units.convert(name, 0, unit, "time")
            return PulseTimes.of(f"its variable {name!r}", variable)
    return contents.pulse_times


def range_coordinate(dims: Any, metres: Any) -> xr.Variable:
    return xr.Variable(dims, metres, {"long_name": "range", "units": "m"})


def coordinates(
    contents: Contents, iq: Variable, gates: dict[str, int], renamed: dict[str, str], ranged: bool
) -> dict[str, xr.Variable]:
    """Along the `gates`, whose names in the file are the keys of `renamed`.

    The range is left out unless `ranged`.
    """
    coords: dict[str, xr.Variable] = {}
    listed = " ".join(as_text(each.get("coordinates")) for each in (iq.attrs, contents.attrs))
    wanted = {*listed.split(), *renamed, *_COORDINATES, "time"} - set(_RESERVED)
    group = iq.name.partition("+")[0].rpartition("/")[0]
    for v in sorted(contents.variables, key=lambda v: len(v.name)):  # the nearest comes last
        near = group.startswith(v.name.rpartition("/")[0])
        dims = v.dims or (() if not v.shape else ("",))
        if v.short_name in wanted and near and _is_small(v) and set(dims) <= set(renamed):
            name = v.short_name
            dims = tuple(renamed[dim] for dim in dims)
            if name not in (*_COORDINATES, "time"):
                name = renamed.get(name, name)
            fits = v.shape == tuple(gates[dim] for dim in dims)
            if fits and (name not in gates or dims == (name,)):
                coords[name] = xr.Variable(dims, v.whole(), v.attrs)
    # A file without dimensions has only the variables' names and sizes to go by.
    last = "range" if "range" in gates else next(reversed(gates), "")
    guesses = {dim: dim for dim in gates}
    for name, dim in (("azimuth", "ray"), ("elevation", "ray"), ("range", last)):
        guesses.setdefault(name, dim)
    for name, dim in guesses.items():
        names = ("range", "range_m") if name == "range" else (name,)
        each = None if name in coords or dim not in gates else _find(contents, *names)
        if each is not None and each.shape == (gates[dim],):
            coords[name] = xr.Variable(dim, each.values, each.attrs)
    unit = as_text(coords["range"].attrs.get("units")) if "range" in coords else "1"
    if not ranged or unit.lower().removesuffix("s") in _COUNTS:
        coords.pop("range", None)
    return {name: _decoded(name, each) for name, each in coords.items()}


def _decoded(name: str, stored: xr.Variable) -> xr.Variable:
    """In metres, degrees or dates, with only the attributes that describe it."""
    keys = "long_name", "standard_name", "units", "calendar"
    texts = {key: as_text(stored.attrs.get(key)) for key in keys}
    attrs = {key: text for key, text in texts.items() if text}
    values = stored.values.astype(stored.dtype.newbyteorder("="))
    if name in _COORDINATES:
        values = units.convert(name, values, attrs.get("units"), _COORDINATES[name])
        attrs = {"long_name": name} | attrs | {"units": units.STANDARD[_COORDINATES[name]]}
    variable = xr.Variable(stored.dims, values, attrs)
    if " since " in attrs.get("units", "") and values.dtype.kind in "iuf":
        try:
            return xr.Variable(stored.dims, times.decoded(name, values, attrs))
        except ValueError:  # another calendar, which its attributes still describe
            pass
    return variable
