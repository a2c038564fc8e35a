"""Result files. They are written whole or not at all, and never over an input."""

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from cvxpsd.radar.io.readers.stored import reading
from cvxpsd.radar.pipeline.dataset import FORMAT_VERSION
from cvxpsd.radar.pipeline.trees import parts_of
from cvxpsd.radar.support.extras import require


def check_target(path: Path, suffixes: Iterable[str], inputs: Iterable[Path] = ()) -> None:
    """Fail now, rather than after the work."""
    if any(path.exists() and other.exists() and path.samefile(other) for other in inputs):
        raise ValueError(f"cannot write {path}: it is the input; choose another name")
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"cannot write {path}: the name must end in {' or '.join(suffixes)}")
    if not path.parent.is_dir():
        raise ValueError(f"cannot write {path}: there is no folder {path.parent}")
    if path.is_dir() and path.suffix.lower() != ".zarr":
        raise ValueError(f"cannot write {path}: it is a folder")
    if not os.access(path.parent, os.W_OK):
        raise ValueError(f"cannot write {path}: its folder is read-only")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch name beside `path`, which takes its place only if the block finishes."""
    scratch = path.with_name(f".{uuid.uuid4().hex}.part{path.suffix.lower()}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        scratch.unlink(missing_ok=True)


def write_netcdf(dataset: xr.Dataset | xr.DataTree, path: Path) -> None:
    # HDF5 can crash when a disk fills under it, so the file is built in memory.
    path.write_bytes(dataset.to_netcdf(engine="h5netcdf"))


def open_result(path: Path) -> xr.Dataset | xr.DataTree:
    """A result of `cvxpsd estimate`, lazily. It is a tree if its sweeps are stored apart."""
    partial = path.with_name(path.name + ".partial")
    if path.suffix == ".partial" or (partial.exists() and not path.exists()):
        raise ValueError(f"{path} is unfinished; run the same estimate command again to finish it")
    if not path.exists():
        raise FileNotFoundError(f"cannot read {path}: there is no such file")
    with reading(path):
        options: dict[str, Any] = {"engine": "h5netcdf", "phony_dims": "access"}
        if path.is_dir():
            require("zarr", "volume", "reading Zarr")
            options = {"engine": "zarr", "consolidated": False}
        result: xr.Dataset | xr.DataTree = xr.open_dataset(path, **options)
        if "sweeps" in result.attrs:
            result.close()
            result = xr.open_datatree(path, **options)
        if "psd" not in parts_of(result)[0] or "format_version" not in result.attrs:
            raise ValueError("it is not a result; make one with cvxpsd estimate")
        if result.attrs["format_version"] > FORMAT_VERSION:
            raise ValueError(f"its format, {result.attrs['format_version']}, needs a newer cvxpsd")
    return result
