"""Terms written in CVXPY, against CVXPY's own values and solutions."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import distance, small_problem

from cvxpsd import TGV, TV, Constraint, Custom, Problem, diff
from cvxpsd.backends.admm.compiler.prox_function import UNGROUPED
from cvxpsd.backends.admm.compiler.splitting import compile_model

Y, A = small_problem(pulses=32)
RNG = np.random.default_rng(0)
SIGMA, WEIGHTS = RNG.uniform(0, 3, (2, 4, 32))
STENCILS = {
    "abs": lambda s: cp.sum(cp.abs(diff(s, 2))),
    "weights inside and outside": lambda s: (
        WEIGHTS[:, 0] @ cp.norm1(cp.multiply(WEIGHTS, diff(s)), axis=1) / 2
    ),
    "not periodic": lambda s: cp.norm1(cp.diff(s, axis=1)),
    "transposed": lambda s: cp.sum(cp.abs(s.T[1:, ::2] - s.T[:-1, ::2])),
    "a dense matrix": lambda s: cp.norm1(s @ (np.roll(np.eye(32), 3, axis=0) - np.eye(32))),
    "cp.tv": cp.tv,
    "shared edges": lambda s: cp.sum(cp.norm(diff(s), 2, axis=0)),
    "one group": lambda s: cp.norm(diff(s) - 0.1, "fro"),
    "huber and a constant": lambda s: cp.sum(cp.huber(3 * diff(s), 0.7)) - 5,
    "squares": lambda s: cp.mean(cp.square(s - WEIGHTS)) + cp.quad_over_lin(diff(s), 4),
    "one-sided": lambda s: cp.sum(cp.pos(diff(s)) + 3 * cp.neg(s - 1)) + 0.1 * cp.sum(s),
    "an entry used twice": lambda s: cp.sum(cp.norm(diff(s), 2, axis=1)[[0, 0, 2]]),
}
OTHERS = {
    "a random matrix": lambda s: cp.norm1(s @ WEIGHTS.T),
    "a mirror": lambda s: cp.norm1(s - s[:, ::-1]),
    "a total": lambda s: cp.abs(cp.sum(s) - 100),
}


def compiled_value(form, sigma):
    """Σ f(K x + offset), from the definition of f."""
    function, v = form.function, form.image(form.as_x(sigma))
    alone = function.group == UNGROUPED
    z = np.clip(v / (function.smoothing + 1e-200), function.lower, function.upper)
    total = (z * (v - function.smoothing * z / 2))[alone].sum()
    for group in np.unique(function.group[~alone]):
        total += function.upper[function.group == group].max() * np.linalg.norm(
            v[function.group == group]
        )
    return total + form.constant


@pytest.mark.parametrize("name", STENCILS | OTHERS)
def test_an_expression_compiles_to_its_own_value(name):
    penalty = 0.3 * Custom((STENCILS | OTHERS)[name])
    form = compile_model(Problem(Y, A, 0.8, penalty)._model)
    assert form.cones is None
    assert form.period == (32 if name in STENCILS else 1)
    assert compiled_value(form, SIGMA) == pytest.approx(penalty.value(SIGMA), rel=1e-9)


@pytest.mark.parametrize("name", STENCILS | OTHERS)
def test_a_bound_on_it_has_clarabels_solution_and_multiplier(name):
    penalty = Custom((STENCILS | OTHERS)[name])
    problem = Problem(Y, A, 0.8, penalty <= 0.5 * penalty.value(Problem(Y, A, 0.8).solve().sigma))
    found, exact = problem.solve(tol=1e-5), problem.solve("clarabel", tol=1e-5)
    assert distance(found.sigma, exact.sigma) < 1e-4
    assert found.multipliers == pytest.approx(exact.multipliers, rel=1e-3)


def test_a_penalty_written_out_takes_the_same_steps_as_the_built_in_one():
    built_in, written = (
        Problem(Y, A, 0.8, 0.3 * each).solve()
        for each in (TV(), Custom(lambda s: cp.norm1(diff(s))))
    )
    assert written.iterations == built_in.iterations
    assert distance(written.sigma, built_in.sigma) < 1e-5


@pytest.mark.parametrize(
    ("smoothness", "words"),
    [
        (TGV() <= 9, ["‖Dw‖₁) ≤ 9: soft thresholding", "σ: a band matrix for each source"]),
        (TV(axis="both") + TGV(axis="source") + TV(3), ["group shrinkage, soft", "σ: an FFT"]),
        (
            Constraint(lambda s: [s[:, :3] == 0, s <= 4]),
            ["limits in the step of φ", "held at zero"],
        ),
        (Constraint(lambda s: cp.abs(diff(s)) <= 1), ["clipping", "σ: a band matrix"]),
        (
            Custom(lambda s: cp.norm1(diff(s)) + cp.max(s)),
            ["soft thresholding, projection onto cones", "σ: a sparse factorisation"],
        ),
    ],
    ids=repr,
)
def test_the_plan_names_each_terms_steps(smoothness, words):
    plan = Problem(Y, A, 0.8, smoothness).plan()
    assert all(word in plan for word in words), plan
