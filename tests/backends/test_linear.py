"""Affine expressions as matrices, against CVXPY's own values."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import normal
from scipy import sparse

from cvxpsd.backends.admm.compiler.linear import linearise

C = normal(0, 4, 5)
EXPRESSIONS = {
    "broadcasts": lambda z: z - z[0, :, :1] + 2j,
    "factors": lambda z: -cp.multiply(C[:, 0], z) / C[:3, :1].real,
    "on the right": lambda z: z @ C,
    "on the left": lambda z: C[:, :3] @ z,
    "vectors": lambda z: C[0, :3] @ z[1] @ C[:, 1],
    "a sparse matrix": lambda z: z[0] @ sparse.eye_array(4, 2, k=-1),
    "sums": lambda z: cp.sum(z, axis=(0, 2)) + cp.mean(z),
    "reshapes": lambda z: cp.reshape(z, (4, 6), order="F").T[[0, 0, 5], 1:],
    "stacks": lambda z: cp.hstack([z[0], np.ones((3, 2)), cp.vstack([z[1, 1:], z[0, :1]])]),
    "parts": lambda z: cp.real(1j * z) + 1j * cp.imag(cp.conj(z + 3j)),
    "diagonals": lambda z: cp.diag(cp.diag(z[0, :, :3])),
    "cumulative": lambda z: cp.cumsum(cp.real(z[0]), axis=1),
    "convolution": lambda z: cp.convolve([1.0, -2.0], cp.imag(z[0, 0])),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_the_matrices_give_the_expressions_value(name):
    point = normal(1, 2, 3, 4)
    real = cp.Variable(point.shape, value=point.real)
    imag = cp.Variable(point.shape, value=point.imag)
    expression = EXPRESSIONS[name](real + 1j * imag)
    terms, offset = linearise(expression)
    value = offset + sum(matrix @ leaf.value.ravel() for leaf, matrix in terms.values())
    np.testing.assert_allclose(value, np.ravel(expression.value), atol=1e-12)
