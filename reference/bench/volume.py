"""Throughput and memory on a simulated storm in clear air: the paper's radar, 32 pulses."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import psutil

import cvxpsd
from cvxpsd.estimators.table import METHODS
from reference.bench.tools import side_by_side, table, timed
from reference.comparison import RADAR

LIVE = 6000  # gates a second: a volume of 180,000 every 30 seconds


def _method_row(method: str, stormy: np.ndarray, clear: np.ndarray) -> list:
    seconds = [
        timed(lambda iq=iq: cvxpsd.estimate(iq, RADAR, method, workers=1), 2)[1]
        for iq in (stormy, clear)
    ]
    return [method, f"{len(stormy) / seconds[0]:.0f}", f"{len(clear) / seconds[1]:.0f}"]


def _pulse_pair(beams: np.ndarray) -> tuple[np.ndarray, ...]:
    power = np.vecdot(beams, beams).real
    lag = np.vecdot(beams[..., :-1], beams[..., 1:])
    return power, np.angle(lag), np.sqrt(np.log(power / abs(lag)).clip(0))


def _peer_rows() -> Iterator[list]:
    """Each default beside what a user would write instead, which gives moments and no spectra."""
    beam = cvxpsd.Radar(wavelength=0.1, prt=1e-3)
    for name, radar, pulses, gates in (
        ("The paper's array, 32 pulses", RADAR, 32, 60),
        ("The paper's array, 128 pulses", RADAR, 128, 20),
        ("A single beam, 64 pulses", beam, 64, 2000),
    ):
        iq, weights = cvxpsd.simulate(radar, pulses, gates=gates)[0], radar.steering.conj().T
        seconds = side_by_side(
            *(partial(cvxpsd.estimate, iq, radar, m, workers=1) for m in ("refined", "fourier")),
            lambda iq=iq, w=weights: _pulse_pair(w @ iq if w.size > 1 else iq),
        )
        yield [name, *(f"{gates / s:,.0f}" for s in seconds), f"{seconds[0] / seconds[2]:.0f}"]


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
    header = (
        "Radar | refined | fourier | NumPy beamformer, pulse pair | refined's time over NumPy's"
    )
    table("Gates a second on one core, in a storm with clear air at its ends", header, _peer_rows())
    with tempfile.TemporaryDirectory() as name:
        iq = cvxpsd.simulate(RADAR, gates=1000)[0].astype(np.complex64)
        for gates in (1000, 10_000):
            np.save(Path(name, f"{gates}.npy"), np.tile(iq, (gates // 1000, 1, 1)))
        runs = {key: _stream(Path(name), *key) for key in ((1000, 2), (10_000, 1), (10_000, 2))}
    rows = (
        [*key, f"{s:.0f}", f"{key[0] / s:.0f}", f"{a:.0f}", f"{b:.0f}"]
        for key, (s, a, b) in runs.items()
    )
    header = "Gates | Workers | Seconds | Gates a second | Command's peak MB | Worker's peak MB"
    table("Streaming to Zarr with refined, start-up included", header, rows)
    one, two = (runs[10_000, workers][0] for workers in (1, 2))
    print(f"\nTwo workers are {one / two:.2f} times as fast as one.")
    print(f"At their rate, {LIVE:,} gates a second need {LIVE * 2 * two / 10_000:.0f} cores.")
