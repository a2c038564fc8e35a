"""Hand a file's sweeps to the driver, to be estimated into memory or into a Zarr store."""

import math
from collections.abc import Callable, Collection
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from cvxpsd._version import __version__
from cvxpsd.radar.geometry import Radar, channels, noise_levels
from cvxpsd.radar.io.readers import metadata
from cvxpsd.radar.io.readers.recording import TOO_MANY_GATES, Recording
from cvxpsd.radar.pipeline import trees
from cvxpsd.radar.pipeline.cluster import on_a_cluster
from cvxpsd.radar.pipeline.dataset import FORMAT_VERSION
from cvxpsd.radar.pipeline.driver import MemoryStore, Region, Task, run
from cvxpsd.radar.pipeline.parallel import on_this_machine
from cvxpsd.radar.pipeline.settings import plan
from cvxpsd.radar.support.extras import require
from cvxpsd.radar.support.sizes import check_size

MAX_GATES = 20_000_000
_MAX_LOADED = 2**22  # samples that are in memory together


class SweepTask(NamedTuple):
    """A recording, the driver's task for it, and the noise that the user gave."""

    recording: Recording
    task: Task
    given_noise: float | None

    @classmethod
    def of(
        cls, recording: Recording, radar: Radar, settings: dict[str, Any], noise: float | None
    ) -> "SweepTask":
        """`settings` are `estimate`'s method and options."""
        job, attrs = plan(radar, recording.sizes["pulse"], **settings)
        attrs |= metadata.instrument_attributes(recording.contents)
        gates = recording.gates

        def load(region: Region) -> NDArray:
            iq = recording.load(region)
            return iq.reshape(*iq.shape[: len(gates)], channels(radar), -1, iq.shape[-1])

        level = noise_levels(radar)[0] if noise is None else noise
        levels = np.broadcast_to(level, tuple(gates.values()))
        return cls(recording, Task(job, attrs, tuple(gates), recording.coords, levels, load), noise)


def into_memory(
    sweeps: list[SweepTask], workers: int | None, kept: Collection[str]
) -> list[xr.Dataset]:
    """Only the fields with these names are `kept`."""
    stores = []
    for recording, task, _ in sweeps:
        samples_in_a_row = math.prod(list(recording.sizes.values())[1:])
        stores.append(MemoryStore(task, max(_MAX_LOADED // samples_in_a_row, 1), kept))
    check_size("the result", (sum(store.numbers for store in stores),), 8, TOO_MANY_GATES)
    for store in stores:
        run(store.task, store, partial(on_this_machine, workers=workers))
    return [store.dataset() for store in stores]


def into_zarr(
    sweeps: list[SweepTask],
    path: Path,
    workers: int | None,
    scheduler: str | None,
    progress: Callable[[int, int], None],
) -> None:
    """Fill the store at `path`, doing only what is not yet done. Several sweeps each get a group.

    `progress` is told how many gates are done, and their total.
    """
    for module in ("zarr", "dask.array", "distributed"):
        require(module, "volume", "writing .zarr")
    from cvxpsd.radar.io.writers.store import filling, group

    *starts, total = np.cumsum([0, *(sweep.task.noise.size for sweep in sweeps)]).tolist()
    if total > MAX_GATES:
        raise ValueError(
            f"a volume may have {MAX_GATES:,} gates, got {total:,}, which is too large"
        )

    def report(start: int, done: int) -> None:
        progress(start + done, total)

    executor = partial(on_a_cluster, workers=workers, scheduler=scheduler)
    is_tree = len(sweeps) > 1
    root: Any = nullcontext(path)
    if is_tree:  # it gets the labels that `trees.as_tree` gives one in memory
        labels = [xr.Dataset(coords=sweep.task.coords) for sweep in sweeps]
        labels = [trees.as_node(each, number) for number, each in enumerate(labels)]
        attrs = sweeps[0].task.attrs | {"format_version": FORMAT_VERSION, "version": __version__}
        root = group(path, trees.root(labels, attrs))
        sweeps = [
            sweep._replace(task=replace(sweep.task, coords=each.coords.variables))
            for sweep, each in zip(sweeps, labels, strict=True)
        ]
    with root as folder:
        for number, (recording, task, given_noise) in enumerate(sweeps):
            target = folder / trees.node_name(number) if is_tree else folder
            with filling(target, task, recording, given_noise) as store:
                run(task, store, executor, partial(report, starts[number]))
