"""A solve that says "optimal" is within its tolerance, whatever the penalty."""

import numpy as np
import pytest
from helpers import distance, small_problem
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from cvxpsd import TV, ConvergenceWarning, Norm, Problem, Stencil
from cvxpsd.backends.admm.step_sizes import StepSizes
from reference.random_problems import Declared, random_problem


@pytest.mark.filterwarnings("ignore::cvxpsd.ConvergenceWarning")
@settings(max_examples=24)
@given(st.integers(1000, 10**6))
def test_on_random_stencils_structures_and_scales(seed):
    plain, scaled, scale = random_problem(seed)
    exact = plain.solve("clarabel", tol=1e-6)
    assume(exact.status == "optimal" and exact.sigma.max() > 1e-3)
    found = scaled.solve()
    assert found.status == "optimal"
    assert distance(found.sigma / scale, exact.sigma) < 1e-3


@pytest.mark.parametrize("lag", [8, 32, 40, 63])
def test_a_long_lag_is_not_taken_for_a_high_order(lag):
    comb = Declared(Norm((Stencil((-1, *[0] * (lag - 1), 1)),)))
    problem = Problem(*small_problem(trials=1, pulses=64), 0.8, 0.3 * comb)
    assert distance(problem.solve().sigma, problem.solve("clarabel").sigma) < 1e-3


@pytest.mark.parametrize("beta", [1e-9, 1e9])
def test_step_sizes_that_stall_the_solve_do_not_make_it_optimal(beta, monkeypatch):
    monkeypatch.setattr(StepSizes, "within_range", lambda _, given: np.full_like(given, beta))
    monkeypatch.setattr(StepSizes, "rho_by_entry", lambda _, rho, *others: rho.copy())
    problem = Problem(*small_problem(), 0.8, 0.3 * TV(axis="source"))
    with pytest.warns(ConvergenceWarning):
        stalled = problem.solve(max_iter=400)
    assert distance(stalled.sigma, problem.solve("clarabel").sigma) > 0.01
