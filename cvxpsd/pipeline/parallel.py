"""Gates in memory spread over processes, and gates in a Dask array left lazy."""

import time
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.pipeline.job import Job
from cvxpsd.pipeline.process import batch_size, process
from cvxpsd.support.jit import announcer

_WORTH_PROCESSES = 3.0  # seconds of work; starting them takes about half of this
_TASK = 0.5  # seconds of work that go to a process at a time


def in_memory(job: Job, iq: NDArray, noise: NDArray, workers: int | None) -> dict[str, NDArray]:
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

    # Gates run here until the time they take shows that other processes would pay. The first is
    # not timed, since it prepares the radar.
    done, began, each = 0, 0.0, 0.0
    while done < total:
        if cores > 1 and each and (workers or each * (total - done) > _WORTH_PROCESSES):
            break
        where = places(done, min(size, 4 * done) or 1)
        keep(where, process(job, iq[where], noise[where]))
        done += len(where[0])
        each = began and (time.perf_counter() - began) / (done - 1)
        began = began or time.perf_counter()
    if done < total:
        count = int(np.clip(_TASK / each, 1, max((total - done) // (4 * cores), 1)))
        parts = [places(first, count) for first in range(done, total, count)]
        tasks = (joblib.delayed(_task)(job, iq[where], noise[where]) for where in parts)
        try:
            run = joblib.Parallel(cores, return_as="generator", max_nbytes=None)
        except ValueError:  # the user has chosen a backend that gives all its results at once
            run = joblib.Parallel(cores, max_nbytes=None)
        for where, (found, compiled) in zip(parts, run(tasks), strict=True):
            keep(where, found)
            if compiled:
                announcer.say()
    return out


def _task(job: Job, iq: NDArray, noise: NDArray) -> tuple[dict[str, NDArray], bool]:
    return process(job, iq, noise), announcer.said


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
