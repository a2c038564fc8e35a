"""The CF conventions for missing, invalid, unsigned and packed values."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.support.encoding import as_text

# What NetCDF leaves where nothing was written. Bytes have too few values to spare one.
_UNWRITTEN = {
    **dict.fromkeys(("f4", "f8"), 9.969209968386869e36),
    **{"i2": -32767, "i4": -2147483647, "i8": -9223372036854775806},
    **{"u2": 65535, "u4": 4294967295, "u8": 18446744073709551614},
}
_PACKING = "scale_factor", "add_offset"
_KEYS = *_PACKING, "_FillValue", "missing_value", "valid_range", "valid_min", "valid_max"


def unpacked_type(stored: np.dtype, attrs: Mapping[str, Any], netcdf: bool) -> np.dtype:
    """The type that `unpack` gives. It is unsigned only if the file says nothing of an offset."""
    if stored.names:
        return np.dtype(
            [(name, unpacked_type(stored[name], attrs, netcdf)) for name in stored.names]
        )
    declared = netcdf or any(key in attrs for key in (*_PACKING, "_Unsigned"))
    return np.result_type(stored, np.float32) if stored.kind in "iu" and declared else stored


def unpack(values: NDArray, attrs: Mapping[str, Any], netcdf: bool) -> NDArray:
    """With NaN for what is missing. Each part of a complex or compound type is treated alike."""
    names = values.dtype.names
    if names and all(values.dtype[name].kind in "iuf" for name in names):
        parts = _unpack([values[name] for name in names], attrs, netcdf)
        out = np.empty(values.shape, [(n, x.dtype) for n, x in zip(names, parts, strict=True)])
        for name, part in zip(names, parts, strict=True):
            out[name] = part
        return out
    if values.dtype.kind == "c":
        values.real, values.imag = _unpack([values.real, values.imag], attrs, netcdf)
    return _unpack([values], attrs, netcdf)[0] if values.dtype.kind in "iuf" else values


def _unpack(parts: list[NDArray], attrs: Mapping[str, Any], netcdf: bool) -> list[NDArray]:
    stored = parts[0].dtype
    given = {key: _numbers(key, attrs[key]) for key in _KEYS if key in attrs}
    fills = [row for key in ("_FillValue", "missing_value") for row in given.get(key, ())]
    default = _UNWRITTEN.get(stored.str[1:])
    if default and (stored.kind == "f" or (netcdf and "_FillValue" not in given)):
        fills.append(np.array([default], stored))
    signed = {"true": "u", "false": "i"}.get(as_text(attrs.get("_Unsigned")).lower())
    meant = np.dtype(f"{signed}{stored.itemsize}") if signed and stored.kind in "iu" else stored

    def as_stored(x: NDArray) -> NDArray:
        if stored.kind == "f":
            with np.errstate(over="ignore"):
                return x.astype(stored)
        has_stored_type = (x.dtype.kind, x.itemsize) == (stored.kind, stored.itemsize)
        return x.astype(meant) if has_stored_type else x

    parts = [as_stored(part) if meant != stored else part for part in parts]
    holes = np.False_
    for fill in map(as_stored, fills):  # one number marks either part; several must all match
        same = [part == x for part, x in zip(parts, np.resize(fill, len(parts)), strict=True)]
        holes = holes | (np.any(same, axis=0) if len(fill) == 1 else np.all(same, axis=0))
    unpacked = parts
    packed = any(key in given for key in _PACKING)
    if packed:
        scale = given["scale_factor"][0] if "scale_factor" in given else [1]
        offset = given["add_offset"][0] if "add_offset" in given else [0]
        offsets = np.resize(offset, len(parts))
        unpacked = [x * np.float64(scale[0]) + b for x, b in zip(parts, offsets, strict=True)]
    for key, end, beyond in (
        *(("valid_range", 0, np.less), ("valid_range", -1, np.greater)),
        *(("valid_min", 0, np.less), ("valid_max", 0, np.greater)),
    ):
        if key in given:
            limit = as_stored(given[key])[end, 0]
            # CF asks for packed limits, but a float beside packed integers can only be unpacked.
            late = packed and stored.kind != "f" and limit.dtype.kind == "f"
            holes = holes | np.any(
                [beyond(x, limit) for x in (unpacked if late else parts)], axis=0
            )
    return [np.where(holes, np.nan, x) for x in unpacked] if holes.any() else unpacked


def _numbers(key: str, value: Any) -> NDArray:
    """An attribute as (values, parts of each)."""
    numbers = np.ravel(value)
    if numbers.dtype.names:
        return np.column_stack([numbers[name] for name in numbers.dtype.names])
    if numbers.dtype.kind == "c":
        return np.column_stack([numbers.real, numbers.imag])
    if numbers.dtype.kind in "iuf":
        return numbers[:, None]
    try:
        return np.array(as_text(value).replace(",", " ").split(), float)[:, None]
    except ValueError:
        raise ValueError(f"its {key} must be a number, got {as_text(value)!r}") from None
