"""Separate gates, which the ADMM solves in batches on threads."""

import numba
import numpy as np
import pytest
from helpers import distance, normal

from cvxpsd import TGV, TV, ConvergenceWarning, Problem
from cvxpsd.backends.admm import batches, tuning

G, J, M, N, L = 5, 2, 4, 3, 8
A = normal(0, M, N)
Y = A @ normal(1, G, J, N, L).cumsum(axis=-1) + normal(2, G, J, M, L) / 2
Y[3] = 0
RNG = np.random.default_rng(0)
LAMS = RNG.uniform(0.3, 1, (G, 1, L))
SEPARATE = [
    TV(2) <= np.linspace(5, 20, G),
    TV() <= RNG.uniform(2, 5, (G, N)),
    0.1 * TV(axis="source", weights=RNG.random((G, 1, 1))) + 0.2 * TGV(),
]


@pytest.fixture(autouse=True)
def two_gates_to_a_batch(monkeypatch):
    monkeypatch.setattr(tuning, "BATCH_BINS", 2 * N * L)


@pytest.mark.parametrize("masked", [0, 0.1])
def test_batches_give_clarabels_answer_to_the_whole(masked):
    y = np.ma.array(Y, mask=np.random.default_rng(1).random(Y.shape) < masked)
    problem = Problem(y, A, LAMS, SEPARATE, gates=True)
    solution = problem.solve(tol=1e-6)
    exact = problem.solve("clarabel", tol=1e-8)
    assert len(solution._origin.batches) == 3
    assert distance(solution.sigma, exact.sigma) < 1e-4
    assert distance(solution.u, exact.u) < 1e-4
    assert solution.gap < 1e-5 * exact.objective
    assert solution.objective - solution.gap <= exact.objective * (1 + 1e-7)
    for own, expected in zip(solution.multipliers, exact.multipliers, strict=True):
        np.testing.assert_allclose(own, expected, atol=1e-3)


@pytest.mark.parametrize("coupling", [TV(2) <= 30, 0.5 * TV(axis="gate")], ids=repr)
def test_coupled_gates_stay_together(coupling):
    problem = Problem(Y, A, 0.7, coupling, gates=True)
    assert distance(problem.solve().sigma, problem.solve("clarabel").sigma) < 1e-3


def test_the_answer_does_not_depend_on_the_threads(monkeypatch):
    answers = []
    for threads in 1, 3:
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
        answers.append(Problem(Y, A, 0.7, SEPARATE, gates=True).solve().sigma)
    np.testing.assert_array_equal(*answers)


def test_each_batch_starts_from_its_own_part():
    problem = Problem(Y, A, 0.7, SEPARATE[0], gates=True)
    cold = problem.solve(tol=1e-5)
    assert problem.solve(tol=1e-5, start=cold).iterations < cold.iterations / 2
    early = [problem.solve(max_iter=1, start=start, warn=False) for start in (cold.sigma, None)]
    assert distance(early[0].sigma, cold.sigma) < distance(early[1].sigma, cold.sigma) / 2


def test_one_batch_that_ends_short_is_reported():
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        Problem(Y, A, 0.7, SEPARATE, gates=True).solve(max_iter=10)


def test_ctrl_c_stops_every_batch(monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(batches, "wait", interrupt)
    with pytest.warns(ConvergenceWarning, match="interrupted"):
        solution = Problem(Y, A, 0.7, SEPARATE, gates=True).solve(tol=1e-300)
    assert solution.sigma.shape == (G, N, L)
