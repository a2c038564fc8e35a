"""How the flags become a Radar and a Recording."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cvxpsd.cli.flags import Given
from cvxpsd.radar import toml
from cvxpsd.radar.geometry import ARRAY_KEYS, Radar, from_keys, has_array
from cvxpsd.radar.io.readers import complex_forms, metadata
from cvxpsd.radar.io.readers.formats import open_file, open_sweeps
from cvxpsd.radar.io.readers.recording import Recording, arrange
from cvxpsd.radar.io.readers.stored import Contents, reading
from cvxpsd.radar.toml import parse_range, plain


def opened(path: Path, given: Given) -> Contents:
    return open_file(path, given.dtype, given.shape, given.pulses, given.mode)


def opened_sweeps(path: Path, given: Given) -> list[Contents]:
    """All of a file, unless the flags choose a mode or a gate."""
    if given.mode is not None or given.gate is not None:
        return [opened(path, given)]
    return open_sweeps(path, given.dtype, given.shape, given.pulses, join=True)


def radar_keys(name: str | None, own: dict[str, Any], flags: dict[str, Any]) -> dict[str, Any]:
    """The flags, laid over the named radar or else over the file's own."""
    if name is None:
        keys = own
    elif name.lower() == "pawr":
        keys = toml.parse(Radar.pawr().to_toml())
    elif Path(name).is_file():
        keys = toml.read(Path(name))
    else:
        raise ValueError(f"--radar must be pawr or a TOML file, and there is no file {name}")
    flags = plain(flags)
    described = ARRAY_KEYS & set(flags)
    if described:  # one way of describing an array replaces another
        dropped = ARRAY_KEYS if "mixing" in described else {"positions", "mixing"}
        keys = {key: value for key, value in keys.items() if key not in dropped}
    return keys | flags


def keys_for(path: Path, contents: Contents, given: Given) -> dict[str, Any]:
    unwanted = plain(given.keys)  # so that a flag can stand in for what the file has wrong
    with reading(path):
        own = metadata.radar_keys(contents, unwanted) if given.radar_name is None else {}
    return radar_keys(given.radar_name, own, given.keys)


def inputs(path: Path, contents: Contents, given: Given) -> list[Path]:
    """The files that a command reads, and so must not write."""
    names = given.radar_name, given.keys.get("mixing")
    return [path, *contents.companions, *(Path(name) for name in names if name)]


def described(keys: dict[str, Any]) -> Radar:
    needed = ("wavelength", "prt") if {"elements", "positions"} & set(keys) else ("prt",)
    missing = [key for key in needed if key not in keys]
    if missing or ({"elements", "positions"} & set(keys) and "angles" not in keys):
        flags = " and ".join(f"--{key}" for key in missing) or "--angles=first:last:count"
        also = ". --frequency and --prf will also do" if missing else ""
        raise ValueError(f"the radar is not fully described; give {flags}, or --radar{also}")
    return from_keys(keys)


def recording_and_radar(path: Path, contents: Contents, given: Given) -> tuple[Recording, Radar]:
    """The part of the file that the flags choose, and the radar that fits it."""
    keys = keys_for(path, contents, given)
    array = bool(ARRAY_KEYS & set(keys))
    both = keys.get("polarizations") == "HV"
    whole = arrange(path, contents, given.var, given.axes, array, both, given.ranges is None)
    keys = whole.radar_keys | keys
    recording = _narrowed(whole, given.ranges, given.subarray, given.gate)
    if isinstance(keys.get("mixing"), str):
        keys["mixing"] = _load_mixing(keys["mixing"], recording)
    for key in ("positions", "gains") if given.subarray is not None else ():
        if len(keys.get(key, ())) == whole.sizes["element"]:
            keys[key] = np.asarray(keys[key])[recording.picks[-2]]
    radar = described(keys)
    recording.check_fits(radar)
    if not has_array(radar) and "element" in recording.sizes:
        recording = recording.pick("element", 0)
    return recording, radar


def gate_index(text: str, sizes: dict[Any, int]) -> dict[Any, int]:
    parts = text.split(",")
    if not sizes and text == "0":
        return {}
    if len(parts) != len(sizes) or not all(
        part.strip().isdecimal() and int(part) < size
        for part, size in zip(parts, sizes.values(), strict=True)
    ):
        wanted = ",".join(f"0..{size - 1}" for size in sizes.values()) or "left out for one gate"
        raise ValueError(f"--gate must be {wanted}, got {text}")
    return dict(zip(sizes, map(int, parts), strict=True))


def _narrowed(
    recording: Recording, ranges: str | None, subarray: str | None, gate: str | None
) -> Recording:
    if ranges is not None:
        dim, size = next(reversed(recording.gates.items()), (None, 0))
        metres = parse_range(
            "--ranges", f"{ranges}:{size or 1}" if ranges.count(":") == 1 else ranges, "length"
        )
        if len(metres) != size:
            raise ValueError(f"--ranges must give {size} gates, got {len(metres)}")
        coord = metadata.range_coordinate(dim, metres)
        recording = replace(recording, coords=recording.coords | {"range": coord})
    if subarray is not None:
        first, _, end = subarray.partition(":")
        count = recording.sizes.get("element", 0)
        if not (first.isdecimal() and end.isdecimal() and int(first) < int(end) <= count):
            raise ValueError(f"--subarray must be first:end within 0:{count}, got {subarray}")
        recording = recording.pick("element", slice(int(first), int(end)))
    for dim, index in gate_index(gate, recording.gates).items() if gate is not None else ():
        recording = recording.pick(dim, index)
    return recording


def _load_mixing(name: str, recording: Recording) -> np.ndarray:
    """From a file of its own, or a variable beside the I/Q. A matrix for each gate needs --gate."""
    apart = Path(name).is_file()
    path = Path(name) if apart else recording.path
    contents = open_file(path) if apart else recording.contents
    with reading(path):
        mixing = complex_forms.choose(contents, None if apart else name, "--mixing").whole()
    index = tuple(pick for pick in recording.picks if isinstance(pick, int))
    if mixing.ndim > 2 and (
        len(index) != mixing.ndim - 2 or np.any(np.array(index) >= mixing.shape[:-2])
    ):
        raise ValueError(
            f"--mixing has shape {mixing.shape}, a matrix for each gate; choose one with --gate"
        )
    return mixing[index] if mixing.ndim > 2 else mixing
