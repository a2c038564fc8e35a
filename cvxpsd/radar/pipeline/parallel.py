"""The executor for this machine: gates in memory go to processes, and those in Dask stay lazy."""

import math
import time
from collections.abc import Generator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.pipeline.driver import Region, Task, Values
from cvxpsd.radar.pipeline.job import Job
from cvxpsd.radar.pipeline.process import batch_size, process

_MIN_PARALLEL_SECONDS = 3.0  # of work, for other processes; starting them takes about half of this
_MIN_TIMED_SECONDS = 0.1  # a shorter batch shows mostly the cost of starting one
_GROWTH = 8  # of the batches that are timed, up to the full size
_TASKS_FOR_A_CORE = 3  # at least, so that none is long idle at the end


def on_this_machine(
    task: Task, regions: list[Region], workers: int | None
) -> Generator[tuple[Region, Values], None, None]:
    """An `Executor`, once it is given `workers`. None is every core, if that would pay."""
    to_come = sum(task.noise[region].size for region in regions)
    for region in regions:
        iq = task.load(region)
        noise = np.asarray(task.noise[region])
        to_come -= noise.size
        if not isinstance(iq, np.ndarray):
            yield region, _lazily(task.job, iq, noise)
        elif workers == 1 or noise.size == 1:
            yield region, process(task.job, iq, noise)
        else:
            yield region, _in_processes(task.job, iq, noise, workers, to_come)


def _in_processes(
    job: Job, iq: NDArray, noise: NDArray, workers: int | None, to_come: int
) -> Values:
    """`to_come` more gates will follow these, for which the same processes can serve."""
    import joblib

    results = job.blank(noise.shape)
    total = noise.size
    full_batch = batch_size(job, iq.shape[-1])
    cores = workers or joblib.cpu_count()

    def gates_from(first: int, count: int) -> tuple:
        return np.unravel_index(np.arange(first, min(first + count, total)), noise.shape)

    def keep(gates: tuple, values: Values) -> None:
        for name, value in values.items():
            results[name][gates] = value

    # The first gate runs here, and prepares the radar. Unless the user has chosen, more follow
    # until their time shows that other processes would pay.
    done = 0
    count = 1
    while done < total:
        gates = gates_from(done, count)
        began = time.perf_counter()
        keep(gates, process(job, iq[gates], noise[gates]))
        seconds = time.perf_counter() - began
        done += len(gates[0])
        is_timed = done > 1 and (seconds > _MIN_TIMED_SECONDS or count == full_batch)
        seconds_left = seconds / count * (total + to_come - done)
        if cores > 1 and (workers or (is_timed and seconds_left > _MIN_PARALLEL_SECONDS)):
            break
        count = min(full_batch, _GROWTH * count)
    if done == total:
        return results

    count = min(full_batch, math.ceil((total - done) / (_TASKS_FOR_A_CORE * cores)))
    batches = [gates_from(first, count) for first in range(done, total, count)]
    calls = (joblib.delayed(process)(job, iq[gates], noise[gates]) for gates in batches)
    try:
        pool = joblib.Parallel(cores, return_as="generator", max_nbytes=None)
    except ValueError:  # the user has chosen a backend that gives all its results at once
        pool = joblib.Parallel(cores, max_nbytes=None)
    for gates, values in zip(batches, pool(calls), strict=True):
        keep(gates, values)
    return results


def _process_block(job: Job, iq: NDArray, noise: NDArray) -> tuple[NDArray, ...]:
    return tuple(process(job, iq, noise).values())


def _lazily(job: Job, iq: Any, noise: NDArray) -> Values:
    import dask.array as da

    blank = job.blank(())
    iq = iq.rechunk({-3: -1, -2: -1, -1: -1})
    outputs = ",".join(f"({','.join(field.axes)})" for field in job.fields.values())
    values = da.apply_gufunc(
        partial(_process_block, job),
        f"(polarization,element,pulse),()->{outputs}",
        iq,
        da.from_array(noise, chunks=iq.chunks[:-3]),
        meta=tuple(np.empty(0, value.dtype) for value in blank.values()),
        output_sizes=dict(zip(job.fields["psd"].axes, blank["psd"].shape, strict=True)),
    )
    return dict(zip(blank, values, strict=True))
