"""Gates in memory spread over processes, and gates in a Dask array left lazy."""

import time
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.pipeline.job import Job
from cvxpsd.radar.pipeline.process import batch_size, process

_WORTH_PROCESSES = 3.0  # seconds of work; starting them takes about half of this
_TIMED = 0.1  # seconds; a shorter batch shows mostly the cost of starting one
_GROWTH = 8  # of the batches that are timed, up to the full size
_TASKS_FOR_A_CORE = 3  # at least, so that none is long idle at the end


def in_memory(
    job: Job, iq: NDArray, noise: NDArray, workers: int | None, to_come: int = 0
) -> dict[str, NDArray]:
    """`to_come` more gates will follow these, for which the same processes can serve."""
    if workers == 1 or noise.size == 1:
        return process(job, iq, noise)
    import joblib

    out, total, size = job.blank(noise.shape), noise.size, batch_size(job, iq.shape[-1])
    cores = workers or joblib.cpu_count()

    def places(first: int, count: int) -> tuple:
        return np.unravel_index(np.arange(first, min(first + count, total)), noise.shape)

    def keep(where: tuple, found: dict[str, NDArray]) -> None:
        for name, value in found.items():
            out[name][where] = value

    # The first gate runs here, and prepares the radar. Unless the user has chosen, more follow
    # until their time shows that other processes would pay.
    done, count = 0, 1
    while done < total:
        where, began = places(done, count), time.perf_counter()
        keep(where, process(job, iq[where], noise[where]))
        done, seconds = done + len(where[0]), time.perf_counter() - began
        is_timed = done > 1 and (seconds > _TIMED or count == size)
        pays = is_timed and seconds / count * (total + to_come - done) > _WORTH_PROCESSES
        if cores > 1 and (workers or pays):
            break
        count = min(size, _GROWTH * count)
    if done < total:
        count = min(size, -(-(total - done) // (_TASKS_FOR_A_CORE * cores)))
        parts = [places(first, count) for first in range(done, total, count)]
        tasks = (joblib.delayed(process)(job, iq[where], noise[where]) for where in parts)
        try:
            run = joblib.Parallel(cores, return_as="generator", max_nbytes=None)
        except ValueError:  # the user has chosen a backend that gives all its results at once
            run = joblib.Parallel(cores, max_nbytes=None)
        for where, found in zip(parts, run(tasks), strict=True):
            keep(where, found)
    return out


def _block_values(job: Job, iq: NDArray, noise: NDArray) -> tuple[NDArray, ...]:
    return tuple(process(job, iq, noise).values())


def lazily(job: Job, iq: Any, noise: NDArray) -> dict[str, Any]:
    import dask.array as da

    blank, iq = job.blank(()), iq.rechunk({-3: -1, -2: -1, -1: -1})
    outputs = ",".join(("()", "(n)", "(n,k)")[value.ndim] for value in blank.values())
    values = da.apply_gufunc(
        partial(_block_values, job),
        f"(c,m,l),()->{outputs}",
        iq,
        da.from_array(noise, chunks=iq.chunks[:-3]),
        meta=tuple(np.empty(0, value.dtype) for value in blank.values()),
        output_sizes=dict(zip("nk", blank["psd"].shape, strict=True)),
    )
    return dict(zip(blank, values, strict=True))
