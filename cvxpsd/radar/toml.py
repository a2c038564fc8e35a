"""A radar's keys, to and from TOML, and as people write them: quoted, with units, or as rates."""

import difflib
import json
import tomllib
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.support import units
from cvxpsd.radar.support.encoding import decode
from cvxpsd.support import checks

LIGHT = 299_792_458.0  # m/s
MAX_SIZE = 2048  # elements, and sources
RATES = {"prf": ("prt", 1.0), "frequency": ("wavelength", LIGHT)}  # what each gives, by dividing
KINDS = {
    **dict.fromkeys(("wavelength", "spacing", "positions"), "length"),
    **dict.fromkeys(RATES, "frequency"),
    **dict.fromkeys(("angles", "phidp_offset"), "angle"),
    "prt": "time",
}
_PLAIN = "elements", "constant", "noise", "zdr_offset", "site"
_WIDEST_STEP = 5.0  # degrees
LOWEST_CARRIER = 1e6  # Hz; a carrier below it was meant in GHz or MHz


def parse_range(name: str, text: str, kind: str | None = None, most: int = 10**7) -> NDArray:
    """Numbers from "first:last:count" or "a,b,c". They may have units of a `kind`."""
    if ":" not in text:
        return np.array([units.quantity(name, part, kind) for part in text.split(",")])
    try:
        first, last, count = (units.quantity(name, part, kind) for part in text.split(":"))
    except ValueError:
        raise ValueError(
            f"{name} must be first:last:count or a list such as -5,0,5; got {text!r}"
        ) from None
    if count > most:
        raise ValueError(f"{name} must number at most {most}, got {count:,.0f}")
    steps = (count - first) / last if last else 0
    stepped = f"For first:step:last, write {first:g}:{count:g}:{steps + 1:.0f}"
    if count < 1 or not count.is_integer():
        hint = f". {stepped}" if steps >= 1 else ""
        raise ValueError(f"{name} must be first:last:count, with a whole count; got {text!r}{hint}")
    if kind == "angle" and 0 < last <= _WIDEST_STEP and last != -first and steps >= 4:
        warnings.warn(
            f"{name} {text!r} is read as first:last:count, so it ends at {last:g}. {stepped}",
            stacklevel=2,
        )
    return np.linspace(first, last, int(count))


def plain(keys: dict[str, Any]) -> dict[str, Any]:
    """With numbers for text, and with `prt` and `wavelength` for the rates."""
    keys = {key: _numbers(key, value) for key, value in keys.items()}
    for rate in [key for key in RATES if key in keys]:
        key, top = RATES[rate]
        given = keys.pop(rate)
        hertz = checks.array(rate, given, float)
        if hertz.min() <= 0 or (rate == "frequency" and hertz.min() < LOWEST_CARRIER):
            like = "9.4e9 or '9.4 GHz'" if rate == "frequency" else "1000"
            raise ValueError(f"{rate} must be in hertz, such as {like}; got {hertz.min():g}")
        value = (top / hertz).tolist()
        if key in keys and not _agree(keys[key], value):
            raise ValueError(f"{rate} gives a {key} of {value}, but {key} is {keys[key]}; keep one")
        keys.setdefault(key, value)
    return keys


def _agree(a: Any, b: Any) -> bool:
    return np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=0.01, atol=0)


def _numbers(key: str, value: Any) -> Any:
    if key == "polarizations" and isinstance(value, str):
        return value.upper()
    if key not in KINDS and key not in _PLAIN:
        return value
    if isinstance(value, list):
        return [units.quantity(key, x, KINDS.get(key)) if isinstance(x, str) else x for x in value]
    if isinstance(value, str) and key != "angles":
        listed = key in ("prt", "prf", "positions", "site") and ("," in value or ":" in value)
        kind = KINDS.get(key)
        value = parse_range(key, value, kind) if listed else units.quantity(key, value, kind)
    if key == "elements" and isinstance(value, float) and value.is_integer():
        return int(value)  # MATLAB's numbers are all floats
    return value


VERSION = 2
ADDED_IN_2 = (
    *("gains_real", "gains_imag", "noise"),
    *("polarizations", "zdr_offset", "phidp_offset", "site"),
)
COMPLEX = ("mixing", "gains")  # TOML has no complex type, so each is written as two keys
KEYS = (
    *("wavelength", "prt", "elements", "spacing", "positions", "angles"),
    *("mixing_real", "mixing_imag", "velocity_positive", "constant"),
    *ADDED_IN_2,
    *RATES,
)


def read(path: Path) -> dict[str, Any]:
    if path.stat().st_size > 2**28:
        raise ValueError(f"{path} is too large for a radar's TOML file, at over 256 MiB")
    try:
        return parse(decode(path.read_bytes()))
    except ValueError as error:
        raise ValueError(f"{path} is not a radar's TOML file: {error}") from None


def parse(text: str) -> dict[str, Any]:
    keys = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " "))
    keys = keys["radar"] if list(keys) == ["radar"] and isinstance(keys["radar"], dict) else keys
    version = keys.pop("format_version", VERSION)
    if version not in range(1, VERSION + 1):
        raise ValueError(f"format_version must be 1 to {VERSION}, got {version!r}; upgrade cvxpsd")
    for key in keys:
        if key not in KEYS:
            close = difflib.get_close_matches(key.lower(), KEYS, 1)
            hint = f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(KEYS)}"
            raise ValueError(f"unknown key {key!r}; {hint}")
    for name in COMPLEX:
        parts = f"{name}_real", f"{name}_imag"
        if parts[0] in keys or parts[1] in keys:
            real, imag = (checks.array(part, keys.pop(part, None), float) for part in parts)
            if real.shape != imag.shape:
                raise ValueError(f"{parts[1]} must have shape {real.shape}, got {imag.shape}")
            keys[name] = real + 1j * imag
    return plain(keys)


def write(keys: dict[str, Any]) -> str:
    """In the oldest version of the format that holds these keys."""
    keys = dict(keys)
    for name in COMPLEX:
        value = keys.pop(name, None)
        if value is not None:
            keys |= {f"{name}_real": value.real, f"{name}_imag": value.imag}
    newer = set(keys) & set(ADDED_IN_2) or np.ndim(keys.get("prt", 0))
    keys = {"format_version": 2 if newer else 1} | keys
    return "".join(f"{key} = {json.dumps(np.asarray(v).tolist())}\n" for key, v in keys.items())
