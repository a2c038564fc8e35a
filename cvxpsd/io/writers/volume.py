"""Many gates, streamed from a file through Dask into Zarr.

This process alone reads and writes, so workers need no shared disk, and a lost one cannot leave
anything half written.
"""

import hashlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.io.readers.recording import Recording
from cvxpsd.io.readers.stored import Index
from cvxpsd.pipeline import cluster
from cvxpsd.pipeline.dataset import labelled
from cvxpsd.pipeline.door import check_names, warn_of_trouble
from cvxpsd.pipeline.job import Job
from cvxpsd.radar.geometry import channels, noise_levels
from cvxpsd.support.extras import require

MAX_GATES = 20_000_000
# Each chunk costs the writer some 40 ms, however small; but too few leave workers idle at the end.
_CHUNKS, _CHUNK_BINS = 48, (2**17, 2**20)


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
    bins = max(job.radar.shape) * max(recording.sizes["pulse"], len(job.window))
    chunks = store.chunk_shape(gates, int(np.clip(total * bins / _CHUNKS, *_CHUNK_BINS)) // bins)
    attrs = attrs | {"input_digest": _digest(recording), "given_noise": str(noise)}
    template = labelled(
        store.lazy_blank(job.blank(()), gates),
        job.radar,
        tuple(recording.gates),
        recording.coords,
        attrs,
        job.outputs,
    )

    def load(region: Index) -> NDArray:
        iq = recording.load(region)
        return iq.reshape(*iq.shape[: len(gates)], channels(job.radar), -1, iq.shape[-1])

    with store.filling(path, template, chunks) as out:
        done, regions = int((out.read("status") != store.PENDING).sum()), out.pending()
        report(done, total)
        if regions:
            level = float(noise_levels(job.radar)[0]) if noise is None else noise
            with cluster.estimating(job, level, load, regions, workers, scheduler) as results:
                for region, values in results:
                    out.write(region, values)
                    done += values["status"].size
                    report(done, total)
        warn_of_trouble(out.read("status"), out.read("misfit_cause"))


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
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()
