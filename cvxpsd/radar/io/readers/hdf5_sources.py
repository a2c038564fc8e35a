"""What an HDF5 dataset needs besides its own file: other files, and compression filters."""

import itertools
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.io.readers.stored import Index
from cvxpsd.radar.support.extras import require

_DEEPEST = 8  # virtual datasets within each other


def follow(group: h5py.Group, name: str) -> Any:
    """What the name leads to; None if that is missing."""
    with suppress(KeyError, OSError, RuntimeError):
        return group[name]
    return None


def of(stored: h5py.Dataset, depth: int = 0) -> Iterator[tuple[Path, str | None]]:
    """Each file that holds its values, and the dataset's name if it is missing from there."""
    own = Path(stored.file.filename)
    yield own, None
    if depth > _DEEPEST:
        raise ValueError(f"the virtual dataset {stored.name} is its own source")
    plan = stored.id.get_create_plist()
    for i in range(plan.get_virtual_count() if stored.is_virtual else 0):
        for path, name in _numbered(
            own, plan.get_virtual_filename(i), plan.get_virtual_dsetname(i)
        ):
            if not h5py.is_hdf5(path):
                yield path, name
                continue
            with h5py.File(path, "r") as file:
                source = follow(file, name)
                yield from of(source, depth + 1) if source is not None else [(path, name)]


def _numbered(own: Path, file: str, name: str) -> Iterator[tuple[Path, str]]:
    """HDF5 counts up through any %b in a source's file name, for as long as there are files."""
    for block in itertools.count() if "%b" in file else [0]:
        path = file.replace("%b", str(block)).replace("%%", "%")
        inner = name.replace("%b", str(block)).replace("%%", "%")
        source = own if path == "." else _locate(own, Path(path))
        if block and not source.exists():
            return
        yield source, inner


def _locate(own: Path, path: Path) -> Path:
    """In the order in which HDF5 looks."""
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(own.parent))
    folders = *map(Path, filter(None, prefixes.split(os.pathsep))), own.parent, Path()
    tried = [path] if path.is_absolute() else []
    tried += [folder / (path.name if path.is_absolute() else path) for folder in folders]
    return next((each for each in tried if each.exists()), path)


def read(stored: h5py.Dataset, index: Index) -> NDArray:
    """HDF5 itself would give zeros for a missing source, and an obscure error for a filter."""
    for path, name in of(stored):
        if name is not None:
            raise ValueError(
                f"{stored.name} is virtual, and its source {name} in {path} is missing"
            )
    try:
        return np.asarray(stored[index])
    except OSError:
        lacking = _lacking_filter(stored)
        if not lacking:
            raise
    require("hdf5plugin", "netcdf", f"reading {stored.file.filename}, compressed with {lacking},")
    lacking = _lacking_filter(stored)
    if lacking:
        raise ValueError(f"{stored.name} is compressed with {lacking}, which is not installed")
    return np.asarray(stored[index])


def _lacking_filter(stored: h5py.Dataset) -> str | None:
    plan = stored.id.get_create_plist()
    for code, *_, name in map(plan.get_filter, range(plan.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            return f"HDF5 filter {code} {name.decode(errors='replace').partition(';')[0]}".strip()
    return None
