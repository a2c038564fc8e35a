"""The cores that a live radar needs, from a file on disk to a file on disk."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import cycle, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

import cvxpsd
from cvxpsd.radar.io.writers.iwrf import write_iwrf
from reference.bench.tools import table
from reference.comparison import RADAR

RAYS, GATES, PULSES = 360, 1000, 64
NOISE = 2.5  # A radar's file states it. Without that, pulse pair would have to fit it.
DISH = cvxpsd.Radar(wavelength=0.1, prt=20 / (RAYS * PULSES), polarizations="HV", noise=NOISE)
ARRAY_GATES = 10_000
ARRAY_RATE = 6000  # gates a second: a volume of 180,000 every 30 seconds


class Case(NamedTuple):
    name: str
    gates: int
    recorded_in: float  # seconds
    arguments: list  # the last is a flag that takes the output's name
    ending: str


def _sweep(folder: Path) -> Case:
    """Eight simulated rays, over and over."""
    iq, _ = cvxpsd.simulate(DISH, PULSES, noise=NOISE, gates=GATES, rays=8)
    rays = iq.astype(np.complex64)
    with (path := folder / "sweep.iwrf_ts").open("wb") as file:
        write_iwrf(file, DISH, islice(cycle(rays), RAYS), RAYS, 75 + 150 * np.arange(GATES))
    name = "A sweep with H and V, from IWRF to CfRadial"
    return Case(name, RAYS * GATES, RAYS * PULSES * DISH.prt, [path, "--cfradial"], ".nc")


def _volume(folder: Path) -> Case:
    iq = cvxpsd.simulate(RADAR, gates=1000).iq.astype(np.complex64)
    np.save(path := folder / "volume.npy", np.tile(iq, (ARRAY_GATES // 1000, 1, 1)))
    name, arguments = "The paper's array, from .npy to Zarr", [path, "--radar", "pawr", "-o"]
    return Case(name, ARRAY_GATES, ARRAY_GATES / ARRAY_RATE, arguments, ".zarr")


def _run(case: Case, output: Path, method: str, workers: int) -> tuple[float, float]:
    """Seconds from start to exit, and the peak MB of the largest process."""
    command = [sys.executable, "-m", "cvxpsd", "estimate", *case.arguments, output]
    command += ["--method", method, "--workers", str(workers)]
    began, largest = time.perf_counter(), 0
    run = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while run.poll() is None:
        with suppress(psutil.Error):
            largest = max(largest, *(each.memory_info().rss for each in (run, *run.children())))
        time.sleep(0.05)
    if run.returncode:
        raise subprocess.CalledProcessError(run.returncode, command)
    return time.perf_counter() - began, largest / 2**20


def _rows(case: Case, folder: Path) -> Iterator[list]:
    def run(name: str, method: str, workers: int) -> tuple[float, float]:
        return _run(case, folder / f"{name}{case.ending}", method, workers)

    run("compiling", "refined", 2)
    peer = run("peer", "pulse-pair", 1)
    for method, workers in (("pulse-pair", 1), ("refined", 1), ("refined", 2)):
        seconds, peak = peer if method == "pulse-pair" else run(str(workers), method, workers)
        cores = workers * seconds / case.recorded_in
        yield [
            method,
            workers,
            *(f"{x:.1f}" for x in (seconds, seconds / peer[0], cores)),
            int(peak),
        ]


def main() -> None:
    header = "Method | Workers | Seconds | Over pulse pair's | Cores for real time | Peak MB"
    for prepare in (_sweep, _volume):
        with tempfile.TemporaryDirectory() as name:
            case = prepare(Path(name))
            title = f"{case.name}: {case.gates:,} gates, recorded in {case.recorded_in:.1f} s"
            table(title, header, _rows(case, Path(name)))
