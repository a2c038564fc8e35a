"""Each part of the model beyond the penalty, on every backend, against plain CVXPY."""

from functools import cache
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pytest
from helpers import distance, normal
from scipy import sparse

from cvxpsd import TV, Problem
from cvxpsd.problem import BACKENDS

G, J, M, N, L = 3, 2, 5, 3, 8
LAM = 0.7
RNG = np.random.default_rng(0)
A = normal(0, M, N)
Y = A @ normal(1, G, J, N, L).cumsum(axis=-1) + normal(2, G, J, M, L) / 2
JITTER = np.arange(L) + RNG.uniform(-0.3, 0.3, L)
STAGGER = np.cumsum([0, *np.resize([2, 3], L - 1)])
SCATTERED = RNG.random(Y.shape) < 0.1
PULSES = np.broadcast_to(RNG.random((G, J, 1, L)) < 0.2, Y.shape)
HAMMING = np.hamming(L) * np.sqrt(L) / np.linalg.norm(np.hamming(L))


def l1(x):
    return cp.sum(cp.abs(x))


def squares(r):
    return cp.sum_squares(r) / 2


def bend(sigma):
    bins = np.arange(sigma.shape[-1])
    return l1(sigma[:, bins - 2] - 2 * sigma[:, bins - 1] + sigma)


class Gate(NamedTuple):
    sigma: cp.Variable
    u: cp.Variable  # (J·N, K)
    residual: cp.Expression  # (J·M, L)
    phi: cp.Expression


def gate(y, times=None, bins=L, taper=1.0):
    times = np.arange(L) if times is None else times
    cycles = np.outer(np.fft.fftshift(np.fft.fftfreq(bins)), times)
    synthesis = np.exp(2j * np.pi * cycles) / np.sqrt(bins) / taper
    sigma = cp.Variable((N, bins), nonneg=True)
    u = cp.Variable((J * N, bins), complex=True)
    residual = np.ma.filled(y, 0).reshape(-1, L) - np.kron(np.eye(J), A) @ u @ synthesis
    residual = cp.multiply(~np.ma.getmaskarray(y).reshape(-1, L), residual)
    quotients = [cp.quad_over_lin(u[n::N, k], sigma[n, k]) for n, k in np.ndindex(N, bins)]
    return Gate(sigma, u, residual, LAM * (cp.sum(quotients) + J * cp.sum(sigma)) / 2)


def forward(mask=False, window="boxcar", mixing=A, **timing):
    """The paper's model with another G, or with holes."""
    y = np.ma.array(Y, mask=mask)[0]

    def case():
        plain = gate(y, taper=HAMMING if window == "hamming" else 1.0, **timing)
        problem = Problem(y, mixing, LAM, TV(2) <= 15, window, **timing)
        return problem, [plain], squares(plain.residual), [bend(plain.sigma) <= 15]

    return case


def general_mixing():
    plain = gate(Y[0], JITTER, 11)
    blocks = np.array([np.kron(A[:, [n]], np.eye(L)) for n in range(N)])
    problem = Problem(Y[0].reshape(J, -1), blocks, LAM, TV(2) <= 15, times=JITTER, bins=11)
    return problem, [plain], squares(plain.residual), [bend(plain.sigma) <= 15]


# Each gives the Problem; and then its gates, its costs beyond φ and its constraints, by hand.
CASES = {
    "jittered times": forward(times=JITTER),
    "more bins": forward(bins=2 * L + 1),
    "fewer bins": forward(bins=L - 3),
    "staggered, under a window": forward(window="hamming", times=STAGGER, bins=20),
    "jittered, with missing pulses": forward(PULSES, times=JITTER, bins=12),
    "jittered, with scattered holes": forward(SCATTERED, "hamming", times=JITTER),
    "more bins, with scattered holes": forward(SCATTERED, bins=12),
    "a sparse mixing": forward(mixing=sparse.csr_array(A)),
    "general mixing, with times": general_mixing,
}


@cache
def solved(name):
    problem, gates, cost, constraints = CASES[name]()
    total = cost + sum(each.phi for each in gates)
    best = cp.Problem(cp.Minimize(total), constraints).solve("CLARABEL")
    return problem, best, np.array([each.sigma.value for each in gates]), gates


every_case = pytest.mark.parametrize("name", CASES)


@every_case
@pytest.mark.parametrize("backend", BACKENDS)
def test_each_backend_finds_the_solution(name, backend):
    problem, best, sigma, _ = solved(name)
    solution = problem.solve(backend, tol=1e-5)
    assert distance(solution.sigma, sigma) < 2e-4
    assert solution.objective == pytest.approx(best, rel=2e-5)
    assert solution.violation < 1e-3


@every_case
def test_the_default_solve_is_within_its_tolerance(name):
    problem, _, sigma, _ = solved(name)
    assert distance(problem.solve().sigma, sigma) < 1e-3


@every_case
def test_the_gap_is_a_true_bound_and_closes(name):
    problem, best, _, _ = solved(name)
    for max_iter in (3, 30, None):
        solution = problem.solve(tol=1e-7, max_iter=max_iter, warn=False)
        assert not solution.objective - solution.gap > best * (1 + 1e-7)
    assert solution.gap < 1e-3 * best


@every_case
def test_evaluate_finds_the_best_u(name):
    problem, best, _, _ = solved(name)
    sigma = problem.solve("clarabel").sigma
    assert problem.evaluate(sigma).objective == pytest.approx(best, rel=1e-5)


@every_case
def test_a_start_and_a_path_change_no_answer(name):
    problem, _, sigma, _ = solved(name)
    other, along_a_path = problem.path(lam=[3 * LAM, LAM])
    assert distance(along_a_path.sigma, sigma) < 1e-3
    for start in other, other.sigma:
        assert distance(problem.solve(start=start).sigma, sigma) < 1e-3


@every_case
def test_to_cvxpy_is_the_same_problem(name):
    problem, best, sigma, _ = solved(name)
    plain = problem.to_cvxpy()
    assert plain.problem.solve("CLARABEL", canon_backend="SCIPY") == pytest.approx(best, rel=1e-6)
    assert distance(plain.sigma.value, sigma) < 1e-3
    assert "least squares in u" in problem.plan()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [0, 1, np.nan, 3, 4, 5, 6, 7]}, r"times must be finite.*\(2,\)"),
        ({"times": range(5)}, "times must have one value for each of 8 pulses"),
        ({"times": 1j * JITTER}, "times must be an array of real"),
        ({"bins": 7.5}, "bins must be a whole number"),
        ({"times": JITTER, "bins": 10**7}, "need a dense G"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Problem(Y[0], A, LAM, **options)
