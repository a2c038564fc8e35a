"""Each cone's projection, against CVXPY and against the conditions that define a projection."""

import cvxpy as cp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cvxpsd.backends.admm import projections
from cvxpsd.backends.cone_scaling import ConeLayout

seeds = st.integers(0, 10**6)


@given(seeds)
def test_every_kind_of_cone_at_once(seed):
    z, p = 2 * np.random.default_rng(seed).standard_normal(21), cp.Variable(21)
    matrix = cp.bmat([[p[12], p[13] / 2**0.5], [p[13] / 2**0.5, p[14]]])
    cones = [
        p[:2] == 0,
        p[2:5] >= 0,
        cp.SOC(p[5], p[6:8]),
        cp.quad_over_lin(p[10:12], p[8]) <= 2 * p[9],
        matrix >> 0,
        cp.ExpCone(p[15], p[16], p[17]),
        cp.PowCone3D(p[18], p[19], p[20], 0.3),
    ]
    cp.Problem(cp.Minimize(cp.sum_squares(p - z)), cones).solve("SCS", eps=1e-10)
    layout = ConeLayout(
        2, np.array([5, 8, 12, 15, 18, 21]), 2, 1, 1, np.array([0.3]), np.array([8])
    )
    projections.project(z, layout, np.zeros(2))
    np.testing.assert_allclose(z, p.value, atol=1e-5)


def lopsided(seed):
    """Points whose coordinates differ by up to six orders of magnitude, and far-off roots."""
    rng = np.random.default_rng(seed)
    z = rng.standard_normal((200, 3)) * 10 ** rng.uniform(-3, 3, (200, 3))
    return z, z.copy(), 10 * rng.standard_normal(200)


def assert_is_a_projection(z, p, inside):
    """No point of the cone lies beyond the plane through p that faces z, which holds zero too."""
    size = np.linalg.norm(z, axis=1)
    inside = inside / np.linalg.norm(inside, axis=1, keepdims=True)
    assert (abs((p * (z - p)).sum(axis=1)) <= 1e-6 * size**2).all()
    assert (((z - p) @ inside.T).max(axis=1) <= 1e-6 * size).all()


@given(seeds)
def test_the_exponential_cone_at_lopsided_points(seed):
    z, p, roots = lopsided(seed)
    projections.exponential(p, roots)
    rho, slack = np.linspace(-30, 30, 999), 1e-6 * np.linalg.norm(z, axis=1)
    assert_is_a_projection(z, p, np.column_stack([rho, 1 + 0 * rho, np.exp(rho)]))
    y = p[:, 1] + slack
    assert (p[:, 0] - slack <= y * np.log((p[:, 2] + slack) / y) + 30 * slack).all()


@given(seeds, st.floats(0.05, 0.95))
def test_the_power_cone_at_lopsided_points(seed, a):
    z, p, roots = lopsided(seed)
    projections.power(p, np.full(len(p), a), roots)
    x, slack = np.geomspace(1e-9, 1e9, 999), 1e-6 * np.linalg.norm(z, axis=1)
    edge = np.column_stack([x, 1 + 0 * x, x**a])
    assert_is_a_projection(z, p, np.vstack([edge, edge * (1, 1, -1)]))
    assert (abs(p[:, 2]) <= (p[:, 0] + slack) ** a * (p[:, 1] + slack) ** (1 - a)).all()
