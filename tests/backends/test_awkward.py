"""Problems as a loop arrives at them, and CVXPY as its users write it."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms import indicator, suppfunc
from cvxpy.transforms.partial_optimize import partial_optimize
from helpers import distance, normal, small_problem

from cvxpsd import TV, Constraint, Custom, Problem, diff
from reference.awkward_problems import PAIRS, twins

Y, A = small_problem(trials=1)


@pytest.mark.parametrize("seed", range(PAIRS))
def test_an_awkward_statement_has_the_plain_ones_solution(seed):
    name, awkward, plain, start = twins(seed)
    exact = plain.solve("clarabel", tol=1e-7)
    solution = awkward.solve(start=start, max_iter=10_000)
    assert distance(solution.sigma, exact.sigma) < 2e-3, name
    assert solution.objective == pytest.approx(exact.objective, rel=3e-3), name
    assert solution.objective - solution.gap <= exact.objective * (1 + 1e-6), name


@pytest.mark.parametrize("decibels", [50, 90])
def test_a_weak_source_is_right_at_its_own_scale(decibels):
    """With orthogonal columns and no smoothness, each bin is soft thresholding."""
    u = np.array([[10 ** (decibels / 20)], [1], [1]]) * normal(0, 3, 16)
    mixing = np.linalg.qr(normal(1, 5, 3)).Q
    y = mixing @ np.fft.ifft(np.fft.ifftshift(u, axes=1), norm="ortho")
    exact = np.maximum(abs(u) - 0.3, 0)
    sigma = Problem(y, mixing, 0.3).solve().sigma
    assert max(map(distance, sigma, exact)) < 0.03


@pytest.mark.parametrize("backend", ["admm", "clarabel"])
@pytest.mark.parametrize("gain", [1e-4, 1e-10, 0])
def test_faint_data_leave_sigma_at_its_floor(gain, backend):
    floor = 1 + np.arange(48.0).reshape(4, 12)
    solution = Problem(gain * Y, A, 0.8, Constraint(lambda s: s >= floor)).solve(backend)
    assert distance(solution.sigma, floor) < 1e-3


@pytest.mark.parametrize("weight", [1e2, 1e4, 1e6])
def test_a_heavy_cost_holds_sigma_far_below_u(weight):
    u = 20 * normal(0, 16)
    y = np.fft.ifft(np.fft.ifftshift(u), norm="ortho")
    solution = Problem(y, lam=1e-5, smoothness=1e-5 * weight * Custom(cp.sum)).solve(max_iter=5000)
    assert distance(solution.sigma, abs(u) / np.sqrt(1 + 2 * weight) - 1e-5) < 1e-3


def used_parameter():
    parameter = cp.Parameter(value=2.0)
    cp.Problem(cp.Minimize(cp.abs(cp.Variable() - parameter))).solve()
    return parameter


def moreau_envelope(s):
    nearby = cp.Variable(s.shape)
    inner = cp.Minimize(cp.sum_squares(diff(s) - nearby) + cp.sum(cp.abs(nearby)))
    return partial_optimize(cp.Problem(inner), opt_vars=[nearby])


def support_of_a_box(s):
    x = cp.Variable(s.size)
    return suppfunc(x, [cp.abs(x) <= 0.3])(cp.vec(diff(s), order="C"))


IDIOMS = {
    "indicator": (lambda s: indicator([s <= used_parameter()]), Constraint(lambda s: s <= 2)),
    "partial_optimize": (moreau_envelope, Custom(lambda s: cp.sum(cp.huber(diff(s), 0.5)))),
    "suppfunc": (support_of_a_box, 0.3 * TV()),
    "a used Parameter": (lambda s: cp.max(s - used_parameter()) + 2, Custom(cp.max)),
}


@pytest.mark.parametrize("backend", ["admm", "clarabel"])
@pytest.mark.parametrize("name", IDIOMS)
def test_cvxpys_transforms_equal_their_closed_forms(name, backend):
    written, closed_form = IDIOMS[name]
    solution = Problem(Y, A, 0.8, Custom(written)).solve(backend)
    exact = Problem(Y, A, 0.8, closed_form).solve("clarabel")
    assert distance(solution.sigma, exact.sigma) < 1e-3
    assert solution.objective == pytest.approx(exact.objective, rel=1e-3)


def test_a_bound_may_be_negative():
    burg = Custom(lambda s: -cp.sum(cp.log(s)))
    sigma = Problem(Y, A, 0.8, burg <= -80).solve().sigma
    assert np.log(sigma).sum() == pytest.approx(80, rel=1e-3)


def test_printing_a_solution_solves_nothing(monkeypatch):
    own = Custom(lambda s: cp.sum(cp.abs(s - cp.Variable())))
    solution = Problem(Y, A, 0.8, own).solve()
    monkeypatch.delattr(cp.Problem, "solve")
    monkeypatch.delattr(cp.Problem, "get_problem_data")
    assert "optimal" in repr(solution)


def test_the_variables_of_to_cvxpy_are_refused_in_another_problem():
    u_real = Problem(Y, A, 0.8).to_cvxpy().u_real
    with pytest.raises(ValueError, match="to_cvxpy"):
        Problem(Y, A, 0.8, Constraint(lambda _: u_real <= 1)).solve()
