"""Names for files that the user did not name. They never replace another program's file."""

from collections.abc import Callable
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

import h5py

from cvxpsd.radar.io.writers.simulated import TITLE
from cvxpsd.radar.support.encoding import as_text

SIGNATURE = "cvxpsd"  # the Software of a PNG


def _checked(path: Path, is_ours: Callable[[Any], bool]) -> Path:
    if not path.exists() and not path.is_symlink():
        return path
    with suppress(OSError), h5py.File(path, "r") as file:
        if {"radar", "sweeps"} & set(file.attrs) and is_ours(file.attrs):
            return path
    raise ValueError(
        f"{path} exists, and this command did not write it; give -o with another name, or with"
        " this one to replace it"
    )


def for_simulation() -> Path:
    return _checked(Path("iq.nc"), lambda attrs: as_text(attrs.get("title")) == TITLE)


def for_spectra(source: Path) -> Path:
    return _checked(Path(f"{source.stem}.spectra.nc"), lambda attrs: "format_version" in attrs)


def for_picture(path: Path) -> Path:
    """It gets a number if need be, since pictures from version 0.1 carry no signature."""
    names = (path.with_stem(f"{path.stem}-{n}") if n > 1 else path for n in count(1))
    return next(x for x in names if not (x.exists() or x.is_symlink()) or _is_our_picture(x))


def _is_our_picture(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return f"tEXtSoftware\0{SIGNATURE}".encode() in file.read(256)
    return False
