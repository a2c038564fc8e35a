import os
import subprocess
import sys

import numpy as np
import pytest
from helpers import normal
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from cvxpsd import Problem
from cvxpsd.backends.admm import prox, u_update
from cvxpsd.backends.admm.u_update import LeastSquares, from_parts, to_parts, u_update_for
from reference import algorithm1, notation

seeds = st.integers(0, 10**6)


def apply_prox(kernel, z, *arguments):
    """With x = 0 a kernel's input is its carry, and its target is 2p − z."""
    target = np.empty_like(z)
    kernel(np.zeros_like(z), z.copy(), target, 1.9, *arguments)
    return (target + z) / 2


@given(seeds, st.integers(1, 3), st.floats(0.3, 3), st.sampled_from([0.1, 1, 30]))
def test_prox_of_phi_is_the_numerical_minimum(seed, trials, weight, scale):
    z = scale * np.random.default_rng(seed).standard_normal((2 * trials + 1, 1))

    def cost(p):
        phi = (p[:-1] @ p[:-1] / p[-1] + trials * p[-1]) / 2 if p[-1] > 0 else 0
        return phi + (((p - z[:, 0]) ** 2)[:-1].sum() + weight * (p[-1] - z[-1, 0]) ** 2) / 2

    found = apply_prox(prox.prox_phi, z, np.ones(1), np.array([1 / weight]), 40)[:, 0]
    bounds = [(None, None)] * (2 * trials) + [(1e-9, None)]
    best = optimize.minimize(cost, np.append(z[:-1], scale), bounds=bounds, tol=1e-14)
    assert found[-1] > 0 or abs(found).max() < 1e-12
    assert cost(found) <= best.fun + 1e-9


def test_newton_and_cardano_agree():
    z = 3 * np.random.default_rng(0).standard_normal((5, 3000))
    v, sigma = algorithm1.prox_phi(z[:4:2] + 1j * z[1:4:2], z[4], 1.0)
    found = apply_prox(prox.prox_phi, z, np.ones(3000), np.ones(3000), 40)
    np.testing.assert_allclose(found[4], sigma, atol=1e-9)
    np.testing.assert_allclose(found[:4:2] + 1j * found[1:4:2], v, atol=1e-9)


@pytest.mark.parametrize("window", [np.ones(6), np.hamming(6)])
@pytest.mark.parametrize(
    "a", [normal(0, 4, 3), normal(0, 2, 9), np.exp(1j * np.outer(range(5), [0, 1]))]
)
@pytest.mark.parametrize("masked_bins", [0, 0.3])
@pytest.mark.parametrize("masked_samples", [0, 0.2])
def test_the_data_step_matches_a_dense_solve(a, window, masked_bins, masked_samples):
    rng = np.random.default_rng(0)
    y, target = normal(1, 2, len(a), 6), normal(2, 2, a.shape[1], 6)
    known, allowed = (
        rng.random(y.shape) >= masked_samples,
        rng.random(target.shape[1:]) >= masked_bins,
    )
    data = Problem(np.ma.array(y, mask=~known), a, 1, window=window)._model.data
    out, unit = np.empty((4, *target.shape[1:])), np.geomspace(0.1, 5, a.shape[1])
    update = u_update_for(LeastSquares(data, data.weights, unit / 0.3, unit, allowed, float, 0))
    update(to_parts(target, data) / unit[:, None], out)
    found = from_parts(out * unit[:, None], data)

    (flat, blocks), heard = notation.general(y, a), notation.general(known, a)[0].real > 0
    whole, rho = (
        np.hstack(blocks @ notation.synthesis(window)),
        np.repeat(0.3 / unit, 6)[allowed.ravel()],
    )
    for j in range(2):
        b = whole[heard[j]][:, allowed.ravel()]
        right = b.conj().T @ flat[j, heard[j]] + rho * target[j, allowed]
        dense = np.linalg.solve(b.conj().T @ b + np.diag(rho), right)
        np.testing.assert_allclose(found[j, allowed], dense, atol=1e-8 if masked_bins else 1e-9)
        assert not found[j, ~allowed].any()


def test_kernels_work_where_no_cache_can_be_written(tmp_path):
    """And the ADMM imports none of the heavy libraries."""
    script = (
        "import sys, cvxpsd; from cvxpsd.backends.admm import prox\n"
        "print(cvxpsd.Problem([1, 5, 2, 0], lam=0.1, smoothness=cvxpsd.TV() <= 1).solve().status)\n"
        "print(prox.prox_phi.stats.cache_path)\n"
        "print({'cvxpy', 'matplotlib', 'dask'} & set(sys.modules))"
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


def test_a_product_in_parts_is_the_whole_product(monkeypatch):
    monkeypatch.setattr(u_update, "has_small_matrix_kernels", lambda: True)
    rng = np.random.default_rng(0)
    matrix, parts = rng.normal(size=(1, 110, 110)), rng.normal(size=(2, 1, 110, 200))
    out = np.empty_like(parts)
    u_update._product(matrix, parts, out)
    np.testing.assert_allclose(out, matrix @ parts, atol=1e-12)
