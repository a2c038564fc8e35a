"""What a file says besides its samples: the radar, the axes' names and their coordinates."""

import math
import re
from typing import Any

import numpy as np

from cvxpsd.io.readers.stored import Contents, Variable
from cvxpsd.radar import toml

_RADAR_NAMES = {
    "wavelength": ("wavelength", "wavelength_m"),
    "prt": ("prt", "prt_s"),
    "spacing": ("spacing", "spacing_m"),
    "elements": ("elements",),
    "positions": ("positions", "element_position_m"),
    "angles": ("angles", "source_angle_deg"),
}


_TO_SI = {"km": 1e3, "cm": 1e-2, "mm": 1e-3, "ms": 1e-3, "us": 1e-6, "µs": 1e-6}


def _named(contents: Contents, name: str) -> list[Variable]:
    return [v for v in contents.variables if re.split(r"[./]", v.name)[-1] == name]


def lookup(contents: Contents, *names: str) -> Any:
    """The first of these attributes or small variables, with lengths and times in SI units."""
    for name in names:
        found = _named(contents, name)
        if name in contents.attrs:
            value = np.asarray(contents.attrs[name])
        elif (
            len(found) == 1
            and found[0].dtype.kind in "iufSU"
            and math.prod(found[0].shape) <= 10**7
        ):
            value, units = found[0].whole(), found[0].units
            if scale := _TO_SI.get(units.decode() if isinstance(units, bytes) else str(units)):
                value = value * scale
        else:
            continue
        item = value.item() if value.size == 1 else value
        return item.decode() if isinstance(item, bytes) else item
    return None


def radar_keys(contents: Contents) -> dict[str, Any]:
    if isinstance(text := lookup(contents, "radar"), str) and "=" in text:
        return toml.parse(text)
    found = {key: lookup(contents, *names) for key, names in _RADAR_NAMES.items()}
    if isinstance(found["elements"], float) and found["elements"].is_integer():
        found["elements"] = int(found["elements"])  # MATLAB's numbers are all floats
    return {key: value for key, value in found.items() if value is not None}


def dimension_names(contents: Contents, variable: Variable) -> tuple[str, ...] | None:
    """The variable's own, or those in a text called `axes`, such as "gate,element,pulse"."""
    if variable.dims is None and isinstance(text := lookup(contents, "axes"), str):
        names = tuple(name.strip() for name in text.split(","))
        return names if len(names) == len(variable.shape) else None
    return variable.dims


def range_coordinate(dim: str | None, metres: Any) -> tuple:
    return dim, metres, {"long_name": "range", "units": "m"}


def coordinates(contents: Contents, sizes: dict[str, int]) -> dict[str, tuple]:
    """Variables named as a gate dimension, and the range in metres along the last."""
    found: dict[str, tuple] = {}
    for dim, size in sizes.items():
        if np.shape(values := lookup(contents, dim)) == (size,):
            found[dim] = (dim, values)
        for name in ("azimuth", "elevation") if dim == "ray" else ():
            if np.shape(values := lookup(contents, name)) == (size,):
                found[name] = (dim, values)
    last = "range" if "range" in sizes else next(reversed(sizes), None)
    if last and np.shape(metres := lookup(contents, "range", "range_m")) == (sizes[last],):
        found["range"] = range_coordinate(last, metres)
    return found
