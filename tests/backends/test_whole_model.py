"""Each part of the model beyond the penalty, on every backend, against plain CVXPY."""

import inspect
from functools import cache
from typing import NamedTuple

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import distance, normal
from scipy import sparse

from cvxpsd import TGV, TV, Constraint, Custom, Huber, Problem, diff, phi, plot
from cvxpsd.model import losses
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
SPIKY = Y + 40 * (RNG.random(Y.shape) < 0.04)
WHITENER = np.eye(L) - 0.6 * np.eye(L, k=1)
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


def with_loss(loss, cost=lambda r: 0, limits=lambda r: [], mask=False, y=SPIKY, **timing):
    """`cost` and `limits` are the loss by hand, on the residual (J·M, L)."""
    y = np.ma.array(y, mask=mask)[0]

    def case():
        plain = gate(y, **timing)
        problem = Problem(y, A, LAM, 0.3 * TV(2), loss=loss, **timing)
        total = cost(plain.residual) + 0.3 * bend(plain.sigma)
        return problem, [plain], total, limits(plain.residual)

    return case


def with_terms(terms, cost=lambda s, u: 0, limits=lambda s, u: []):
    """`cost` and `limits` are the terms by hand, on σ and u (J·N, L)."""

    def case():
        plain = gate(Y[0])
        problem = Problem(Y[0], A, LAM, [0.3 * TV(2), *terms])
        total = squares(plain.residual) + 0.3 * bend(plain.sigma) + cost(plain.sigma, plain.u)
        return problem, [plain], total, limits(plain.sigma, plain.u)

    return case


def with_gates(terms, cost=lambda s: 0, limits=lambda s: [], y=Y, loss=None, data=squares):
    """`cost` and `limits` are the terms by hand, on the list of each gate's σ."""

    def case():
        plain = [gate(each) for each in y]
        sigmas = [each.sigma for each in plain]
        problem = Problem(y, A, LAM, terms, loss=loss, gates=True)
        total = sum(data(each.residual) for each in plain) + cost(sigmas)
        return problem, plain, total, limits(sigmas)

    return case


def a_bound_on_each_gates_residual():
    plain = [gate(each) for each in Y]
    epsilon = np.array([20.0, 40, 60])
    loss = Custom(lambda r: cp.sum(cp.abs(r) ** 2, axis=(1, 2, 3))) <= epsilon
    limits = [cp.sum_squares(each.residual) <= e for each, e in zip(plain, epsilon, strict=True)]
    return Problem(Y, A, LAM, loss=loss, gates=True), plain, 0, limits


def huber(r):
    return cp.sum(cp.huber(cp.abs(r), 1.5)) / 2


def by_pulse(r):
    return cp.sum(cp.norm(r, 2, axis=-2))


def tgv_across_gates(sigmas):
    slopes = [cp.Variable((N, L)) for _ in range(G - 1)]
    steps = [l1(sigmas[g + 1] - sigmas[g] - slopes[g]) for g in range(G - 1)]
    return sum(steps) + 0.5 * l1(slopes[1] - slopes[0])


def zeros_and_a_loss():
    plain = gate(SPIKY[0])
    problem = Problem(SPIKY[0], A, LAM, Constraint(lambda s: s[:, :2] == 0), loss=Huber(1.5))
    return problem, [plain], huber(plain.residual), [plain.sigma[:, :2] == 0]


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
    "Huber": with_loss(Huber(1.5), huber),
    "Huber, jittered, with holes": with_loss(Huber(1.5), huber, mask=SCATTERED, times=JITTER),
    "Huber, with bins at zero": zeros_and_a_loss,
    "an l1 loss, with holes": with_loss(Custom(l1), l1, mask=SCATTERED),
    "a norm for each pulse": with_loss(
        2 * Custom(by_pulse), lambda r: 2 * (by_pulse(r[:M]) + by_pulse(r[M:]))
    ),
    "two losses": with_loss(Custom(l1) + 0.1 * Custom(squares), lambda r: l1(r) + 0.1 * squares(r)),
    "coloured noise": with_loss(
        Custom(lambda r: squares(r @ WHITENER)), lambda r: squares(r @ WHITENER), y=Y
    ),
    "a loss in cones": with_loss(
        Custom(lambda r: cp.sum(cp.abs(r) ** 1.5)), lambda r: cp.sum(cp.abs(r) ** 1.5)
    ),
    "a bound on the residual": with_loss(
        Custom(squares) <= 30, limits=lambda r: [squares(r) <= 30], y=Y
    ),
    "a box on the residual": with_loss(
        Constraint(lambda r: [cp.abs(cp.real(r)) <= 2, cp.abs(cp.imag(r)) <= 1]),
        limits=lambda r: [cp.abs(cp.real(r)) <= 2, cp.abs(cp.imag(r)) <= 1],
        y=Y,
    ),
    "a cost on u": with_terms([0.5 * Custom(l1, of="u")], lambda s, u: 0.5 * l1(u)),
    "a bound on part of u": with_terms(
        [Custom(lambda u: l1(u[0, 1] - 1j), of="u") <= 9], limits=lambda s, u: [l1(u[1] - 1j) <= 9]
    ),
    "differences of u": with_terms(
        [Custom(lambda u: l1(u[1] - u[0]), of="u")], lambda s, u: l1(u[N:] - u[:N])
    ),
    "u and σ in a cost": with_terms(
        [Custom(lambda u, s: squares(cp.real(u[0]) - s), of=("u", "sigma"))],
        lambda s, u: squares(cp.real(u[:N]) - s),
    ),
    "u and σ in a constraint": with_terms(
        [Constraint(lambda s, u: cp.abs(u[0]) <= 1.1 * s, of=("sigma", "u"))],
        limits=lambda s, u: [cp.abs(u[:N]) <= 1.1 * s],
    ),
    "an equality in u": with_terms(
        [Constraint(lambda u: u[:, 0, 4] == 2 + 1j, of="u")],
        limits=lambda s, u: [u[::N, 4] == 2 + 1j],
    ),
    "a bound for each gate": with_gates(
        TV(2) <= [10, 15, 20], limits=lambda s: [bend(s[g]) <= 10 + 5 * g for g in range(G)]
    ),
    "a bound for each source of each gate": with_gates(
        TV(2) <= np.arange(1, G * N + 1).reshape(G, N),
        limits=lambda s: [bend(s[g][n, None]) <= g * N + n + 1 for g, n in np.ndindex(G, N)],
    ),
    "gates with their own holes": with_gates(
        [0.3 * TV(2), 0.2 * TV(axis="source")],
        lambda s: sum(0.3 * bend(each) + 0.2 * l1(cp.diff(each)) for each in s),
        y=np.ma.array(Y, mask=PULSES),
    ),
    "TV across gates": with_gates(
        [TV(2) <= 40, 0.4 * TV(axis="gate")],
        lambda s: 0.4 * (l1(s[1] - s[0]) + l1(s[2] - s[1])),
        lambda s: [sum(map(bend, s)) <= 40],
    ),
    "TGV across gates": with_gates(TGV(0.5, "gate"), tgv_across_gates),
    "a Custom across gates, with Huber": with_gates(
        Custom(lambda s: cp.norm(diff(s, axis="gate")[0], "fro")),
        lambda s: cp.norm(s[1] - s[0], "fro"),
        y=SPIKY,
        loss=Huber(1.5),
        data=huber,
    ),
    "a bound on each gate's residual": a_bound_on_each_gates_residual,
}


@cache
def solved(name):
    problem, gates, cost, constraints = CASES[name]()
    total = cost + sum(each.phi for each in gates)
    plain = cp.Problem(cp.Minimize(total), constraints)
    with np.errstate(divide="ignore"):  # where σ is zero
        plain.solve("CLARABEL")
    best = plain.solution.opt_val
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


@every_case
def test_the_residual_and_the_moments_have_the_users_shapes(name):
    problem, _, sigma, gates = solved(name)
    solution = problem.solve(tol=1e-5)
    assert solution.moments().power.shape == solution.sigma.shape[:-1]
    assert distance(solution.moments().power, (sigma**2).mean(axis=-1)) < 1e-3
    residual = np.array([each.residual.value for each in gates])
    assert distance(solution.residual.ravel(), residual.ravel()) < 2e-3
    assert plot.solution(solution).has_data()
    plt.close("all")
    assert distance(solution.u.ravel(), np.ravel([each.u.value for each in gates])) < 1e-3


def test_every_loss_has_an_example():
    classes = {each for _, each in inspect.getmembers(losses, inspect.isclass)}
    own = {each for each in classes if each.__module__ == losses.__name__}
    assert own == {type(example) for example in losses.EXAMPLES}


@pytest.mark.parametrize("loss", losses.EXAMPLES, ids=repr)
@pytest.mark.parametrize("as_a_bound", [False, True])
def test_each_built_in_loss_on_every_backend(loss, as_a_bound):
    term = loss <= 0.7 * loss.value(SPIKY[0]) if as_a_bound else loss
    problem = Problem(SPIKY[0], A, LAM, 0.3 * TV(2), loss=term)
    first, *others = (problem.solve(backend, tol=1e-5) for backend in BACKENDS)
    for other in others:
        assert distance(other.sigma, first.sigma) < 2e-4
        assert other.multipliers == pytest.approx(first.multipliers, rel=1e-3)


@pytest.mark.parametrize("trials", [1, 2])
def test_phi_in_plain_cvxpy_gives_the_solution_of_the_batched_cones(trials):
    sigma = cp.Variable((N, L), nonneg=True)
    u = cp.Variable((trials, N, L), complex=True)
    by_bin = np.fft.fftshift(np.fft.fft(Y[0, :trials], norm="ortho"), axes=-1)
    misfit = sum(squares(by_bin[j] - A @ u[j]) for j in range(trials))
    plain = cp.Problem(cp.Minimize(misfit + LAM * phi(u, sigma)), [bend(sigma) <= 15])
    best = plain.solve("CLARABEL", canon_backend="SCIPY")
    solution = Problem(Y[0, :trials], A, LAM, TV(2) <= 15).solve("clarabel")
    assert solution.objective == pytest.approx(best, rel=1e-6)
    assert distance(solution.sigma, sigma.value) < 1e-3
    assert phi([[3.0, 1]], [[3.0, 2]]).value == pytest.approx(3 + 1.25)


@pytest.mark.parametrize("backend", BACKENDS)
def test_parameters_count_at_their_present_values(backend):
    lam, weight, alpha = (cp.Parameter(nonneg=True) for _ in range(3))
    weights = cp.Parameter(L, nonneg=True)
    problem = Problem(Y[0], A, lam, [weight * TV(weights=weights), TV(2) <= alpha])
    with pytest.raises(ValueError, match="Parameter with no value"):
        problem.solve(backend)
    live = problem.to_cvxpy()
    for values in (0.2, 1, 5, np.ones(L)), (0.7, 2, 9, np.ones(L)), (0.7, 2, 9, np.arange(L) / 9):
        lam.value, weight.value, alpha.value, weights.value = values
        terms = [values[1] * TV(weights=values[3]), TV(2) <= values[2]]
        exact = Problem(Y[0], A, values[0], terms).solve("clarabel")
        assert distance(problem.solve(backend).sigma, exact.sigma) < 1e-3
    assert live.problem.solve("CLARABEL", ignore_dpp=True, canon_backend="SCIPY") == pytest.approx(
        exact.objective
    )


def test_a_solve_after_a_small_change_starts_from_the_last():
    lam = cp.Parameter(value=LAM)
    problem = Problem(Y[0], A, lam, TV(2) <= 15)
    cold = problem.solve()
    lam.value = 1.001 * LAM
    warm = problem.solve()
    assert warm.iterations < cold.iterations
    np.testing.assert_array_equal(problem.solve().sigma, warm.sigma)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [0, 1, np.nan, 3, 4, 5, 6, 7]}, r"times must be finite.*\(2,\)"),
        ({"times": range(5)}, "times must have one value for each of 8 pulses"),
        ({"times": 1j * JITTER}, "times must be an array of real"),
        ({"bins": 7.5}, "bins must be a whole number"),
        ({"times": JITTER, "bins": 10**7}, "need a dense G"),
        ({"loss": Custom(lambda r: cp.sum(cp.sqrt(cp.abs(r))))}, r"f\(r\) is not convex"),
        ({"loss": Custom(cp.abs)}, "not scalar"),
        ({"loss": TV()}, "loss must be a function of the residual"),
        ({"loss": "huber"}, "loss must be None, a term such as Huber"),
        ({"smoothness": Huber(1)}, "give it as `loss`"),
        ({"smoothness": Custom(l1, of=("u", "sigma"))}, "one argument for each name"),
        ({"smoothness": TV(axis="gate")}, "needs gates=True"),
        ({"gates": 3}, "gates must be True or False"),
        ({"gates": True, "smoothness": TV() <= [1, 2, 3]}, "each of the 2 gates"),
        ({"gates": True, "smoothness": TV(axis="gate") <= [1, 2]}, "has one in all"),
        ({"gates": True, "smoothness": TV(2, axis="gate")}, "at least 3 gates"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Problem(Y[0], A, LAM, **options)
