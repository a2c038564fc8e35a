"""The cost of each part of the model beyond the penalty, and how that grows with the gates."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from unittest import mock

import cvxpy as cp
import numba
import numpy as np

import cvxpsd
from cvxpsd import TV, Custom, Huber, Problem
from reference.bench.tools import alone, side_by_side, table, timed
from reference.comparison import RADAR

_NOISE = 2.5
_LAM = 0.02
_ALPHA = 60.0  # for each source
_PULSES = 32
_SMALL = replace(RADAR, elements=16, angles="-15:30:12")


def _l1(x: cp.Expression) -> cp.Expression:
    return cp.sum(cp.abs(x))


def _storms(radar: cvxpsd.Radar, count: int) -> np.ndarray:
    return np.array([cvxpsd.simulate(radar, _PULSES, seed=seed).iq for seed in range(count)])


def _kinds(radar: cvxpsd.Radar) -> dict[str, Callable[[], Problem]]:
    rng = np.random.default_rng(0)
    many = _storms(radar, 8)
    y = many[0]
    spiky = y + 3000 * (rng.random(y.shape) < 0.01)
    holed = np.ma.array(y, mask=rng.random(y.shape) < 0.1)
    jitter = np.arange(_PULSES) + rng.uniform(-0.3, 0.3, _PULSES)
    alpha = _ALPHA * radar.shape[1]
    paper = TV(2) <= alpha
    each = TV(2) <= np.full(len(many), alpha)

    def stated(samples: np.ndarray, terms: object, **options: object) -> Callable[[], Problem]:
        return lambda: Problem(samples, radar.steering, _LAM, terms, **options)

    return {
        "The paper's": stated(y, paper),
        "Huber's loss, 1% outliers": stated(spiky, paper, loss=Huber(4)),
        "An ℓ1 loss, the same": stated(spiky, paper, loss=Custom(_l1)),
        "A bound on the residual": stated(y, paper, loss=Custom(cp.sum_squares) <= _NOISE * y.size),
        "‖u‖₁": stated(y, [paper, 0.005 * Custom(_l1, of="u")]),
        "10% scattered holes": stated(holed, paper),
        "Jittered times": stated(y, paper, times=jitter),
        "Twice the bins": stated(y, TV(2) <= alpha / 2, bins=2 * _PULSES),
        "8 separate gates": stated(many, each, gates=True),
        "8 coupled gates": stated(many, [each, 0.003 * TV(axis="gate")], gates=True),
    }


def _rows() -> Iterator[list]:
    full = _kinds(RADAR)
    paper = full["The paper's"]
    for (name, make), make_small in zip(full.items(), _kinds(_SMALL).values(), strict=True):
        own, unit = side_by_side(lambda make=make: make().solve(), lambda: paper().solve())
        row = [name, f"{own / unit:.1f} ({make().solve().iterations})"]
        small, seconds = timed(lambda make=make_small: make().solve(), 2)
        for backend in "clarabel", "scs":
            with warnings.catch_warnings(action="ignore"):
                limit = 5000 if backend == "scs" else None
                peer, longer = timed(lambda: make_small().solve(backend, max_iter=limit))  # noqa: B023
            row.append(f"{longer / seconds:.0f}" + ("" if peer.status == "optimal" else ", short"))
            if backend == "clarabel":
                apart = np.linalg.norm(small.sigma - peer.sigma) / np.linalg.norm(peer.sigma)
        yield [*row, f"{apart:.0e}"]


def _seconds_for_gates(count: int, coupled: bool, threads: int) -> float:
    numba.config.NUMBA_NUM_THREADS = threads
    y = _storms(RADAR, count)
    terms = [TV(2) <= np.full(count, _ALPHA * RADAR.shape[1])]
    if coupled:
        terms.append(0.003 * TV(axis="gate"))
    problem = Problem(y, RADAR.steering, _LAM, terms, gates=True)
    problem.solve(max_iter=30, warn=False)  # which loads the kernels
    return timed(problem.solve, 2)[1]


def _gate_rows() -> Iterator[list]:
    cases = {
        "Separate, one thread": (False, 1),
        "Separate, two threads": (False, 2),
        "Coupled": (True, 1),
    }
    for name, arguments in cases.items():
        runs = [alone(_seconds_for_gates, count, *arguments) for count in (10, 100)]
        yield [name, *(f"{seconds:.2f} s, {memory:.0f} MB" for seconds, memory in runs)]


@mock.patch.object(numba.config, "NUMBA_NUM_THREADS", 1)
def main() -> None:
    header = "Model | Time | Clarabel | SCS | Distance from Clarabel"
    table(
        "Time over the paper's model; and of the peers over the ADMM's, when small", header, _rows()
    )
    table("Many gates", "Gates | 10 | 100", _gate_rows())
