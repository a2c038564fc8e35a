import os
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from support import normal

from cvxpsd import TGV, TV, Problem
from cvxpsd.backends.admm import kernels
from cvxpsd.backends.admm.banded import Banded
from cvxpsd.backends.admm.data_step import DataStep, from_parts, to_parts
from cvxpsd.backends.admm.norms import Norms
from reference import algorithm1, notation

seeds = st.integers(0, 10**6)


def prox(kernel, z, *arguments):
    """With x = 0 a kernel's input is its carry, and its target is 2p − z."""
    target = np.empty_like(z)
    kernel(np.zeros_like(z), z.copy(), target, *arguments)
    return (target + z) / 2


@given(seeds, st.integers(1, 3), st.floats(0.3, 3), st.sampled_from([0.1, 1, 30]))
def test_prox_of_phi_is_the_numerical_minimum(seed, trials, weight, scale):
    z = scale * np.random.default_rng(seed).standard_normal((2 * trials + 1, 1))

    def cost(p):
        phi = (p[:-1] @ p[:-1] / p[-1] + trials * p[-1]) / 2 if p[-1] > 0 else 0
        return phi + (((p - z[:, 0]) ** 2)[:-1].sum() + weight * (p[-1] - z[-1, 0]) ** 2) / 2

    found = prox(kernels.prox_phi, z, np.ones(1), np.array([1 / weight]), 40)[:, 0]
    bounds = [(None, None)] * (2 * trials) + [(1e-9, None)]
    best = optimize.minimize(cost, np.append(z[:-1], scale), bounds=bounds, tol=1e-14)
    assert found[-1] > 0 or abs(found).max() < 1e-12
    assert cost(found) <= best.fun + 1e-9


def test_newton_and_cardano_agree():
    z = 3 * np.random.default_rng(0).standard_normal((5, 3000))
    v, sigma = algorithm1.prox_phi(z[:4:2] + 1j * z[1:4:2], z[4], 1.0)
    found = prox(kernels.prox_phi, z, np.ones(3000), np.ones(3000), 40)
    np.testing.assert_allclose(found[4], sigma, atol=1e-9)
    np.testing.assert_allclose(found[:4:2] + 1j * found[1:4:2], v, atol=1e-9)


@given(seeds, st.sampled_from([0.0, 0.5, 5.0, 1e3]), st.sampled_from([0.0, 0.3, 50.0]))
def test_projection_onto_the_weighted_ball(seed, radius, last_level):
    rng = np.random.default_rng(seed)
    z, weights, metric = rng.standard_normal(20), rng.uniform(0, 2, 20), rng.uniform(0.5, 2, 20)
    level = kernels.ball_level(0 * z, z, weights / metric, weights, radius, last_level)
    found, p = prox(kernels.shrink, z, weights / metric, level), cp.Variable(20)
    cp.Problem(cp.Minimize(metric @ (p - z) ** 2), [weights @ cp.abs(p) <= radius]).solve(
        "OSQP", eps_abs=1e-10, eps_rel=1e-10, max_iter=10**6
    )
    np.testing.assert_allclose(found, p.value, atol=1e-6)
    assert radius < 1e3 or np.array_equal(found, z)


@given(st.integers(1, 9), st.integers(1, 4))
def test_stencils_match_dense_differences_and_their_adjoint(pulses, order):
    terms = [TV(order), TV(axis="source"), TGV()]
    norms = Norms(Problem(normal(0, 3, pulses), normal(1, 3, 3), 1, terms)._model)
    sigma, z = normal(2, 3, pulses).real, normal(3, *norms.shape).real
    stack = norms.start(sigma).primal
    np.testing.assert_allclose(stack[0], sigma @ notation.difference(pulses, order).T, atol=1e-12)
    np.testing.assert_allclose(stack[1, :2], np.diff(sigma, axis=0))
    assert np.vdot(stack, z) == pytest.approx(np.vdot(sigma, norms.adjoint(z)[0]), abs=1e-10)


@given(st.integers(17, 30), st.integers(1, 4))
def test_the_banded_step_matches_a_dense_solve(pulses, order):
    norms = Norms(Problem(normal(0, 3, pulses), normal(1, 3, 3), 1, [TV(order), TV()])._model)
    weight, beta = np.split(np.exp(3 * normal(2, 3, 3, pulses).real), [1])
    target, z = np.split(normal(3, 3, 3, pulses).real.copy(), [1])
    banded, x, differences = Banded((3, pulses), norms.table, norms.taps), 0 * target[0], 0 * z
    banded.factor(weight[0], beta)
    banded(target[0], z, x, differences)
    rows = np.vstack([np.eye(pulses), *(notation.difference(pulses, r) for r in (order, 1))])
    for n in range(3):
        root = np.sqrt(np.append(weight[0, n], beta[:, n]))
        best = np.linalg.lstsq(root[:, None] * rows, root * np.append(target[0, n], z[:, n]))[0]
        np.testing.assert_allclose(np.append(x[n], differences[:, n]), rows @ best, atol=1e-8)


@pytest.mark.parametrize("window", [np.ones(6), np.hamming(6)])
@pytest.mark.parametrize(
    "a", [normal(0, 4, 3), normal(0, 2, 9), np.exp(1j * np.outer(range(5), [0, 1]))]
)
def test_the_data_step_matches_a_dense_solve(a, window):
    y, target = normal(1, 2, len(a), 6), normal(2, 2, a.shape[1], 6)
    data, unit = Problem(y, a, 1, window=window)._model.data, np.geomspace(0.1, 5, a.shape[1])
    out = np.empty((4, *target.shape[1:]))
    DataStep(data, 0.3, unit, float, 0)(to_parts(target, data) / unit[:, None], out)
    flat, blocks = notation.general(y, a)
    b, rho = np.hstack(blocks @ notation.synthesis(window)), np.repeat(0.3 / unit, 6)
    dense = np.linalg.solve(
        b.conj().T @ b + np.diag(rho), (flat @ b.conj() + rho * target.reshape(2, -1)).T
    )
    np.testing.assert_allclose(
        from_parts(out * unit[:, None], data).reshape(2, -1), dense.T, atol=1e-9
    )


def test_kernels_work_where_no_cache_can_be_written(tmp_path):
    """And the ADMM imports none of the heavy libraries."""
    script = (
        "import sys, cvxpsd; from cvxpsd.backends.admm import kernels\n"
        "print(cvxpsd.Problem([1, 5, 2, 0], lam=0.1, smoothness=cvxpsd.TV() <= 1).solve().status)\n"
        "print(kernels.shrink.stats.cache_path, {'cvxpy', 'matplotlib', 'dask'} & set(sys.modules))"
    )
    (tmp_path / "file").touch()
    nowhere = {
        "NUMBA_CACHE_DIR": str(tmp_path / "file" / "cache"),
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
    }
    out = subprocess.check_output(
        [sys.executable, "-c", script], env=os.environ | nowhere, text=True
    )
    assert out.split() == ["optimal", "None", "set()"]
