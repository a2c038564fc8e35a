"""How far from Clarabel's answer the ADMM stops, on random problems and on awkward ones."""

import warnings

import numpy as np

from cvxpsd import Solution
from reference.awkward_problems import twins
from reference.bench.solver import distance
from reference.random_problems import random_problem

SEEDS = range(2000, 2400)  # none of which was used to fit the stop


_MAX_ITER = 10_000


def main() -> None:
    with warnings.catch_warnings(action="ignore"):
        _report("random", [_random(seed) for seed in SEEDS])
        _report("awkward", [_awkward(seed) for seed in SEEDS])


def _random(seed: int) -> tuple[Solution, Solution, float]:
    plain, scaled, scale = random_problem(seed)
    return plain.solve("clarabel", tol=1e-6), scaled.solve(max_iter=_MAX_ITER), scale


def _awkward(seed: int) -> tuple[Solution, Solution, float]:
    _, awkward, plain, start = twins(seed)
    return plain.solve("clarabel", tol=1e-7), awkward.solve(start=start, max_iter=_MAX_ITER), 1.0


def _report(kind: str, runs: list[tuple[Solution, Solution, float]]) -> None:
    """Each run has Clarabel's solution, the ADMM's, and the factor between them."""
    runs = [run for run in runs if run[0].status == "optimal" and run[0].sigma.max() > 1e-3]
    errors = [
        distance(own.sigma / scale, exact.sigma)
        for exact, own, scale in runs
        if own.status == "optimal"
    ]
    print(
        f"\nOf {len(runs)} {kind} problems at tol = 1e-3, {len(runs) - len(errors)} ended short and"
        f" {np.sum(np.greater(errors, 1e-3))} ended above tol. The median error in σ was"
        f" {np.median(errors):.1e}, and the worst {max(errors):.1e}."
    )
