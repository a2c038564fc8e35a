"""What each kind of penalty costs on the ADMM at full size, and beside Clarabel and SCS."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

import cvxpsd
from cvxpsd import TGV, TV, Constraint, Custom, Problem, diff
from reference.bench.solver import LARGE, SMALL, arguments, distance, problem
from reference.bench.tools import table, timed

# The conic solvers take up to minutes at full size, so they meet the ADMM on a quarter of it.
QUARTER = cvxpsd.Radar(wavelength=0.0318, prt=4e-4, elements=32, spacing=0.0165, angles="-15:30:28")


def declared(alpha: float, shape: tuple[int, int]) -> dict[str, Any]:
    """Penalties by name, for a problem in which the paper would bound TV(2) by `alpha`."""
    paper, weights = TV(2) <= alpha, np.random.default_rng(0).uniform(0.5, 2, shape)
    return {
        "TV, order 2": paper,
        "The same, written in CVXPY": Custom(lambda s: cp.norm1(diff(s, 2))) <= alpha,
        "Weighted TV": TV(2, weights) <= alpha,
        "TGV": TGV(2) <= alpha,
        "Huber": 0.01 * Custom(lambda s: cp.sum(cp.huber(diff(s, 2), 2))),
        "Isotropic TV": 0.02 * TV(axis="both"),
        "Shared edges": 0.1 * Custom(lambda s: cp.sum(cp.norm(diff(s), 2, axis=0))),
        "With a mask and a ceiling": [paper, Constraint(lambda s: [s[:, :3] == 0, s <= 60])],
        "With TV across sources": [paper, 0.002 * TV(axis="source")],
        "With TGV across sources": [paper, 0.01 * TGV(2, axis="source")],
    }


def _solved(make: Callable[[], Problem], repeats: int, backend: str = "admm") -> tuple[Any, float]:
    with warnings.catch_warnings(action="ignore"):
        return timed(lambda: make().solve(backend), repeats)


def _full_size_rows() -> Iterator[list]:
    cells: dict[str, list[str]] = {}
    for setting in (SMALL, LARGE):
        plain, shape = None, (arguments(setting)[1].shape[1], setting.pulses)
        for name, terms in declared(arguments(setting)[3], shape).items():
            found, seconds = _solved(partial(problem, setting, terms), 4)
            error = distance(found.sigma, problem(setting, terms).solve(tol=1e-5).sigma)
            plain = plain or seconds
            cost = f"{seconds / plain:.1f} ({found.iterations})"
            cells.setdefault(name, []).extend([cost, f"{error:.1e}"])
    return ([name, *row] for name, row in cells.items())


def _peer_rows() -> Iterator[list]:
    y, lam = cvxpsd.simulate(QUARTER)[0], arguments(SMALL)[2]
    for name, terms in declared(arguments(SMALL)[3] / 4, (QUARTER.shape[1], y.shape[1])).items():
        make = partial(Problem, y, QUARTER.steering, lam, terms)
        ours, seconds = _solved(make, 4)
        peers = [_solved(make, 1, backend) for backend in ("clarabel", "scs")]
        ratios = [
            f"{longer / seconds:.0f}" + f" ({found.status})" * (found.status != "optimal")
            for found, longer in peers
        ]
        yield [name, f"{seconds:.3f}", *ratios, f"{distance(ours.sigma, peers[0][0].sigma):.1e}"]


def main() -> None:
    table(
        "Time over the first row's (iterations); and the distance from a tighter solve",
        "Penalty | L = 32 | Error in σ | L = 128 | Error in σ",
        _full_size_rows(),
    )
    table(
        "On 32 elements and 28 elevations; the peers' times are over the ADMM's",
        "Penalty | ADMM, s | Clarabel | SCS | Distance from Clarabel",
        _peer_rows(),
    )
