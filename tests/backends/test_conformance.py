"""Every backend, and both of the paper's files, must find the same solution."""

import inspect
from itertools import islice

import cvxpy as cp
import numpy as np
import pytest
from helpers import distance, normal, small_problem

from cvxpsd import TGV, TV, Custom, Problem
from cvxpsd.model import penalties
from cvxpsd.problem import BACKENDS
from reference import algorithm1, model, notation

LAM = 0.8
WINDOWS = {"boxcar": np.ones, "hamming": np.hamming, "hann": lambda n: np.hanning(n + 2)[1:-1]}


def setting(kind, trials, pulses):
    """The problem as the product takes it, then in the paper's general form."""
    if kind == "general":
        y, a = 3 * normal(0, trials, 11), normal(1, 2, 11, pulses) / 2
        return (y, a), (y, a)
    if kind == "none":
        y = 2 * normal(2, trials, pulses).cumsum(axis=-1)
        return (y, None), notation.general(y[:, None], np.ones((1, 1)))
    a = normal(3, 4, 3) if kind == "array" else np.exp(1j * np.outer(range(4), [-1, 0.2, 1.5]))
    y = a @ normal(4, trials, 3, pulses).cumsum(axis=-1) + normal(5, trials, 4, pulses) / 2
    return (y, a), notation.general(y, a)


@pytest.mark.parametrize("pulses", [7, 8])
@pytest.mark.parametrize("trials", [1, 2])
@pytest.mark.parametrize("order", [None, 1, 2, 3])
@pytest.mark.parametrize("window", WINDOWS)
@pytest.mark.parametrize("kind", ["none", "array", "symmetric", "general"])
def test_the_papers_model(kind, window, order, trials, pulses):
    given, general = setting(kind, trials, pulses)
    w, alpha = WINDOWS[window](pulses), order and 1.5 * order
    value, sigma = model.solve(*general, w, LAM, alpha, order or 1)

    steps = algorithm1.iterate(
        *(general if kind == "none" else given), w, LAM, alpha, order or 1, 1.0
    )
    last = np.inf
    for _ in range(300):
        u, found = next(islice(steps, 200, None))
        if np.linalg.norm(found - last) < 1e-9 * np.linalg.norm(found):
            break
        last = found
    assert notation.objective(*general, w, LAM, u, found) == pytest.approx(value, rel=1e-6)
    assert distance(found, sigma) < 1e-3

    problem = Problem(*given, lam=LAM, smoothness=order and TV(order) <= alpha, window=window)
    for backend in BACKENDS:
        solution = problem.solve(backend, tol=1e-7)
        assert solution.objective == pytest.approx(value, rel=1e-6), backend
        assert distance(solution.sigma, sigma) < 1e-3, backend
        stated = notation.objective(*general, w, LAM, solution.u, solution.sigma)
        assert solution.objective == pytest.approx(stated, rel=1e-9), backend


def agree(smoothness):
    problem = Problem(*small_problem(), lam=LAM, smoothness=smoothness)
    plain = problem.to_cvxpy()
    value = plain.problem.solve("CLARABEL")
    assert distance(Problem(*small_problem(), lam=LAM).solve().sigma, plain.sigma.value) > 0.01
    for backend in BACKENDS:
        solution = problem.solve(backend, tol=1e-7)
        assert solution.objective == pytest.approx(value, rel=1e-6), backend
        assert distance(solution.sigma, plain.sigma.value) < 1e-3, backend


def test_every_penalty_has_an_example():
    classes = {c for _, c in inspect.getmembers(penalties, inspect.isclass)}
    declared = {c for c in classes if c.__module__ == penalties.__name__} - {Custom}
    assert declared == {type(example) for example in penalties.EXAMPLES}


@pytest.mark.parametrize("penalty", penalties.EXAMPLES, ids=repr)
def test_each_penalty_as_cost_and_bound(penalty):
    agree(0.3 * penalty)
    agree(penalty <= 10)


def with_auxiliary(s):
    w = cp.Variable(s.shape)
    return cp.sum(cp.abs(s - w)) + cp.sum_squares(cp.diff(w, axis=1))


WEIGHTS = np.random.default_rng(0).uniform(0, 2, (4, 12)).round()


@pytest.mark.parametrize(
    "smoothness",
    [
        TV(weights=WEIGHTS) <= 10,
        0.5 * TV(weights=WEIGHTS[1:, :1] + 1, axis="source"),
        TV() + 2 * TV(order=2) <= 30,
        TGV() + TGV(3) + TV(axis="source") <= 60,
        [TV(2) <= 15, TV(axis="source") <= 20, 0.1 * TGV()],
        0.3 * Custom(with_auxiliary),
        Custom(with_auxiliary) <= 10,
        Custom(lambda s: cp.sum(cp.norm(cp.diff(s, axis=1), 2, axis=0))) <= 8,
        0.4 * Custom(lambda s: cp.sum(cp.huber(cp.diff(s, 2, axis=1), 0.5))),
        [Custom(cp.max) <= 4, 0.1 * TGV()],
        TV() + Custom(lambda s: cp.sum_squares(s - 2) / 10) <= 20,
    ],
    ids=repr,
)
def test_combinations(smoothness):
    agree(smoothness)
