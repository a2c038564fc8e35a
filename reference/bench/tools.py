"""Clocks, memory and tables."""

import multiprocessing
import re
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits


def timed(function: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """Its result, and its least time in seconds."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - began)
    return result, min(seconds)


def side_by_side(*functions: Callable[[], Any], repeats: int = 4) -> list[float]:
    """The least seconds of each. They take turns, so that a busy spell slows them alike."""
    rounds = [[timed(function)[1] for function in functions] for _ in range(repeats)]
    return [min(seconds) for seconds in zip(*rounds, strict=True)]


def _megabytes(field: str) -> float:
    status = Path("/proc/self/status")  # Linux only
    found = status.exists() and re.search(rf"{field}:\s*(\d+)", status.read_text())
    return int(found[1]) / 1024 if found else float("nan")


def _measured(function: Callable[..., Any], arguments: tuple) -> tuple[Any, float]:
    before = _megabytes("VmRSS")
    with threadpool_limits(1):
        return function(*arguments), _megabytes("VmHWM") - before


def alone(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Its result in a fresh process, and that process's peak MB beyond its imports."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_measured, (function, arguments))


def table(title: str, header: str, rows: Iterable[Iterable[Any]]) -> None:
    print(f"\n{title}\n\n| {header} |\n|{'---|' * (header.count('|') + 1)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
