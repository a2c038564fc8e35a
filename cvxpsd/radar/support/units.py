"""Lengths, times, frequencies and angles, however their units are spelled.

A units library would need teaching first: files write `Meters`, `s-1` and `degrees_east`.
"""

import math
import re
import unicodedata
from typing import Any

import numpy as np

from cvxpsd.radar.support.encoding import as_text

STANDARD = {"length": "m", "time": "s", "frequency": "Hz", "angle": "degree"}

_PREFIXES = {
    "n|nano": 1e-9,
    "u|μ|mu|micro": 1e-6,
    "m|milli": 1e-3,
    "c|centi": 1e-2,
    "d|deci": 1e-1,
    "": 1,
    "k|kilo": 1e3,
}
_PER_SECOND = r"1 ?/ ?s(ec|econd)?|s(ec|econd)?(\^|\*\*)?-1|/s|per ?second|pps|cps"
# For each kind: the unit that takes a prefix, with its size; and the others.
_UNITS: dict[str, tuple[str, float, dict[str, float]]] = {
    "length": (
        "m|met(er|re)s?",
        1,
        {"ft|feet|foot": 0.3048, "in|inch(es)?": 0.0254, "nmi|nautical ?miles?": 1852},
    ),
    "time": (
        "s|secs?|seconds?",
        1,
        {"mins?|minutes?": 60, "h|hrs?|hours?": 3600, "d|days?": 86400},
    ),
    "frequency": (
        "hz|hertz",
        1,
        {_PER_SECOND: 1, "mhz|mega ?hertz": 1e6, "ghz|giga ?hertz": 1e9},
    ),
    "angle": (
        "rads?|radians?",
        180 / math.pi,
        {"°|(arc ?|angular ?)?deg(s|rees?)?( ?(north|east|true|n|e|t))?": 1},
    ),
}
_NUMBER = re.compile(r"\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)(.*)", re.I | re.A | re.S)


def size_of(unit: Any, kind: str) -> float | None:
    """In the STANDARD unit of its kind; None if it is not one of that kind."""
    text = unicodedata.normalize("NFKC", as_text(unit)).replace("−", "-").strip(" ()[].\0")
    if text == "mHz":  # case is otherwise ignored, and MHZ is megahertz
        return 1e-3 if kind == "frequency" else None
    text = text.lower().replace("_", " ")
    base, size, others = _UNITS[kind]
    spellings = others | {f"({p})[- ]?({base})": size * each for p, each in _PREFIXES.items()}
    return next((each for p, each in spellings.items() if re.fullmatch(p, text)), None)


def is_polar(unit: str) -> bool:
    """Whether it is in decibels or an angle, as a power or a phase is and I and Q are not."""
    return unit.lower().startswith("db") or size_of(unit, "angle") is not None


def convert(name: str, values: Any, unit: Any, kind: str) -> Any:
    """To the STANDARD unit, which is also what values without a unit are in."""
    if not as_text(unit).strip():
        return values
    size = size_of(unit, kind)
    if size is None:
        raise ValueError(f"{name} is in {as_text(unit)!r}, which is not a known unit of {kind}")
    if size == 1:
        return values
    if _is_part(size):  # 400 / 1e6 is the nearest number to 0.0004, and 400 * 1e-6 is not
        return np.divide(values, round(1 / size), dtype=float)
    return values * np.float64(size)


def _is_part(size: float) -> bool:
    return size < 1 and math.isclose(1 / size, round(1 / size))


def quantity(name: str, text: str, kind: str | None) -> float:
    """From text such as "0.03" or "9.4 GHz"."""
    match = _NUMBER.fullmatch(text.replace("−", "-"))
    unit = match[2].strip() if match else ""
    if not match or (unit and (kind is None or not re.match(r"[^\d.,:;]|1 ?/", unit))):
        raise ValueError(f"{name} must be a number, with a point for any decimals; got {text!r}")
    return float(convert(name, float(match[1]), unit, kind or ""))


def of(coordinate: Any, kind: str) -> Any:
    """An xarray coordinate in the STANDARD unit."""
    values = convert(coordinate.name, coordinate.values, coordinate.attrs.get("units"), kind)
    return coordinate.copy(data=values).assign_attrs(units=STANDARD[kind])
