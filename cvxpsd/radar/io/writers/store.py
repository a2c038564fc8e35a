"""A Zarr store that is filled a region at a time, and survives any interruption.

It is built as NAME.zarr.partial and renamed when whole. A region's `status` is written after the
rest of it, so a region whose status is no longer PENDING is complete.
"""

import itertools
import json
import math
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask.array as da
import locket
import numpy as np
import xarray as xr
import zarr
from numpy.typing import NDArray

from cvxpsd.radar.io.readers.stored import Index

PENDING = -1


def chunk_shape(gates: tuple[int, ...], most: int) -> tuple[int, ...]:
    """Up to `most` gates that lie together in the file."""
    chunks: list[int] = []
    for size in reversed(gates):
        chunks.insert(0, min(size, max(1, most // math.prod(chunks))))
    return tuple(chunks)


def lazy_blank(blank: dict[str, NDArray], gates: tuple[int, ...]) -> dict[str, Any]:
    """Arrays of the result's shapes that take no memory."""
    return {k: da.empty(gates + v.shape, dtype=v.dtype, chunks=-1) for k, v in blank.items()}


class Store:
    def __init__(self, path: Path, template: xr.Dataset, chunks: tuple[int, ...]) -> None:
        self.gates, self.chunks = template.status.shape, chunks
        group = zarr.open_group(path, mode="r+")
        self.arrays: dict[str, Any] = {str(name): group[str(name)] for name in template}

    def read(self, name: str) -> NDArray:
        return np.asarray(self.arrays[name][...])

    def pending(self) -> list[Index]:
        cuts = [
            [slice(low, min(low + step, size)) for low in range(0, size, step)]
            for size, step in zip(self.gates, self.chunks, strict=True)
        ]
        status = self.read("status")
        return [region for region in itertools.product(*cuts) if (status[region] == PENDING).any()]

    def write(self, region: Index, values: dict[str, NDArray]) -> None:
        try:
            for name in sorted(values, key="status".__eq__):
                self.arrays[name][region] = values[name]
        except OSError as error:
            raise OSError(
                f"cannot write the store: {error.strerror or error}; mend that, and run the same"
                " command again to resume"
            ) from None


def _check_origin(path: Path, wanted: dict[Any, Any]) -> None:
    try:
        attrs = json.loads((path / "zarr.json").read_bytes())["attributes"]
    except (OSError, ValueError, KeyError):
        attrs = {}
    if not {"input_digest", "sweeps"} & set(attrs):
        raise ValueError(f"{path} exists and was not made by cvxpsd; choose another name")
    if differing := [key for key, value in wanted.items() if attrs.get(key) != value]:
        what = ", ".join(key.removesuffix("_digest") for key in differing)
        raise ValueError(
            f"{path} was made from other input or settings (it differs in: {what});"
            " delete it or choose another name"
        )


def _create(path: Path, template: xr.Dataset, chunks: tuple[int, ...]) -> None:
    scratch = path.with_name(f".{uuid.uuid4().hex}.part")
    encoding = {name: {"chunks": chunks + v.shape[len(chunks) :]} for name, v in template.items()}
    encoding["status"] |= {"fill_value": PENDING}  # type: ignore[dict-item]
    try:
        template.to_zarr(
            scratch, compute=False, encoding=encoding, zarr_format=3, consolidated=False
        )
        scratch.rename(path)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def filling(path: Path, template: xr.Dataset, chunks: tuple[int, ...]) -> Iterator[Store]:
    """The store for `path`: new, half done or finished. It is published if the block fills it."""
    partial = path.with_name(path.name + ".partial")
    if path.exists():
        _check_origin(path, template.attrs)
        yield Store(path, template, chunks)
        return
    if not partial.exists():
        _create(partial, template, chunks)
    _check_origin(partial, template.attrs)
    try:
        lock = locket.lock_file(partial / ".lock", timeout=0)
        lock.acquire()
    except locket.LockError:
        raise ValueError(f"another run is writing {partial}") from None
    try:
        store = Store(partial, template, chunks)
        yield store
        if store.pending():
            raise OSError(f"{partial} is unfinished; run the same command again")
    finally:
        lock.release()
    for litter in [partial / ".lock", *partial.rglob("*.partial")]:  # writes that were cut short
        litter.unlink(missing_ok=True)
    partial.rename(path)


@contextmanager
def group(path: Path, attrs: dict[str, Any]) -> Iterator[Path]:
    """A folder for several stores, which gets the name `path` once the block has filled them."""
    partial = path.with_name(path.name + ".partial")
    folder = path if path.exists() else partial
    if not folder.exists():
        scratch = path.with_name(f".{uuid.uuid4().hex}.part")
        zarr.create_group(scratch, zarr_format=3, attributes=attrs)
        scratch.rename(partial)
    _check_origin(folder, attrs)
    yield folder
    folder.rename(path)
