"""Many gates, read from a file a piece at a time: into memory, or through Dask into Zarr.

This process alone reads and writes, so workers need no shared disk, and a lost one cannot leave
anything half written.
"""

import hashlib
import math
from collections.abc import Callable, Collection
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from cvxpsd.radar.geometry import channels, noise_levels
from cvxpsd.radar.io.readers.recording import TOO_MANY_GATES, Recording
from cvxpsd.radar.io.readers.stored import Index, check_size
from cvxpsd.radar.pipeline import cluster, parallel, trees
from cvxpsd.radar.pipeline.api import check_names
from cvxpsd.radar.pipeline.dataset import FORMAT_VERSION, labelled
from cvxpsd.radar.pipeline.job import Job
from cvxpsd.radar.pipeline.ray_timing import RayTiming
from cvxpsd.radar.support.extras import require

MAX_GATES = 20_000_000
# Each chunk costs the writer some 40 ms, however small; but too few leave workers idle at the end.
_CHUNKS = 48
_CHUNK_BINS = (2**17, 2**20)
_AT_ONCE = 2**22  # samples that are in memory together

Report = Callable[[int, int], None]  # gets the gates that are done, and their total


class Work(NamedTuple):
    """A recording, and what is to be done to it. `attrs` record the job; `noise` is the user's."""

    recording: Recording
    job: Job
    attrs: dict[str, Any]
    noise: float | None

    @property
    def gates(self) -> tuple[int, ...]:
        return tuple(self.recording.gates.values())

    @property
    def level(self) -> float:
        return float(noise_levels(self.job.radar)[0]) if self.noise is None else self.noise

    @property
    def timing(self) -> RayTiming | None:
        return RayTiming.of(self.job.radar, self.recording.coords, list(self.recording.gates))

    def load(self, region: Index) -> NDArray:
        iq = self.recording.load(region)
        return iq.reshape(*iq.shape[: len(self.gates)], channels(self.job.radar), -1, iq.shape[-1])

    def labelled(self, values: dict[str, Any], attrs: dict[str, Any]) -> xr.Dataset:
        dims = tuple(self.recording.gates)
        coords = self.recording.coords
        return labelled(values, self.job.radar, dims, coords, self.attrs | attrs, self.job.fields)


def in_memory(works: list[Work], workers: int | None, kept: Collection[str]) -> list[xr.Dataset]:
    """Only the outputs with these names are `kept`."""
    numbers = sum(
        math.prod(work.gates) * value.size
        for work in works
        for name, value in work.job.blank(()).items()
        if name in kept
    )
    check_size("the result", (numbers,), 8, TOO_MANY_GATES)
    return [_in_memory(work, workers, kept) for work in works]


def _in_memory(work: Work, workers: int | None, wanted: Collection[str]) -> xr.Dataset:
    job = work.job
    gates = work.gates
    timing = work.timing
    check_names(job, [*work.recording.gates, *work.recording.coords])
    out = {name: np.broadcast_to(x, gates + x.shape) for name, x in job.blank(()).items()}
    kept = [name for name in out if name in wanted]
    out |= {name: out[name].copy() for name in kept}
    step = max(_AT_ONCE // math.prod(list(work.recording.sizes.values())[1:]), 1)
    regions = [(slice(low, low + step),) for low in range(0, gates[0], step)] if gates else [()]
    to_come = math.prod(gates)
    for region in regions:
        iq = work.load(region)
        noise = np.full(iq.shape[:-3], work.level)
        to_come -= noise.size
        values = parallel.in_memory(job, iq, noise, workers, to_come)
        values = timing.rescaled(values, region) if timing else values
        for name in kept:
            out[name][region] = values[name]
    if timing:
        out["mean_velocity"] = timing.unfolded(out["mean_velocity"])
    return work.labelled(out, {}).drop_vars(job.fields[name].name for name in out.keys() - kept)


def stream(
    works: list[Work], path: Path, workers: int | None, scheduler: str | None, report: Report
) -> None:
    """Fill the store at `path`, doing only what is not yet done. Each sweep has a group."""
    for module in ("zarr", "dask.array", "distributed"):
        require(module, "volume", "writing .zarr")
    from cvxpsd.radar.io.writers import store

    ends = np.cumsum([0, *(math.prod(work.gates) for work in works)]).tolist()
    if ends[-1] > MAX_GATES:
        raise ValueError(
            f"a volume may have {MAX_GATES:,} gates, got {ends[-1]:,}, which is too large"
        )
    if len(works) == 1:
        return _stream(works[0], path, workers, scheduler, report)
    attrs = trees.root_attributes(works[0].attrs | {"format_version": FORMAT_VERSION}, len(works))
    with store.group(path, attrs) as folder:
        for number, work in enumerate(works):

            def of_all(done: int, _: int, before: int = ends[number]) -> None:
                report(before + done, ends[-1])

            _stream(work, folder / trees.node_name(number), workers, scheduler, of_all)
    return None


def _stream(
    work: Work, path: Path, workers: int | None, scheduler: str | None, report: Report
) -> None:
    from cvxpsd.radar.io.writers import store

    recording = work.recording
    job = work.job
    gates = work.gates
    timing = work.timing
    check_names(job, [*recording.gates, *recording.coords])
    total = math.prod(gates)
    bins = max(job.radar.shape) * max(recording.sizes["pulse"], len(job.window))
    chunks = store.chunk_shape(gates, int(np.clip(total * bins / _CHUNKS, *_CHUNK_BINS)) // bins)
    attrs = {"input_digest": _digest(recording), "given_noise": str(work.noise)}
    template = work.labelled(store.lazy_blank(job.blank(()), gates), attrs)
    with store.filling(path, template, chunks) as out:
        done = int((out.read("status") != store.PENDING).sum())
        regions = out.pending()
        report(done, total)
        if regions:
            given = job, work.level, work.load, regions, workers, scheduler
            with cluster.estimating(*given) as results:
                for region, values in results:
                    values = timing.rescaled(values, region) if timing else values
                    out.write(region, {job.fields[name].name: x for name, x in values.items()})
                    done += values["status"].size
                    report(done, total)
        if timing and not path.exists():
            name = job.fields["mean_velocity"].name
            out.write((slice(None),), {name: timing.unfolded(out.read(name))})


def _digest(recording: Recording) -> str:
    """Of the files' bytes and of how they are read; not of their names or dates."""
    how = [
        recording.variable.name,
        recording.variable.dtype.str,
        recording.order,
        recording.dims,
        recording.picks,
    ]
    digest = hashlib.sha256(
        repr([how, [c.values.tolist() for c in recording.coords.values()]]).encode()
    )
    for path in recording.contents.companions or [recording.path]:
        stat = path.stat()
        digest.update(_file_digest(path.resolve(), (stat.st_size, stat.st_ctime_ns)))
    return digest.hexdigest()


@lru_cache(maxsize=1)
def _file_digest(path: Path, version: tuple[int, int]) -> bytes:
    """Once for all the sweeps of a file, as long as its `version` stays."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()
