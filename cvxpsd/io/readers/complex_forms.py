"""Finds the complex arrays among a file's variables, however their two parts are stored."""

import math
import re
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from cvxpsd.io.readers.stored import Index, Variable

_PAIRS = {"i": "q", "re": "im", "real": "imag", "r": "i"}
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")


def _join(real: NDArray, imag: NDArray) -> NDArray:
    out = np.empty(real.shape, np.result_type(real.dtype, imag.dtype, np.complex64))
    out.real, out.imag = real, imag
    return out


def _from_pair(real: Variable, imag: Variable, index: Index) -> NDArray:
    return _join(real.load(index), imag.load(index))


def _from_fields(variable: Variable, names: tuple[str, str], index: Index) -> NDArray:
    values = variable.load(index)
    return _join(values[names[0]], values[names[1]])


def _from_last_axis(variable: Variable, index: Index) -> NDArray:
    values = variable.load((*index, slice(None)))
    return _join(values[..., 0], values[..., 1])


def _are_parts(real: str, imag: str) -> bool:
    """Whether the names differ only in a word, which is I and Q, re and im, or the like."""
    for word in _WORD.finditer(real):
        if other := _PAIRS.get(word[0].lower()):
            before, after = real[: word.start()], real[word.end() :]
            if imag.lower() in ((before + w + after).lower() for w in (other, other + "inary")):
                return True
    return False


def complex_variables(variables: list[Variable]) -> list[Variable]:
    """A pair of variables is named "real+imag"."""
    found, reals = [], [v for v in variables if v.dtype.kind in "iuf"]
    paired = set()
    for real in reals:
        if any(word.lower() in _PAIRS for word in _WORD.findall(real.name)):
            for imag in reals:
                if (real.shape, real.dims) == (imag.shape, imag.dims) and _are_parts(
                    real.name, imag.name
                ):
                    load = partial(_from_pair, real, imag)
                    found.append(replace(real, name=f"{real.name}+{imag.name}", load=load))
                    paired |= {real.name, imag.name}
    for v in variables:
        fields = v.dtype.names or ()
        if v.dtype.kind == "c":
            found.append(v)
        elif len(fields) == 2 and all(v.dtype[name].kind in "iuf" for name in fields):
            for a, b in (fields, fields[::-1]):
                if _are_parts(a, b):
                    found.append(
                        replace(v, load=partial(_from_fields, v, (a, b)), dtype=v.dtype[a])
                    )
        elif v.dtype.kind in "iuf" and v.shape[1:][-1:] == (2,) and v.name not in paired:
            load = partial(_from_last_axis, v)
            found.append(Variable(v.name, v.shape[:-1], v.dtype, load, v.dims and v.dims[:-1]))
    return [replace(v, dtype=np.result_type(v.dtype, np.complex64)) for v in found]


def listing(variables: list[Variable]) -> str:
    shown = ", ".join(f"{v.name} {v.shape}" for v in variables[:12])
    return (shown or "nothing") + (
        f" and {len(variables) - 12} more" if len(variables) > 12 else ""
    )


def choose(variables: list[Variable], name: str | None, flag: str = "--var") -> Variable:
    """The variable called `name`, or the only one that could be I/Q."""
    candidates = complex_variables(variables)
    if name is None:
        found = [v for v in candidates if math.prod(v.shape) >= 4]
    else:
        name = name.strip("/").replace(",", "+")
        found = [v for v in candidates if v.name == name] or [
            v for v in candidates if _goes_by(v.name, name)
        ]
    if len(found) == 1:
        return found[0]
    if found:
        raise ValueError(
            f"it holds several complex arrays, {listing(found)}; choose one with {flag}"
        )
    if name is not None and candidates:
        raise ValueError(f"{flag} must be one of {listing(candidates)}; got {name!r}")
    if any(v.dtype.hasobject for v in variables):
        raise ValueError("it holds pickled objects, which are never loaded, and no complex array")
    raise ValueError(
        "it holds no I/Q (a complex array, a pair such as I and Q, or a last axis of length 2),"
        f" only {listing(variables)}"
    )


def _goes_by(full: str, short: str) -> bool:
    """Whether `short` is one part of a pair, the end of a path, or the group that holds it."""
    short = short.replace(".", "/")
    return any(f"/{short}/" in f"/{part}/".replace(".", "/") for part in full.split("+"))
