import cvxpy as cp
import numpy as np
import pytest
from helpers import small_problem
from scipy import optimize

from cvxpsd import TGV, TV, Constraint, Custom, Norm, Penalty, Problem, Stencil, diff
from reference.notation import difference

SIGMA = np.random.default_rng(0).uniform(0, 3, (4, 12))


def test_values_follow_their_formulas():
    step = np.roll(SIGMA, -1, axis=1) - SIGMA
    assert TV(weights=SIGMA).value(SIGMA) == pytest.approx((SIGMA * abs(step)).sum())
    across = abs(np.diff(SIGMA, 2, axis=0)).sum()
    both = np.float64(3) * TV(2, axis="source") + TV()
    assert both.value(SIGMA) == pytest.approx(3 * across + abs(step).sum())
    assert sum([TV(), TV()]).value(SIGMA) == pytest.approx(2 * abs(step).sum())


def test_tgv_is_its_linear_program():
    d, eye = difference(12, 1), np.eye(12)
    # Dσ − w = a − b and Dw = c − e, with a, b, c, e ≥ 0.
    equations = np.block([[eye, eye, -eye, 0 * eye, 0 * eye], [d, 0 * eye, 0 * eye, -eye, eye]])
    bounds = [(None, None)] * 12 + [(0, None)] * 48
    least = optimize.linprog(
        np.repeat([0, 1, 1, 0.7, 0.7], 12),
        A_eq=equations,
        b_eq=np.append(d @ SIGMA[0], np.zeros(12)),
        bounds=bounds,
    )
    assert TGV(0.7).value(SIGMA[:1]) == pytest.approx(least.fun, rel=1e-6)


def test_penalties_print_as_formulas():
    assert repr(TV() + 2 * TV(3, weights=[1]) <= 5) == "‖Dσ‖₁ + 2·‖w ⊙ D³σ‖₁ ≤ 5"
    assert repr(0.5 * TGV(2)) == "0.5·min_w(‖Dσ − w‖₁ + 2·‖Dw‖₁)"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: TV() <= -1, "alpha must be a finite number >= 0, got -1"),
        (lambda: -1 * TV(), "weight must be"),
        (lambda: TV(0), "order must be"),
        (lambda: TV(axis="time"), "axis must be one of"),
        (lambda: TV(weights=[-1]), "weights must be >= 0"),
        (lambda: TV(weights=np.ones(5)), r"weights must broadcast to shape \(4, 12\)"),
        (lambda: TV(4, axis="source"), "at least 5 sources"),
        (lambda: TV() + (TV() <= 1), "list other terms"),
        (lambda: TGV(0), "ratio must be"),
        (lambda: Custom(lambda s: cp.sum(cp.sqrt(s))), "not convex"),
        (lambda: Custom(cp.abs), r"not scalar.*\(4, 12\)"),
        (lambda: Custom(lambda s: 3), "CVXPY expression"),
        (lambda: Custom(lambda s: cp.norm1(np.diff(s))), "NumPy cannot.*cvxpsd.diff"),
        (lambda: Custom(lambda s: cp.sum(np.abs(diff(s)))), "NumPy cannot"),
        (lambda: Constraint(lambda s: np.cumsum(s, axis=1) <= 1), "NumPy cannot"),
        (lambda: Custom(lambda s: cp.norm1(np.gradient(s))), "does not depend on σ"),
        (lambda: Custom(lambda s: cp.sum(SIGMA @ s)), r"shape \(4, 12\).*cp.multiply"),
        (lambda: Custom(lambda s: cp.norm1(s[7])), r"failed on σ of shape \(4, 12\)"),
        (lambda: Constraint(lambda s: s <= np.nan * SIGMA), "NaN"),
        (lambda: Constraint(lambda s: s <= -np.inf * SIGMA), "infeasible"),
        (lambda: Constraint(lambda s: cp.FiniteSet(s[0], [0, 1])), "not convex"),
        (
            lambda: Custom(lambda s: cp.transforms.indicator([cp.FiniteSet(s[0], [0, 1])])),
            "not convex",
        ),
        (type("Bare", (Penalty,), {}), "Bare must define norms"),
        (type("One", (Penalty,), {"norms": lambda _: Norm((Stencil((1,)),))}), "a list of Norm"),
        (lambda: Stencil((-1, 1), "freq"), "axis must be one of.*'freq'"),
        (lambda: Stencil((np.nan, 1)), "taps must be finite"),
        (lambda: Stencil((1j, 1)), "taps must be an array of real"),
        (lambda: Stencil((1,), variable=-1), "variable must be"),
        (lambda: Norm(Stencil((-1, 1))), "a tuple of stencils"),
        (lambda: Norm((Stencil((-1, 1)),), -1), "weights must be >= 0"),
        (lambda: Norm((Stencil((-1, 1)), Stencil((-1, 1), "source"))), "same number of rows"),
        (lambda: TGV(axis="both"), "axis must be one of"),
        (lambda: TV(axis="both", weights=SIGMA[1:]), r"broadcast to shape \(4, 12\)"),
    ],
)
def test_bad_penalties_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Problem(*small_problem(), 1, make()).solve()


@pytest.mark.parametrize("backend", ["admm", "clarabel"])
def test_a_bound_in_the_exponential_cone_is_met(backend):
    found = Problem(*small_problem(), 1, Custom(cp.log_sum_exp) <= 6).solve(backend, tol=1e-7)
    assert np.log(np.exp(found.sigma).sum()) == pytest.approx(6, rel=1e-6)


def test_a_norm_tells_the_shape_of_its_terms():
    assert TV(2, axis="source").norms()[0].shape(sources=5, pulses=8) == (3, 8)
