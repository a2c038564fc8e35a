"""Throughput and memory on a simulated storm in clear air: the paper's radar, 32 pulses."""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

import cvxpsd
from cvxpsd.estimators.table import METHODS
from reference.bench.tools import table, timed
from reference.comparison import RADAR


def _method_row(method: str, stormy: np.ndarray, clear: np.ndarray) -> list:
    seconds = [
        timed(lambda iq=iq: cvxpsd.estimate(iq, RADAR, method, workers=1), 2)[1]
        for iq in (stormy, clear)
    ]
    return [method, f"{len(stormy) / seconds[0]:.0f}", f"{len(clear) / seconds[1]:.0f}"]


def _stream(folder: Path, gates: int, workers: int) -> tuple[float, float, float]:
    """Seconds from start to exit, and the peak MB of the command and of its largest worker."""
    command = [
        sys.executable,
        "-m",
        "cvxpsd",
        "estimate",
        folder / f"{gates}.npy",
        "--radar",
        "pawr",
    ]
    command += ["--workers", str(workers), "-o", folder / f"{gates}-{workers}.zarr"]
    began, own, worker = time.perf_counter(), 0, 0
    run = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while run.poll() is None:
        with suppress(psutil.Error):
            own = max(own, run.memory_info().rss)
            worker = max([worker, *(child.memory_info().rss for child in run.children())])
        time.sleep(0.2)
    if run.returncode:
        raise subprocess.CalledProcessError(run.returncode, command)
    return time.perf_counter() - began, own / 2**20, worker / 2**20


def main() -> None:
    stormy = np.array([cvxpsd.simulate(RADAR, seed=seed)[0] for seed in range(30)])
    clear = cvxpsd.simulate(RADAR, scene="noise", gates=500)[0]
    rows = (_method_row(method, stormy, clear) for method in METHODS)
    table("Gates a second on one core", "Method | Storm | Clear air", rows)
    with tempfile.TemporaryDirectory() as name:
        iq = cvxpsd.simulate(RADAR, gates=1000)[0].astype(np.complex64)
        for gates in (1000, 3000, 10_000):
            np.save(Path(name, f"{gates}.npy"), np.tile(iq, (gates // 1000, 1, 1)))
        runs = {
            key: _stream(Path(name), *key) for key in ((1000, 2), (3000, 1), (3000, 2), (10_000, 2))
        }
    rows = (
        [*key, f"{s:.0f}", f"{key[0] / s:.0f}", f"{a:.0f}", f"{b:.0f}"]
        for key, (s, a, b) in runs.items()
    )
    header = "Gates | Workers | Seconds | Gates a second | Command's peak MB | Worker's peak MB"
    table("Streaming to Zarr with refined, start-up included", header, rows)
    print(f"\nTwo workers are {runs[3000, 1][0] / runs[3000, 2][0]:.2f} times as fast as one.")
