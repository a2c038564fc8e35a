"""The ADMM beside Algorithm 1, Clarabel and SCS, on simulated storms with Table 2's parameters."""

import warnings
from collections.abc import Iterator
from functools import cache, partial
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

import cvxpsd
from cvxpsd import TV, Problem
from reference import algorithm1, published
from reference.bench.tools import alone, table, timed
from reference.comparison import RADAR, storm
from reference.published import SETTINGS, Setting

SMALL, LARGE = SETTINGS[0], SETTINGS[2]


def arguments(setting: Setting) -> tuple[NDArray, NDArray, float, float]:
    y = np.array(np.split(storm(setting, 0)[0], setting.trials, axis=1))
    return y, RADAR.steering, *published.parameters(setting)["convex"].values()


def problem(setting: Setting, smoothness: Any = None, lam: float | None = None) -> Problem:
    y, steering, usual, alpha = arguments(setting)
    return Problem(y, steering, lam or usual, smoothness or TV(2) <= alpha, setting.window)


@cache
def exact(setting: Setting) -> NDArray:
    return problem(setting).solve(tol=1e-6).sigma


def distance(sigma: NDArray, true: NDArray) -> float:
    return float(np.linalg.norm(sigma - true) / np.linalg.norm(true))


def _iterates(setting: Setting, gamma: float) -> Iterator[tuple[NDArray, NDArray]]:
    y, steering, lam, alpha = arguments(setting)
    w = np.hamming(setting.pulses) if setting.window == "hamming" else np.ones(setting.pulses)
    return algorithm1.iterate(y, steering, w, lam, alpha, 2, gamma)


@cache
def best_step(setting: Setting) -> tuple[float, int]:
    """Algorithm 1's best γ, to a factor of 1.5, and the iterations that it then needs for 1e-3."""
    gamma, least = 6e4 / setting.pulses**1.1, 6000

    def needed(gamma: float) -> int:
        errors = (distance(s, exact(setting)) for _, s in islice(_iterates(setting, gamma), least))
        return next((i for i, error in enumerate(errors, 1) if error <= 1e-3), least)

    least = needed(gamma)
    for factor in (1.5, 1 / 1.5):
        while (count := needed(gamma * factor)) < least:
            gamma, least = gamma * factor, count
    return gamma, least


def run_algorithm1(setting: Setting, gamma: float, iterations: int) -> tuple[NDArray, int, float]:
    found, seconds = timed(lambda: next(islice(_iterates(setting, gamma), iterations - 1, None)), 2)
    return found[1], iterations, seconds


def _run_backend(setting: Setting, backend: str) -> tuple[NDArray, int, float]:
    if backend != "admm":
        import cvxpy  # noqa: F401  (not part of the time)
    found, seconds = timed(lambda: problem(setting).solve(backend), 5 if backend == "admm" else 1)
    return found.sigma, found.iterations, seconds


def _backend_rows(full: bool) -> Iterator[list]:
    for setting in (SETTINGS[0], SETTINGS[1], SETTINGS[2], SETTINGS[7]):
        gamma, iterations = best_step(setting)
        problem(setting).solve()  # so that no measured process has to compile
        runs = {f"Algorithm 1, γ = {gamma:.0f}": (run_algorithm1, setting, gamma, iterations)}
        conic = setting == SMALL or (full and setting == LARGE)
        runs |= {
            b: (_run_backend, setting, b) for b in ("admm", "clarabel", "scs")[: 3 if conic else 1]
        }
        peer = None
        for name, run in runs.items():
            (sigma, iterations, seconds), megabytes = alone(*run)
            peer, error = peer or seconds, distance(sigma, exact(setting))
            yield [
                setting,
                name,
                iterations,
                f"{seconds:.3f}",
                f"{peer / seconds:.3g}",
                f"{error:.1e}",
                f"{megabytes:.0f}",
            ]


def _iteration_cost(pulses: int) -> float:
    y, steering = cvxpsd.simulate(RADAR, pulses)[0], RADAR.steering
    with warnings.catch_warnings(action="ignore", category=cvxpsd.ConvergenceWarning):
        solve = partial(Problem(y, steering, 0.05, TV(2) <= 2200).solve, tol=1e-9, max_iter=29)
        first, *_, last = min((solve().history for _ in range(5)), key=lambda h: h[-1].seconds)
    return (last.seconds - first.seconds) / (last.iteration - first.iteration)


def _long_series() -> tuple[int, float]:
    y = cvxpsd.simulate(cvxpsd.Radar(wavelength=0.0318, prt=4e-4), 65_536)[0]
    found, seconds = timed(Problem(y, None, 0.05, TV() <= 300).solve)
    return found.iterations, seconds


def backends(full: bool) -> None:
    header = (
        "Setting | Solver | Iterations | Seconds | Speed over Algorithm 1 | Error in σ | Peak MB"
    )
    table("Solvers, on one thread", header, _backend_rows(full))
    for pulses in (32, 128):
        short, long = _iteration_cost(pulses), _iteration_cost(10 * pulses)
        print(
            f"\nFrom L = {pulses} to {10 * pulses}, an iteration costs {long / short:.1f}× as much."
        )
    (iterations, seconds), megabytes = alone(_long_series)
    print(f"\n65,536 samples: {iterations} iterations, {seconds:.1f} s, {megabytes:.0f} MB.")


def _path_row(setting: Setting, name: str, count: int) -> list:
    _, _, lam, alpha = arguments(setting)
    values = np.geomspace(0.5, 2, count) * (alpha if name == "alpha" else lam)
    each = [(TV(2) <= v, None) if name == "alpha" else (None, v) for v in values]
    _, cold = timed(lambda: [problem(setting, *given).solve() for given in each], 3)
    _, warm = timed(lambda: problem(setting).path(**{name: values}), 3)
    return [setting, name, count, f"{cold:.2f}", f"{warm:.2f}", f"{cold / warm:.1f}"]


def paths() -> None:
    rows = (
        _path_row(s, name, n) for s in (SMALL, LARGE) for name in ("alpha", "lam") for n in (10, 25)
    )
    table(
        "Paths from half of the usual value to twice it",
        "Setting | Along | Points | Cold, s | Path, s | Speed",
        rows,
    )
