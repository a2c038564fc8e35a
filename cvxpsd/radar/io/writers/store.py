"""A Zarr store that is filled a region at a time, and survives any interruption.

It is built as NAME.zarr.partial and renamed when whole. A region's `status` is written after the
rest of it, so a region whose status is no longer PENDING is complete.
"""

import hashlib
import itertools
import json
import math
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import dask.array as da
import locket
import numpy as np
import xarray as xr
import zarr
from numpy.typing import NDArray

from cvxpsd.radar.io.readers.recording import Recording
from cvxpsd.radar.pipeline.driver import Region, Task, Values

PENDING = -1
# Each chunk costs the writer some 40 ms, however small; but too few leave workers idle at the end.
_CHUNKS = 48
_CHUNK_BINS = 2**17, 2**20  # the fewest and the most


def _chunk_shape(task: Task, pulses: int) -> tuple[int, ...]:
    """A chunk's gates lie together in the file."""
    job = task.job
    bins = max(job.radar.shape) * max(pulses, len(job.window))
    most = int(np.clip(task.noise.size * bins / _CHUNKS, *_CHUNK_BINS)) // bins
    chunks: list[int] = []
    for size in reversed(task.shape):
        chunks.insert(0, min(size, max(1, most // math.prod(chunks))))
    return tuple(chunks)


def _template(task: Task, attrs: dict[str, Any]) -> xr.Dataset:
    """The whole result, in arrays that take no memory."""
    arrays = {
        name: da.empty(task.shape + blank.shape, dtype=blank.dtype, chunks=-1)
        for name, blank in task.job.blank(()).items()
    }
    return task.labelled(arrays, **attrs)


class ZarrStore:
    """The driver's `Store`, with a region for each chunk."""

    def __init__(self, path: Path, task: Task, chunks: tuple[int, ...], is_finished: bool) -> None:
        self.shape = task.shape
        self.chunks = chunks
        self.is_finished = is_finished
        group = zarr.open_group(path, mode="r+")
        self.arrays: dict[str, Any] = {key: group[f.name] for key, f in task.job.fields.items()}

    def read(self, name: str) -> NDArray:
        return np.asarray(self.arrays[name][...])

    def pending(self) -> list[Region]:
        cuts = [
            [slice(low, min(low + step, size)) for low in range(0, size, step)]
            for size, step in zip(self.shape, self.chunks, strict=True)
        ]
        status = self.read("status")
        return [region for region in itertools.product(*cuts) if (status[region] == PENDING).any()]

    def write(self, region: Region, values: Values) -> None:
        try:
            for name in sorted(values, key=lambda name: name == "status"):  # which goes last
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
    differing = [key for key, value in wanted.items() if attrs.get(key) != value]
    if differing:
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
def filling(
    path: Path, task: Task, recording: Recording, given_noise: float | None
) -> Iterator[ZarrStore]:
    """The store for `path`: new, half done or finished. It is published if the block fills it."""
    template = _template(
        task, {"input_digest": _digest(recording), "given_noise": str(given_noise)}
    )
    chunks = _chunk_shape(task, recording.sizes["pulse"])
    partial = path.with_name(path.name + ".partial")
    if path.exists():
        _check_origin(path, template.attrs)
        yield ZarrStore(path, task, chunks, is_finished=True)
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
        store = ZarrStore(partial, task, chunks, is_finished=False)
        yield store
        if store.pending():
            raise OSError(f"{partial} is unfinished; run the same command again")
    finally:
        lock.release()
    for litter in [partial / ".lock", *partial.rglob("*.partial")]:  # writes that were cut short
        litter.unlink(missing_ok=True)
    partial.rename(path)


@contextmanager
def group(path: Path, root: xr.Dataset) -> Iterator[Path]:
    """A folder for several stores, which gets the name `path` once the block has filled them."""
    partial = path.with_name(path.name + ".partial")
    folder = path if path.exists() else partial
    if not folder.exists():
        scratch = path.with_name(f".{uuid.uuid4().hex}.part")
        root.to_zarr(scratch, zarr_format=3, consolidated=False)
        scratch.rename(partial)
    _check_origin(folder, root.attrs)
    yield folder
    folder.rename(path)


def _digest(recording: Recording) -> str:
    """Of the files' bytes and of how they are read; not of their names or dates."""
    variable = recording.variable
    how = [variable.name, variable.dtype.str, recording.order, recording.dims, recording.picks]
    coords = [coord.values.tolist() for coord in recording.coords.values()]
    digest = hashlib.sha256(repr([how, coords]).encode())
    for path in recording.contents.companions or [recording.path]:
        stat = path.stat()
        digest.update(_file_digest(path.resolve(), (stat.st_size, stat.st_ctime_ns)))
    return digest.hexdigest()


@lru_cache(maxsize=1)
def _file_digest(path: Path, version: tuple[int, int]) -> bytes:
    """Once for all the sweeps of a file, as long as its `version` stays."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()
