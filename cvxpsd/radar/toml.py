"""A radar's keys, to and from TOML."""

import difflib
import json
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from cvxpsd.radar.keys import RATES, plain
from cvxpsd.radar.support.encoding import decode
from cvxpsd.support import checks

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
    if (version := keys.pop("format_version", VERSION)) not in range(1, VERSION + 1):
        raise ValueError(f"format_version must be 1 to {VERSION}, got {version!r}; upgrade cvxpsd")
    for key in keys:
        if key not in KEYS:
            close = difflib.get_close_matches(key.lower(), KEYS, 1)
            hint = f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(KEYS)}"
            raise ValueError(f"unknown key {key!r}; {hint}")
    for name in COMPLEX:
        if (parts := (f"{name}_real", f"{name}_imag"))[0] in keys or parts[1] in keys:
            real, imag = (checks.array(part, keys.pop(part, None), float) for part in parts)
            if real.shape != imag.shape:
                raise ValueError(f"{parts[1]} must have shape {real.shape}, got {imag.shape}")
            keys[name] = real + 1j * imag
    return plain(keys)


def write(keys: dict[str, Any]) -> str:
    """In the oldest version of the format that holds these keys."""
    keys = dict(keys)
    for name in COMPLEX:
        if (value := keys.pop(name, None)) is not None:
            keys |= {f"{name}_real": value.real, f"{name}_imag": value.imag}
    newer = set(keys) & set(ADDED_IN_2) or np.ndim(keys.get("prt", 0))
    keys = {"format_version": 2 if newer else 1} | keys
    return "".join(f"{key} = {json.dumps(np.asarray(v).tolist())}\n" for key, v in keys.items())
