"""Checks of arguments. Each error names the argument, what it got and what is wanted."""

import math
from collections.abc import Callable, Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray


def number(name: str, value: Any, *, zero: bool = False) -> float:
    """A finite number above 0, or from 0 up if `zero`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, Real) and not isinstance(value, bool):
        converted = float(value)
        if math.isfinite(converted) and (converted > 0 or (zero and converted == 0)):
            return converted
    raise ValueError(f"{name} must be a finite number {'>=' if zero else '>'} 0, got {value!r}")


def count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    raise ValueError(f"{name} must be a whole number >= {least}, got {value!r}")


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """The option that `value` names, in any letter case."""
    if isinstance(value, str):
        alike = [option for option in options if str(option).lower() == value.lower()]
        if alike:
            return value if value in alike else alike[0]
    raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}")


def array(name: str, value: Any, dtype: type = complex, *, infinite: bool = False) -> NDArray:
    """A dense, non-empty copy as float64 or complex128. It is finite, unless `infinite`."""
    wanted = f"{name} must be an array of {'real ' if dtype is float else ''}numbers"
    try:
        given = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    except ValueError:
        raise ValueError(f"{wanted}, got rows of unequal length") from None
    if given.dtype.kind not in ("biuf" if dtype is float else "biufc"):
        raise ValueError(f"{wanted}, got {type(value).__name__} with dtype {given.dtype}")
    if given.size == 0:
        raise ValueError(f"{wanted}, got an empty one of shape {given.shape}")
    bad = np.isnan(given) if infinite else ~np.isfinite(given)
    if np.ma.isMaskedArray(value):
        bad |= np.ma.getmaskarray(value)
    if bad.any():
        places = ", ".join(str(tuple(map(int, index))) for index in np.argwhere(bad)[:3])
        raise ValueError(
            f"{name} must be finite, got {bad.sum()} NaN, infinite or masked values,"
            f" first at {places}"
        )
    return np.array(given, dtype, order="C")


def function(f: Any) -> Callable[[Any], Any]:
    if not callable(f):
        raise TypeError(
            f"f must be a function of a CVXPY variable, such as lambda s: ..., got {f!r}"
        )
    return f


def name_of(f: Any) -> str:
    name = getattr(f, "__name__", "f")
    return name if name.isidentifier() else "f"


def broadcasts(given: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """Whether an array of the `given` shape broadcasts to `shape`."""
    pairs = zip(reversed(given), reversed(shape), strict=False)
    return len(given) <= len(shape) and all(size in (1, wanted) for size, wanted in pairs)


def positive(name: str, value: Any, shape: tuple[int, ...]) -> float | NDArray:
    """A number above 0, or such numbers that broadcast to σ's shape."""
    if not isinstance(value, list | tuple) and not getattr(value, "ndim", 0):
        return number(name, value)
    values = array(name, value, float)
    if not broadcasts(values.shape, shape):
        raise ValueError(
            f"{name} must be a number or broadcast to σ's shape {shape}, got shape {values.shape}."
            f" One for each source has shape ({shape[-2]}, 1)"
        )
    if not 1e-12 * values.max() < values.min():
        raise ValueError(
            f"{name} must be > 0 throughout, and span under 1e12; got {values.min():g} to"
            f" {values.max():g}"
        )
    return values
