"""Regions of a volume, estimated on a Dask cluster."""

import logging
import pkgutil
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from itertools import islice
from typing import Any

from numpy.typing import NDArray

from cvxpsd._version import __version__
from cvxpsd.radar.pipeline.job import Job
from cvxpsd.radar.pipeline.process import process

Index = tuple[slice, ...]


@contextmanager
def estimating(
    job: Job,
    noise: float,
    load: Callable[[Index], NDArray],
    regions: list[Index],
    workers: int | None,
    scheduler: str | None,
) -> Iterator[Iterator[tuple[Index, dict[str, NDArray]]]]:
    """Each region with its result, in any order. `load` gives its I/Q (..., C, M, pulses)."""
    with _client(workers, scheduler, len(regions)) as client:
        yield _results(client, load, job, noise, regions)


@contextmanager
def _client(workers: int | None, scheduler: str | None, chunks: int) -> Iterator[Any]:
    import dask
    from dask.system import CPU_COUNT
    from distributed import Client, LocalCluster

    if scheduler is not None:
        try:
            client = Client(scheduler, timeout=15, set_as_default=False)
        except (OSError, ValueError) as error:
            raise OSError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
        with client:
            _check_installed(client)
            yield client
        return
    with (
        # Dask has its workers return freed memory at once, which makes each new array slow.
        dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}),
        LocalCluster(
            n_workers=min(workers or CPU_COUNT, chunks),
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        client.forward_logging("cvxpsd")
        yield client


def _check_installed(client: Any) -> None:
    """The scheduler unpacks each task, so it needs cvxpsd as the workers do."""
    for who, run in (("the Dask scheduler", client.run_on_scheduler), ("a worker", client.run)):
        try:
            run(pkgutil.resolve_name, "cvxpsd.radar.pipeline.cluster:__version__")
        except (ImportError, AttributeError):
            raise ImportError(
                f"{who} lacks cvxpsd {__version__}; install it for the scheduler and every worker"
            ) from None


def _task(version: str, job: Job, iq: NDArray, noise: float) -> dict[str, NDArray]:
    if version != __version__:
        raise ValueError(f"a worker has cvxpsd {__version__}, and this machine has {version}")
    return process(job, iq, noise)


def _results(
    client: Any, load: Callable[[Index], NDArray], job: Job, noise: float, regions: list[Index]
) -> Iterator[tuple[Index, dict[str, NDArray]]]:
    """Each region's result as it arrives, with only enough in flight to keep the workers busy."""
    from distributed import KilledWorker, as_completed

    running: dict[Any, Index] = {}
    waiting, finished = iter(regions), as_completed(loop=client.loop)
    try:
        while True:
            room = 2 * max(1, sum(client.nthreads().values())) + 1 - len(running)
            for region in islice(waiting, max(room, 0)):
                future = client.submit(_task, __version__, job, load(region), noise, pure=False)
                running[future] = region
                finished.add(future)
            if not running:
                return
            future = next(finished)
            yield running.pop(future), future.result()
    except (KilledWorker, CancelledError) as error:
        raise OSError(
            f"the cluster failed ({type(error).__name__}); run the same command again to resume"
        ) from None
