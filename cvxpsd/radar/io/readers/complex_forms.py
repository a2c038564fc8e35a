"""Finds the complex arrays among a file's variables, however their two parts are stored."""

import math
import re
from dataclasses import replace
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.io.readers.stored import Contents, Index, Variable
from cvxpsd.radar.support import units
from cvxpsd.radar.support.encoding import as_text

_PAIRS = {"i": "q", "re": "im", "real": "imag", "r": "i"}
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_PHASE = re.compile(r"(?<!in)(?<!in[-_ ])phase|angle|(?<![a-z])(arg|pha|polar)(?![a-z])", re.I)
_SIZE = re.compile(
    r"power|pwr|ampl|magn|modulus|(?<![a-z])(mag|amp|abs|db|dbm|polar)(?![a-z])", re.I
)
_NOT_PARTS = re.compile(r"bnds|bounds|nv|nbnd|pol|polari[sz]ations?", re.I)
_POLAR = ", which is a power or an amplitude with a phase; save I and Q"
# By the converter's bits. Software radios put the zero of a byte between its two middle values.
_MIDDLES = {8: 127.5} | {bits: 2.0 ** (bits - 1) for bits in (10, 12, 14, 16, 24, 32, 64)}


def _join(real: NDArray, imag: NDArray) -> NDArray:
    out = np.empty(real.shape, np.result_type(real.dtype, imag.dtype, np.complex64))
    out.real = real
    out.imag = imag
    return out


def _from_pair(real: Variable, imag: Variable, index: Index) -> NDArray:
    return _join(real.load(index), imag.load(index))


def _from_fields(variable: Variable, names: tuple[str, str], index: Index) -> NDArray:
    values = variable.load(index)
    return _join(values[names[0]], values[names[1]])


def _from_last_axis(variable: Variable, order: int, index: Index) -> NDArray:
    values = variable.load((*index, slice(None)))[..., ::order]
    return _join(values[..., 0], values[..., 1])


def _are_parts(real: str, imag: str) -> bool:
    """Whether the names differ only in a word, which is I and Q, re and im, or the like."""
    for word in _WORD.finditer(real):
        other = _PAIRS.get(word[0].lower())
        if other:
            before = real[: word.start()]
            after = real[word.end() :]
            if imag.lower() in ((before + w + after).lower() for w in (other, other + "inary")):
                return True
    return False


def complex_variables(variables: list[Variable], skipped: list[str]) -> list[Variable]:
    """A pair of variables is named "real+imag". What only looks like I/Q is added to `skipped`."""
    candidates = []
    reals = [v for v in variables if v.dtype.kind in "iuf"]
    paired = set()
    for real in reals:
        if any(word.lower() in _PAIRS for word in _WORD.findall(real.name)):
            for imag in reals:
                same_axes = (real.shape, real.dims) == (imag.shape, imag.dims)
                if same_axes and _are_parts(real.name, imag.name):
                    name = f"{real.name}+{imag.name}"
                    load = partial(_from_pair, real, imag)
                    paired |= {real.name, imag.name}
                    if _has_polar_units(real) or _has_polar_units(imag):
                        skipped.append(name + _POLAR)
                    else:
                        candidates.append(replace(real, name=name, load=load))
    for v in variables:
        fields = v.dtype.names or ()
        if v.dtype.kind == "c":
            candidates.append(v)
        elif len(fields) == 2 and all(v.dtype[name].kind in "iuf" for name in fields):
            for a, b in (fields, fields[::-1]):
                if _are_parts(a, b):
                    candidates.append(
                        replace(v, load=partial(_from_fields, v, (a, b)), dtype=v.dtype[a])
                    )
        elif v.dtype.kind in "iuf" and v.shape[1:][-1:] == (2,) and v.name not in paired:
            candidates += _on_last_axis(v, variables, skipped)
    skipped += [v.name + _POLAR for v in candidates if _has_polar_units(v)]
    return [_centred(v) for v in candidates if not _has_polar_units(v)]


def _on_last_axis(v: Variable, others: list[Variable], skipped: list[str]) -> list[Variable]:
    last = v.dims[-1] if v.dims else ""
    named = [x for x in others if x.short_name == last and x.shape == (2,) and x.dtype.kind in "SU"]
    labels = [as_text(label) for label in named[0].whole()] if named else ["", ""]
    said = " ".join([v.short_name, last, *labels, as_text(v.attrs.get("long_name"))])
    if _PHASE.search(said) and (_SIZE.search(said) or _PHASE.search(" ".join(labels))):
        skipped.append(v.name + _POLAR)
        return []
    if _NOT_PARTS.fullmatch(last) or v.name.endswith(("_bnds", "_bounds")):
        return []
    load = partial(_from_last_axis, v, -1 if _are_parts(*labels[::-1]) else 1)
    return [replace(v, shape=v.shape[:-1], load=load, dims=v.dims and v.dims[:-1])]


def _has_polar_units(v: Variable) -> bool:
    """CF's drafts and CfRadial give a unit for each part, as in "dBm,degree"."""
    given = [np.ravel(value) for key, value in v.attrs.items() if key.lower().startswith("units")]
    parts = re.findall(r"[^\s,;]+", " ".join(as_text(x) for each in given for x in each))
    return any(map(units.is_polar, parts))


def _centred(v: Variable) -> Variable:
    """As a complex type. Unsigned samples have their zero at the middle of their scale."""
    as_complex = replace(v, dtype=np.result_type(v.dtype, np.complex64))
    if v.dtype.kind != "u":
        return as_complex

    @cache
    def middle() -> complex:
        *gates, pulses = v.shape
        some = v.load((*[slice(1)] * len(gates), slice(min(pulses, 4096))))
        return (mid_scale(some, 8 * v.dtype.itemsize) or _MIDDLES[8 * v.dtype.itemsize]) * (1 + 1j)

    return replace(as_complex, load=lambda index: v.load(index) - middle())


def mid_scale(samples: NDArray, bits: int = 32) -> float | None:
    """The middle of a converter's scale, if the samples are counts that lie around it."""
    parts = np.array([samples.real, samples.imag]).reshape(2, -1)
    parts = parts[:, np.isfinite(parts).all(axis=0)]
    if not parts.size or parts.min() < 0 or (parts % 1).any():
        return None
    near = (
        middle
        for size, middle in _MIDDLES.items()
        if size <= bits
        and parts.max() < 2**size
        and abs(parts.mean(axis=1) / middle - 1).max() < 0.1
    )
    return next(near, None)


def listing(variables: list[Variable]) -> str:
    shown = ", ".join(f"{v.name} {v.shape}" for v in variables[:12])
    if len(variables) > 12:
        return f"{shown} and {len(variables) - 12} more"
    return shown or "nothing"


def choose(contents: Contents, name: str | None, flag: str = "--var") -> Variable:
    """The variable called `name`, or the only one that could be I/Q."""
    variables = contents.variables
    skipped = list(contents.skipped)
    candidates = complex_variables(variables, skipped)
    also = "".join(f". Not read: {each}" for each in skipped[:4])
    if name is None:
        matches = [v for v in candidates if math.prod(v.shape) >= 4]
    else:
        name = name.strip("/").replace(",", "+")
        matches = [v for v in candidates if v.name == name] or [
            v for v in candidates if _goes_by(v.name, name)
        ]
        matches = matches or [v for v in candidates if _goes_by(v.name.lower(), name.lower())]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise ValueError(
            f"it holds several complex arrays, {listing(matches)}; choose one with {flag}"
        )
    if name is not None and candidates:
        raise ValueError(f"{flag} must be one of {listing(candidates)}; got {name!r}{also}")
    if any(v.dtype.hasobject for v in variables):
        raise ValueError("it holds pickled objects, which are never loaded, and no complex array")
    raise ValueError(
        "it holds no I/Q (a complex array, a pair such as I and Q, or a last axis of length 2),"
        f" only {listing(variables)}{also}"
        if variables or not also
        else f"it holds no I/Q that can be read{also}"
    )


def choose_h_and_v(contents: Contents, names: str | None) -> tuple[Variable, Variable] | None:
    """The two variables that "H,V" names; or None, if it names one, perhaps as "I,Q"."""
    if names is None or names.count(",") != 1:
        return None
    h, v = (choose(contents, name.strip()) for name in names.split(","))
    if h.name == v.name:
        return None
    if h.shape != v.shape or (None not in (h.dims, v.dims) and h.dims != v.dims):
        raise ValueError(f"H and V must have the same axes, got {listing([h, v])}")
    return h, v


def stacked(h: Variable, v: Variable) -> Variable:
    """With a last axis of H and V."""

    def load(index: Index) -> NDArray:
        wanted: slice = index[-1]
        return np.stack([each.load(index[:-1]) for each in [h, v][wanted]], axis=-1)

    attrs = h.attrs | {"radar": {"polarizations": "HV"}}
    dtype = np.result_type(h.dtype, v.dtype)
    return Variable(f"{h.name},{v.name}", (*h.shape, 2), dtype, load, None, attrs)


def _goes_by(full: str, short: str) -> bool:
    """Whether `short` is one part of a pair, the end of a path, or the group that holds it."""
    short = short.replace(".", "/")
    return any(f"/{short}/" in f"/{part}/".replace(".", "/") for part in full.split("+"))
