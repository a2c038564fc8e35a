"""The one loop that runs a job over many gates.

Where the gates are estimated is the choice of an `Executor`: in this process or others
(parallel.py), or on a Dask cluster (cluster.py). Where the results go is the choice of a `Store`:
into memory (below), or into Zarr (io/writers/store.py).
"""

import math
from collections.abc import Callable, Collection, Generator, Hashable, Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from cvxpsd.radar.pipeline.dataset import labelled
from cvxpsd.radar.pipeline.job import Job
from cvxpsd.radar.pipeline.ray_timing import RayTiming

Region = tuple[slice, ...]  # of the gates' leading axes
EVERY_GATE: Region = ()
Values = dict[str, Any]  # an array for each of a job's fields
Report = Callable[[int], None]  # is told how many gates are done

_OF_UNFOLDING = "mean_velocity", "mean_velocity_error", "misfit_cause", "status"


@dataclass(frozen=True, eq=False)
class Task:
    """A job, and the gates that it is run on.

    Attributes:
        attrs: that record the job in its result.
        dims, coords: of the gates' axes.
        noise: shaped like the gates; NaN where it is not known.
        load: gives the I/Q (..., C, M, pulses) of a region.
    """

    job: Job
    attrs: dict[str, Any]
    dims: tuple[Hashable, ...]
    coords: Mapping[Any, Any]
    noise: NDArray
    load: Callable[[Region], Any]

    def __post_init__(self) -> None:
        taken = {"source", "frequency", "angle", "velocity"}
        taken |= {field.name for field in self.job.fields.values()}
        for name in (*self.dims, *self.coords):
            if name in taken:
                raise ValueError(
                    f"iq has a dimension or coordinate {name!r}, as the result does; rename it"
                )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.noise.shape

    @property
    def timing(self) -> RayTiming | None:
        """Each ray's own pulse interval, under dual PRF."""
        return RayTiming.of(self.job.radar, self.coords, self.dims)

    def labelled(self, values: Values, **attrs: Any) -> xr.Dataset:
        job = self.job
        return labelled(values, job.radar, self.dims, self.coords, self.attrs | attrs, job.fields)


# It yields each region with its results, in any order.
Executor = Callable[[Task, list[Region]], Generator[tuple[Region, Values], None, None]]


class Store(Protocol):
    """Where results go.

    Attributes:
        is_finished: whether an earlier run has left nothing to do.
    """

    is_finished: bool

    def pending(self) -> list[Region]:
        """The regions that have no results yet."""

    def read(self, name: str) -> Any:
        """One field, for every gate."""

    def write(self, region: Region, values: Values) -> None:
        """Some or all of the fields."""


def run(task: Task, store: Store, executor: Executor, report: Report = lambda _: None) -> None:
    """Estimate the gates that the store lacks, and put each ray's results in its own units."""
    timing = task.timing
    regions = store.pending()
    done = task.noise.size - sum(task.noise[region].size for region in regions)
    report(done)
    if regions:
        with closing(executor(task, regions)) as results:
            for region, values in results:
                store.write(region, timing.rescaled(values, region) if timing else values)
                done += task.noise[region].size
                report(done)
    if timing and not store.is_finished:  # this needs each ray's neighbours, so it comes last
        values = {name: store.read(name) for name in _OF_UNFOLDING if name in task.job.fields}
        values["mean_velocity"] = timing.unfolded(values["mean_velocity"])
        store.write(EVERY_GATE, timing.with_doubtful_folds_marked(values))


class MemoryStore:
    """Arrays in memory. If all the gates are one region, they may be lazy ones of Dask's.

    Args:
        task: whose results it holds.
        rows: of the gates' first axis in each region. By default there is one region.
        kept: the names of the fields to keep. By default, all.
    """

    is_finished = False

    def __init__(
        self, task: Task, rows: int | None = None, kept: Collection[str] | None = None
    ) -> None:
        self.task = task
        blank = task.job.blank(())
        self.kept = [name for name in blank if kept is None or name in kept]
        # These take no memory.
        self.arrays = {name: np.broadcast_to(x, task.shape + x.shape) for name, x in blank.items()}
        self.regions = [EVERY_GATE]
        if rows is not None and task.shape:
            self.regions = [(slice(low, low + rows),) for low in range(0, task.shape[0], rows)]

    @property
    def numbers(self) -> int:
        """How many it will hold."""
        return sum(math.prod(self.arrays[name].shape) for name in self.kept)

    def pending(self) -> list[Region]:
        return self.regions

    def read(self, name: str) -> Any:
        return self.arrays[name]

    def write(self, region: Region, values: Values) -> None:
        for name in values.keys() & self.kept:
            if region == EVERY_GATE:
                self.arrays[name] = values[name]
                continue
            if not self.arrays[name].flags.writeable:
                self.arrays[name] = self.arrays[name].copy()
            self.arrays[name][region] = values[name]

    def dataset(self) -> xr.Dataset:
        spectra = self.task.labelled(self.arrays)
        fields = self.task.job.fields
        dropped = [fields[name].name for name in self.arrays if name not in self.kept]
        return spectra.drop_vars(dropped) if dropped else spectra
