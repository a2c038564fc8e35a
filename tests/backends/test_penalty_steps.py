"""The linear step and the prox of the penalties, against dense algebra and CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cvxpsd.backends.admm.compiler.operator import Operator
from cvxpsd.backends.admm.prox import prox_functions, set_group_slopes
from cvxpsd.backends.admm.x_update import BandedByFrequency, BandedBySource, SparseFactor

seeds = st.integers(0, 10**6)


def random_operator(rng, bins):
    """On 6 columns, in 3 pairs that no row links; and the same as a dense matrix."""
    row = np.sort(rng.integers(5, size=14))
    column, shift, tap = (
        row % 3 + 3 * rng.integers(2, size=14),
        rng.integers(4, size=14) % bins,
        rng.normal(size=14),
    )
    dense = np.zeros((5, bins, 6, bins))
    for i, j, ahead, factor in zip(row, column, shift, tap, strict=True):
        dense[i, :, j] += factor * np.roll(np.eye(bins), ahead, axis=1)
    return Operator(row, column, shift, tap, 5, bins), dense.reshape(5 * bins, -1)


@pytest.mark.parametrize("kind", [BandedBySource, BandedByFrequency, SparseFactor])
@given(seeds, st.sampled_from([1, 2, 3, 6, 17, 70]))
def test_each_linear_step_matches_dense_least_squares(kind, seed, bins):
    rng = np.random.default_rng(seed)
    operator, dense = random_operator(rng, bins)
    structure = {
        BandedBySource: np.arange(6) % 3,
        BandedByFrequency: rng.permutation(6),
        SparseFactor: 6 * bins,
    }
    system = kind(operator, structure[kind])
    weights = np.exp(3 * rng.normal(size=(11, bins if system.by_bin else 1))) * np.ones(bins)
    targets = rng.normal(size=(11, bins))
    x, image = targets[:6].copy(), np.zeros((5, bins))
    system.factor(weights[:6], weights[6:], single=False)
    system.solve(x, targets[6:], image)
    rows, root = np.vstack([np.eye(6 * bins), dense]), np.sqrt(weights.ravel())
    best = np.linalg.lstsq(root[:, None] * rows, root * targets.ravel())[0]
    np.testing.assert_allclose(np.append(x, image), rows @ best, atol=1e-6)


GROUP = np.arange(20) // 4
FUNCTIONS = {  # low, high and softness for a weight of one; then the same in CVXPY
    "abs": (-1, 1, 0, cp.abs),
    "pos": (0, 1, 0, cp.pos),
    "square": (-np.inf, np.inf, 0.5, cp.square),
    "huber": (-0.6, 0.6, 0.5, lambda p: cp.huber(p, 0.3)),
    "group": (-1, 1, 0, lambda p: cp.norm(cp.reshape(p, (5, 4), "C"), axis=1)[GROUP] / 4),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("alpha", [None, 0.05, 3.0, 1e3])
@pytest.mark.parametrize("last_multiplier", [0.0, 50.0])
def test_the_prox_of_a_cost_or_a_bound_is_the_numerical_minimum(name, alpha, last_multiplier):
    rng = np.random.default_rng(0)
    v, (weights, rho) = rng.normal(size=20), rng.uniform(0.3, 2, (2, 5))[:, GROUP]
    low, high, smoothing, f = FUNCTIONS[name]
    low, high, smoothing = low * weights, high * weights, smoothing / weights
    if name == "group":
        set_group_slopes(0 * v, v, 1.9, GROUP, weights, np.zeros(5), low, high)
    edges, alphas, multipliers = (
        ([0, 20], [], [1.0]) if alpha is None else ([0, 0, 20], [alpha], [1.0, last_multiplier])
    )
    multipliers, target = np.array(multipliers), np.empty(20)
    prox_functions(
        0 * v,
        v.copy(),
        target,
        1.9,
        1 / rho,
        low,
        high,
        smoothing,
        np.array(edges),
        np.array(alphas),
        multipliers,
    )

    p = cp.Variable(20)
    near, total = rho @ (p - v) ** 2 / 2, weights @ f(p)
    bounds = [] if alpha is None else [total <= alpha]
    cp.Problem(cp.Minimize(near if bounds else near + total), bounds).solve(
        "CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10
    )
    np.testing.assert_allclose((target + v) / 2, p.value, atol=1e-4)
    assert multipliers[1:] == pytest.approx(
        [each.dual_value for each in bounds], rel=1e-3, abs=1e-7
    )
