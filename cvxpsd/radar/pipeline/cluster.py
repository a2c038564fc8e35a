"""The executor for a Dask cluster.

This process alone reads and writes, so workers need no shared disk, and a lost one cannot leave
anything half written.
"""

import logging
import pkgutil
from collections.abc import Generator, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from itertools import islice
from typing import Any

from numpy.typing import NDArray

from cvxpsd._version import __version__
from cvxpsd.radar.pipeline.driver import Region, Task, Values
from cvxpsd.radar.pipeline.job import Job
from cvxpsd.radar.pipeline.process import process


def on_a_cluster(
    task: Task, regions: list[Region], workers: int | None, scheduler: str | None
) -> Generator[tuple[Region, Values], None, None]:
    """An `Executor`, once it is given a `scheduler`'s address, or `workers` for a local cluster."""
    with _client(workers, scheduler, len(regions)) as client:
        yield from _results(client, task, regions)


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


def _process(version: str, job: Job, iq: NDArray, noise: NDArray) -> Values:
    if version != __version__:
        raise ValueError(f"a worker has cvxpsd {__version__}, and this machine has {version}")
    return process(job, iq, noise)


def _results(client: Any, task: Task, regions: list[Region]) -> Iterator[tuple[Region, Values]]:
    """Each region's result as it arrives, with only enough in flight to keep the workers busy."""
    from distributed import KilledWorker, as_completed

    running: dict[Any, Region] = {}
    waiting = iter(regions)
    finished = as_completed(loop=client.loop)
    try:
        while True:
            room = 2 * max(1, sum(client.nthreads().values())) + 1 - len(running)
            for region in islice(waiting, max(room, 0)):
                arguments = __version__, task.job, task.load(region), task.noise[region]
                future = client.submit(_process, *arguments, pure=False)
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
