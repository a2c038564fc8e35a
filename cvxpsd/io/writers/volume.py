"""Many gates, streamed from a file through Dask into Zarr.

This process alone reads and writes, so workers need no shared disk, and a lost one cannot leave
anything half written.
"""

import hashlib
import logging
import math
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd._version import __version__
from cvxpsd.io.readers.recording import Recording
from cvxpsd.io.readers.stored import Index
from cvxpsd.pipeline.dataset import labelled
from cvxpsd.pipeline.door import check_names, warn_of_trouble
from cvxpsd.pipeline.process import Job, process
from cvxpsd.support.extras import require

MAX_GATES = 20_000_000
_CHUNK_GATES, _CHUNK_BINS = 64, 2**20


def stream(
    recording: Recording,
    job: Job,
    attrs: dict[str, Any],
    noise: float | None,
    path: Path,
    workers: int | None,
    scheduler: str | None,
    report: Callable[[int, int], None],
) -> None:
    """Fill the store at `path`, doing only what is not yet done. `report` gets (done, total)."""
    for module in ("zarr", "dask.array", "distributed"):
        require(module, "volume", "writing .zarr")
    from cvxpsd.io.writers import store

    gates = tuple(recording.gates.values())
    if (total := math.prod(gates)) > MAX_GATES:
        raise ValueError(
            f"a volume may have {MAX_GATES:,} gates, got {total:,}, which is too large"
        )
    check_names(job, [*recording.gates, *recording.coords])
    bins = max(job.radar.shape) * recording.sizes["pulse"]
    chunks = store.chunk_shape(gates, min(_CHUNK_GATES, _CHUNK_BINS // bins))
    attrs = attrs | {"input_digest": _digest(recording), "given_noise": str(noise)}
    template = labelled(
        store.lazy_blank(job.blank(()), gates),
        job.radar,
        tuple(recording.gates),
        recording.coords,
        attrs,
    )
    with store.filling(path, template, chunks) as out:
        done, regions = int((out.status() != store.PENDING).sum()), out.pending()
        report(done, total)
        if regions:
            with _client(workers, scheduler, len(regions)) as client:
                for region, values in _results(client, recording, job, noise, regions):
                    out.write(region, values)
                    done += values["status"].size
                    report(done, total)
        warn_of_trouble(out.status())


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
        repr([how, [np.asarray(c[1]).tolist() for c in recording.coords.values()]]).encode()
    )
    for path in recording.contents.companions or [recording.path]:
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


@contextmanager
def _client(workers: int | None, scheduler: str | None, chunks: int) -> Iterator[Any]:
    from dask.system import CPU_COUNT
    from distributed import Client, LocalCluster

    if scheduler is not None:
        try:
            client = Client(scheduler, timeout=15, set_as_default=False)
        except (OSError, ValueError) as error:
            raise OSError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
        with client:
            yield client
        return
    with (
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
        yield client


def _task(version: str, job: Job, iq: NDArray, noise: float) -> dict[str, NDArray]:
    if version != __version__:
        raise ValueError(f"a worker has cvxpsd {__version__}, and this machine has {version}")
    return process(job, iq, noise)


def _results(
    client: Any, recording: Recording, job: Job, noise: float | None, regions: list[Index]
) -> Iterator[tuple[Index, dict[str, NDArray]]]:
    """Each region's result as it arrives, with only enough in flight to keep the workers busy."""
    from distributed import KilledWorker, as_completed

    running: dict[Any, Index] = {}
    waiting, finished = iter(regions), as_completed(loop=client.loop)
    try:
        while True:
            room = 2 * max(1, sum(client.nthreads().values())) + 1 - len(running)
            for region in islice(waiting, max(room, 0)):
                iq = recording.load(region)
                iq = iq if "element" in recording.sizes else iq[..., None, :]
                future = client.submit(
                    _task, __version__, job, iq, np.nan if noise is None else noise, pure=False
                )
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
