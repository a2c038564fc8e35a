"""What a researcher asks of a solve, on every backend."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import distance, normal, small_problem

from cvxpsd import TGV, TV, Constraint, Custom, Problem, diff
from cvxpsd.problem import BACKENDS
from reference import model, notation

Y, A = small_problem()
every_backend = pytest.mark.parametrize("backend", BACKENDS)


@every_backend
@pytest.mark.parametrize("scale", [1, 1e4])
@pytest.mark.parametrize(
    ("penalty", "alpha", "degree"),
    [(TGV(2), 15, 1), (Custom(lambda s: cp.sum_squares(diff(s))), 5, 2), (Custom(cp.max), 3, 1)],
    ids=["declared", "a piece", "cones"],
)
def test_a_multiplier_turns_a_bound_into_its_cost(penalty, alpha, degree, scale, backend):
    terms = [TV() <= 1e4 * scale, 0.1 * scale * TV(), penalty <= alpha * scale**degree]
    bounded = Problem(scale * Y, A, 0.8 * scale, terms).solve(backend, tol=1e-5)
    slack, weight = bounded.multipliers
    costed = Problem(Y, A, 0.8, [0.1 * TV(), weight * scale ** (degree - 2) * penalty])
    assert distance(costed.solve("scs").sigma, bounded.sigma / scale) < 1e-3
    assert slack < 1e-6 * scale


@every_backend
def test_each_source_has_a_multiplier_for_its_own_bound(backend):
    bounded = Problem(Y, A, 0.8, TV() <= [2, np.inf, 3, 1e3]).solve(backend, tol=1e-5)
    (weights,) = bounded.multipliers
    costed = Problem(Y, A, 0.8, TV(weights=weights[:, None])).solve("clarabel")
    assert distance(costed.sigma, bounded.sigma) < 1e-3
    assert weights[1::2].max() < 1e-6


@every_backend
@pytest.mark.parametrize("scale", [1, 1e5])
def test_ones_own_variables_have_their_values(backend, scale):
    level, top = cp.Variable((4, 1)), cp.Variable(nonneg=True)
    terms = [
        Custom(lambda s: cp.sum_squares(s - level)),
        scale * Custom(lambda s: cp.maximum(top, scale / 10)),
        Constraint(lambda s: s <= top),
    ]
    problem = Problem(scale * Y, A, 0.8 * scale, terms)
    found = problem.solve(backend, tol=1e-6)
    np.testing.assert_allclose(level.value[:, 0], found.sigma.mean(axis=1), rtol=1e-3)
    assert top.value == pytest.approx(found.sigma.max(), rel=1e-3)
    if scale == 1:  # the objective must charge for `top`, though its own term does not see σ
        assert found.objective == pytest.approx(
            problem.to_cvxpy().problem.solve("CLARABEL"), rel=1e-5
        )


@every_backend
@pytest.mark.parametrize("window", ["boxcar", "hamming"])
@pytest.mark.parametrize(
    "holes",
    [np.s_[..., [3, 9]], np.s_[:, 2], np.s_[0, [0, 1, 4], [2, 2, 7]]],
    ids=["pulses", "an element", "scattered"],
)
def test_masked_samples_are_left_out(holes, window, backend):
    y = np.ma.array(Y[:1], copy=True)
    y[holes] = np.nan
    y[holes] = np.ma.masked
    flat, blocks = notation.general(Y[:1], A)
    known = notation.general(~y.mask, A)[0][0].real > 0
    taper = np.hamming(12) if window == "hamming" else np.ones(12)
    value, sigma = model.solve(flat[:, known], blocks[:, known], taper, 0.8, 10, 2)
    general = np.ma.array(flat, mask=~known[None]), blocks
    for given in (y, A), general:
        found = Problem(*given, 0.8, TV(2) <= 10, window).solve(backend, tol=1e-6)
        assert distance(found.sigma, sigma) < 1e-3
        assert found.objective == pytest.approx(value, rel=1e-5)


def test_a_start_from_an_array_saves_iterations():
    problem = Problem(Y, A, 0.8, 0.01 * TV())
    exact = problem.solve("clarabel").sigma
    warm = problem.solve(start=exact)
    assert warm.iterations < problem.solve().iterations
    for found in warm, problem.solve(start=0 * exact), problem.solve(start=1e3 * exact[::-1]):
        assert distance(found.sigma, exact) < 1e-3


@pytest.mark.parametrize("window", ["boxcar", "hann"])
@pytest.mark.parametrize("masked", [0, 0.1])
@pytest.mark.parametrize("penalty", [TV(2), TGV(2), Custom(cp.max)], ids=repr)
def test_evaluate_gives_the_objective_and_the_distance_from_the_optimum(penalty, masked, window):
    y = np.ma.array(Y, mask=np.random.default_rng(0).random(Y.shape) < masked)
    problem = Problem(y, A, 0.8, 0.3 * penalty, window)
    best = problem.solve("clarabel")
    other = (best.sigma + normal(5, 4, 12).real).clip(0)
    whole = problem.to_cvxpy()
    fixed = cp.Problem(whole.problem.objective, [*whole.problem.constraints, whole.sigma == other])
    value, found = fixed.solve("CLARABEL"), problem.evaluate(other)
    assert found.objective == pytest.approx(value, rel=1e-5)
    assert found.objective - found.gap <= best.objective * (1 + 1e-8)
    assert found.gap == pytest.approx(value - best.objective, rel=0.01)
    assert problem.evaluate(best.sigma, best.u).gap < 1e-4 * best.objective


def test_violation_is_the_largest_relative_excess():
    sigma = Problem(Y, A, 0.8).solve().sigma
    rough, each = TV().value(sigma), abs(diff(sigma)).sum(axis=1)

    def violation(*terms):
        return Problem(Y, A, 0.8, terms).evaluate(sigma).violation

    assert (
        violation(TV() <= 2 * rough, 5 * TV(), TV() <= np.inf, Constraint(lambda s: s <= 99)) == 0
    )
    assert violation(TV() <= rough / 1.5, TV() <= rough / 1.2) == pytest.approx(0.5)
    assert violation(TV() <= each / [1, 3, 2, 1]) == pytest.approx(2)
    assert violation(Constraint(lambda s: s <= 0.75 * sigma.max())) == pytest.approx(0.25)
    top = cp.Variable()
    hidden = Constraint(lambda s: [s <= top, top <= 0.75 * sigma.max()])
    assert violation(hidden) == pytest.approx(0.25, rel=1e-5)
