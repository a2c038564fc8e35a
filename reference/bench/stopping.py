"""How far from Clarabel's answer the ADMM stops, on random stencils, structures and scales."""

import warnings

import numpy as np

from reference.bench.solver import distance
from reference.random_problems import random_problem

SEEDS = range(2000, 2400)  # none of which was used to fit the stop


def main() -> None:
    errors, short = [], 0
    for seed in SEEDS:
        plain, scaled, scale = random_problem(seed)
        with warnings.catch_warnings(action="ignore"):
            exact, found = plain.solve("clarabel", tol=1e-6), scaled.solve(max_iter=10_000)
        if exact.status == "optimal" and exact.sigma.max() > 1e-3:
            short += found.status != "optimal"
            errors += [distance(found.sigma / scale, exact.sigma)] * (found.status == "optimal")
    print(
        f"\nOf {len(errors) + short} random problems at tol = 1e-3, {short} ended short and"
        f" {np.sum(np.greater(errors, 1e-3))} ended above tol. The median error in σ was"
        f" {np.median(errors):.1e}, and the worst {max(errors):.1e}."
    )
