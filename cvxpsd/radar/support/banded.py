"""Positive definite band matrices: their Cholesky factor, solves, and the band of the inverse.

A matrix of size n is stored as (n, width). Entry [i, d] is the one in row i + d and column i.
These kernels work on several matrices at once; see `lanes.py`.
"""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.support.lanes import LANES, group, reals, sqrt
from cvxpsd.support.jit import inner_kernel, kernel


@inner_kernel
def factor(band: NDArray) -> None:
    """Overwrite a matrix with its lower Cholesky factor, or with NaN if it is not positive.

    The diagonal is kept as its reciprocal, since a division takes as long as 20 products.
    """
    size, width = band.shape
    for i in range(size):
        column = band[i]
        count = min(width, size - i)
        scale = 1 / sqrt(column[0])
        column[0] = scale
        for d in range(1, count):
            column[d] *= scale
        for d in range(1, count):
            later = band[np.uint64(i + d)]
            entry = column[d]
            for e in range(count - d):
                later[e] -= entry * column[np.uint64(d + e)]


@inner_kernel
def solve(lower: NDArray, x: NDArray) -> None:
    """Overwrite the right-hand side x (n,) with the solution, given the `factor`."""
    size, width = lower.shape
    for i in range(size):
        known = x[i] * lower[i, 0]
        x[i] = known
        for d in range(1, min(width, size - i)):
            x[np.uint64(i + d)] -= lower[i, d] * known
    for i in range(size - 1, -1, -1):
        remainder = x[i]
        for d in range(min(width, size - i) - 1, 0, -1):
            remainder -= lower[i, np.uint64(d)] * x[np.uint64(i + d)]
        x[i] = remainder * lower[i, 0]


@inner_kernel
def invert(band: NDArray, column: NDArray) -> None:
    """Overwrite a `factor` with the band of the inverse (Takahashi, Fagan and Chen 1973).

    Working up from the last row, each entry needs only the factor and the entries below it.
    `column` (width,) is room to work in.
    """
    size, width = band.shape
    for i in range(size - 1, -1, -1):
        inverse = band[i]
        count = min(width, size - i)
        diagonal = inverse[0] * inverse[0]
        for d in range(1, count):
            column[d] = -inverse[d] * inverse[0]
            inverse[d] = 0
        for d in range(1, count):
            later = band[np.uint64(i + d)]
            entry = column[d]
            total = inverse[d] + later[0] * entry
            for e in range(1, count - d):
                below = np.uint64(d + e)
                total += later[e] * column[below]
                inverse[below] += later[e] * entry
            inverse[d] = total
            diagonal += entry * total
        inverse[0] = diagonal


def positive_inverse(matrices: NDArray) -> NDArray:
    """Invert full Hermitian matrices (G, n, n). Real ones take a fifth of LAPACK's time."""
    return np.linalg.inv(matrices) if np.iscomplexobj(matrices) else _full_inverse(matrices)


@kernel
def _full_inverse(matrices: NDArray) -> NDArray:
    count, size, _ = matrices.shape
    out = np.empty(matrices.shape)
    band = reals((size, size))
    column = reals((size,))
    for first in range(0, count, LANES):
        row = group(first, count)
        for i in range(size):
            for d in range(size - i):
                band[i, d] = matrices[row, i, i + d]
        factor(band)
        invert(band, column)
        for i in range(size):
            for j in range(size):
                out[row, i, j] = band[min(i, j), abs(i - j)]
    return out
