"""Every kind of term, on every backend and at every scale, against CVXPY written out by hand."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from helpers import distance, small_problem

from cvxpsd import TGV, TV, Constraint, Custom, Problem, diff
from cvxpsd.problem import BACKENDS
from reference import notation

Y, A = small_problem()
J, N, L = 2, 4, 12
RNG = np.random.default_rng(0)
LAMS, ALPHAS = RNG.uniform(0.3, 2, (N, L)), RNG.uniform(1, 5, N)
D1, D2 = notation.difference(L, 1).T, notation.difference(L, 2).T
CEILING = np.where(np.arange(L) < 5, 1, np.inf) * np.ones((N, 1))
every_backend = pytest.mark.parametrize("backend", BACKENDS)


def limits(s, c=1):
    return [s[:, :3] == 0, s <= 4 * c, s[0, 3:] >= c]


def cost(f):
    return lambda s: (f(s), [])


def bound(f):
    return lambda s: (0, [f(s)])


def each(x):
    return cp.sum(cp.abs(x), axis=1)


def tgv_each(s):
    w = cp.Variable(s.shape)
    return each(s @ D1 - w) + 2 * each(w @ D1)


def tgv_across(s):
    w = cp.Variable((N - 1, L))
    return cp.sum(each(cp.diff(s) - w)) + 2 * cp.sum(each(cp.diff(w)))


def isotropic(s):
    down = [s[min(n + 1, N - 1)] - s[n] for n in range(N)]
    return sum(cp.sum(cp.norm(cp.vstack([s[n] @ D1, down[n]]), axis=0)) for n in range(N))


def cone(s, c):
    return cp.PowCone3D(s[0], s[1], np.full(L, 3.0 * c), 0.4)


# λ; the terms, for data that are c times as large; and the same by hand, for c = 1.
KINDS = {
    "constraints": (
        0.8,
        lambda c: [0.3 * c * TV(), Constraint(lambda s: limits(s, c))],
        lambda s: (0.3 * cp.sum(each(s @ D1)), limits(s)),
    ),
    "λ for each bin": (
        LAMS,
        lambda c: TV(2) <= 15 * c,
        bound(lambda s: cp.sum(each(s @ D2)) <= 15),
    ),
    "λ for each source": (
        LAMS[:, :1],
        lambda c: c * Custom(cp.max),
        cost(cp.max),
    ),
    "α for each source": (
        0.8,
        lambda c: TV(2) <= c * ALPHAS,
        bound(lambda s: each(s @ D2) <= ALPHAS),
    ),
    "α for each source's TGV": (
        0.8,
        lambda c: TGV(2) <= c * ALPHAS,
        bound(lambda s: tgv_each(s) <= ALPHAS),
    ),
    "α for each source's own": (
        0.8,
        lambda c: Custom(lambda s: cp.norm(diff(s), 2, axis=1)) <= c * ALPHAS,
        bound(lambda s: cp.norm(s @ D1, 2, axis=1) <= ALPHAS),
    ),
    "a quadratic bound": (
        0.8,
        lambda c: Custom(lambda s: cp.sum_squares(diff(s, 2))) <= 9 * c**2,
        bound(lambda s: cp.sum_squares(s @ D2) <= 9),
    ),
    "a quadratic cost": (
        0.8,
        lambda c: 0.2 * Custom(lambda s: cp.sum_squares(diff(s, axis="source"))),
        cost(lambda s: 0.2 * cp.sum_squares(s[1:] - s[:-1])),
    ),
    "huber": (
        0.8,
        lambda c: Custom(lambda s: cp.sum(cp.huber(diff(s), 0.5 * c))) <= 6 * c**2,
        bound(lambda s: cp.sum(cp.huber(s @ D1, 0.5)) <= 6),
    ),
    "entropy": (
        0.8,
        lambda c: 0.5 * c**2 * Custom(lambda s: -cp.sum(cp.entr(s / c))),
        cost(lambda s: -0.5 * cp.sum(cp.entr(s))),
    ),
    "entropy in the data's unit": (
        0.8,
        lambda c: 0.5 * c * Custom(lambda s: -cp.sum(cp.entr(s) + np.log(c) * s)),
        cost(lambda s: -0.5 * cp.sum(cp.entr(s))),
    ),
    "logarithm": (
        0.8,
        lambda c: c**2 * Custom(lambda s: -cp.sum(cp.log(s))),
        cost(lambda s: -cp.sum(cp.log(s))),
    ),
    "a power": (
        0.8,
        lambda c: 0.3 * c**0.5 * Custom(lambda s: cp.sum(cp.power(cp.abs(diff(s)), 1.5))),
        cost(lambda s: 0.3 * cp.sum(cp.power(cp.abs(s @ D1), 1.5))),
    ),
    "isotropic TV": (0.8, lambda c: 0.3 * c * TV(axis="both"), cost(lambda s: 0.3 * isotropic(s))),
    "TGV across sources": (
        0.8,
        lambda c: TGV(2, axis="source") <= 8 * c,
        bound(lambda s: tgv_across(s) <= 8),
    ),
    "infinite limits": (
        0.8,
        lambda c: [
            TV(2) <= c * np.array([3, np.inf, 3, np.inf]),
            Constraint(lambda s: s - c * CEILING <= 0),
        ],
        lambda s: (0, [each(s @ D2)[::2] <= 3, s[:, :5] <= 1]),
    ),
    "a power cone": (0.8, lambda c: Constraint(lambda s: cone(s, c)), bound(lambda s: cone(s, 1))),
    "nuclear norm": (0.8, lambda c: 2 * c * Custom(cp.normNuc), cost(lambda s: 2 * cp.normNuc(s))),
}


@cache
def by_hand(kind):
    lam, _, terms = KINDS[kind]
    sigma, lam = cp.Variable((N, L), nonneg=True), np.broadcast_to(lam, (N, L))
    parts = [cp.Variable((2 * N, L)) for _ in range(J)]
    mixing, (total, constraints) = np.block([[A.real, -A.imag], [A.imag, A.real]]), terms(sigma)
    for u, y in zip(parts, Y @ notation.synthesis(np.ones(L)).conj(), strict=True):
        total += cp.sum_squares(np.vstack([y.real, y.imag]) - mixing @ u) / 2
    for n, k in np.ndindex(N, L):
        v = cp.hstack([u[n::N, k] for u in parts])
        total += lam[n, k] * (cp.quad_over_lin(v, sigma[n, k]) + J * sigma[n, k]) / 2
    cp.Problem(cp.Minimize(total), constraints).solve("CLARABEL")
    assert distance(Problem(Y, A, lam).solve().sigma, sigma.value) > 0.02
    return sigma.value


@every_backend
@pytest.mark.parametrize("scale", [1e-8, 1e-3, 1, 1e4, 1e8])
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_at_each_scale(kind, scale, backend):
    lam, terms, _ = KINDS[kind]
    found = Problem(scale * Y, A, scale * lam, terms(scale)).solve(backend)
    assert found.status == "optimal"
    assert distance(found.sigma / scale, by_hand(kind)) < 1e-3


def test_a_squared_norm_takes_about_as_long_as_the_norm():
    norm, square = (
        Problem(Y, A, 0.8, Custom(f) <= alpha).solve()
        for f, alpha in (
            (lambda s: cp.norm(diff(s, 2), "fro"), 3),
            (lambda s: cp.sum_squares(diff(s, 2)), 9),
        )
    )
    assert square.iterations < 3 * norm.iterations


@every_backend
@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
@pytest.mark.parametrize(
    ("word", "terms"),
    [
        ("infeasible", lambda c: Constraint(lambda s: [s >= 2 * c, cp.sum(s) <= c])),
        ("infeasible", lambda c: [TV() <= c, Constraint(lambda s: s[0, 0] >= s[0, 5] + 9 * c)]),
        ("infeasible", lambda c: Custom(lambda s: cp.sum_squares(s + c)) <= c**2),
        ("unbounded", lambda c: 5 * c * Custom(lambda s: -cp.sum(s))),
    ],
)
def test_a_problem_with_no_solution_is_refused(word, terms, scale, backend):
    with pytest.raises(ValueError, match=word):
        Problem(scale * Y, A, 0.8 * scale, terms(scale)).solve(backend)


def test_a_mask_is_exactly_zero():
    mask = RNG.random((N, L)) < 0.5
    found = Problem(Y, A, 0.8, Constraint(lambda s: cp.multiply(mask, s) == 0)).solve()
    assert not found.sigma[mask].any()
    assert not found.u[:, mask].any()
    assert np.isfinite(found.objective)


@pytest.mark.parametrize("kind", ["λ for each bin", "α for each source", "α for each source's TGV"])
@pytest.mark.filterwarnings("ignore::cvxpsd.ConvergenceWarning")
def test_the_gap_is_still_a_true_bound(kind):
    problem = Problem(Y, A, KINDS[kind][0], KINDS[kind][1](1))
    best = problem.solve("clarabel").objective
    for max_iter in (3, 20, None):
        found = problem.solve(tol=1e-7, max_iter=max_iter)
        assert found.objective - found.gap <= best * (1 + 1e-8)
    assert found.gap < 1e-5 * best


@every_backend
@pytest.mark.parametrize("penalty", [TV(2) + 2 * TV(), Custom(cp.sum_squares)], ids=repr)
def test_a_path_over_a_weight_gives_what_separate_solves_do(penalty, backend):
    weights = [0, 0.05, 0.1, 0.4]
    path = Problem(Y, A, 0.8, 7 * penalty).path(weight=weights, backend=backend)
    for weight, found in zip(weights, path, strict=True):
        alone = Problem(Y, A, 0.8, weight * penalty).solve("clarabel")
        assert distance(found.sigma, alone.sigma) < 1e-3
