"""Positive definite band matrices: their Cholesky factor, solves, and the band of the inverse.

A batch of G matrices of size n is stored as (G, n, reach + 1). Entry [g, i, d] is the one in
row i + d and column i.
"""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.support.jit import kernel


@kernel
def factor(matrices: NDArray) -> None:
    """Overwrite each matrix with its lower Cholesky factor, or with NaN if it is not positive."""
    size, width = matrices.shape[1:]
    for matrix in matrices:
        for i in range(size):
            column = matrix[i]
            scale = 1 / np.sqrt(column[0])
            for d in range(width):
                column[d] *= scale
            for d in range(1, min(width, size - i)):
                later, below, entry = matrix[i + d], column[d:], column[d]
                if entry != 0:
                    for e in range(width - d):
                        later[e] -= entry * below[e]


@kernel
def solve(factors: NDArray, right_sides: NDArray) -> NDArray:
    """Solve each system, from its Cholesky factor, for a right-hand side (G, n)."""
    size, width = factors.shape[1:]
    solutions = right_sides.copy()
    for g in range(len(factors)):
        lower, x = factors[g], solutions[g]
        for i in range(size):
            x[i] /= lower[i, 0]
            for d in range(1, min(width, size - i)):
                x[i + d] -= lower[i, d] * x[i]
        for i in range(size - 1, -1, -1):
            known = 0.0
            for d in range(1, min(width, size - i)):
                known += lower[i, d] * x[i + d]
            x[i] = (x[i] - known) / lower[i, 0]
    return solutions


@kernel
def inverse(factors: NDArray) -> NDArray:
    """Find the entries of each inverse that lie in the band (Takahashi, Fagan and Chen 1973).

    Working up from the last row, each needs only the factor and the entries below it.
    """
    size, width = factors.shape[1:]
    inverses = np.zeros_like(factors)
    whole_rows = np.zeros((size + width, 2 * width - 1))  # with both sides of the diagonal
    for g in range(len(factors)):
        for i in range(size - 1, -1, -1):
            column = factors[g, i]
            found, below = inverses[g, i], column[1:]
            diagonal = 1 / column[0]
            for d in range(1, min(width, size - i)):
                row = whole_rows[i + d, width - d :]
                total = 0.0
                for e in range(width - 1):
                    total += below[e] * row[e]
                found[d] = -total / column[0]
                diagonal -= column[d] * found[d]
            found[0] = diagonal / column[0]
            for d in range(width):
                whole_rows[i, width - 1 + d] = found[d]
                whole_rows[i + d, width - 1 - d] = found[d]
    return inverses
