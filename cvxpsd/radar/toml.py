"""A radar's keys, to and from TOML."""

import difflib
import json
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from cvxpsd.support import checks
from cvxpsd.support.encoding import decode

VERSION = 1
KEYS = (
    *("wavelength", "prt", "elements", "spacing", "positions", "angles"),
    *("mixing_real", "mixing_imag", "velocity_positive", "constant"),
)


def read(path: Path) -> dict[str, Any]:
    if path.stat().st_size > 2**28:
        raise ValueError(f"{path} is too large for a radar's TOML file, at over 256 MiB")
    try:
        return parse(decode(path.read_bytes()))
    except ValueError as error:
        raise ValueError(f"{path} is not a radar's TOML file: {error}") from None


def parse(text: str) -> dict[str, Any]:
    keys = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    keys = keys["radar"] if list(keys) == ["radar"] and isinstance(keys["radar"], dict) else keys
    if (version := keys.pop("format_version", VERSION)) != VERSION:
        raise ValueError(f"format_version must be {VERSION}, got {version!r}; upgrade cvxpsd")
    for key in keys:
        if key not in KEYS:
            close = difflib.get_close_matches(key.lower(), KEYS, 1)
            hint = f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(KEYS)}"
            raise ValueError(f"unknown key {key!r}; {hint}")
    if "mixing_real" in keys or "mixing_imag" in keys:
        real, imag = (
            checks.array(k, keys.pop(k, None), float) for k in ("mixing_real", "mixing_imag")
        )
        if real.shape != imag.shape:
            raise ValueError(f"mixing_imag must have shape {real.shape}, got {imag.shape}")
        keys["mixing"] = real + 1j * imag
    return keys


def write(keys: dict[str, Any]) -> str:
    keys = {"format_version": VERSION} | keys
    if (mixing := keys.pop("mixing", None)) is not None:
        keys |= {"mixing_real": mixing.real, "mixing_imag": mixing.imag}
    return "".join(f"{key} = {json.dumps(np.asarray(v).tolist())}\n" for key, v in keys.items())
