"""The energy in each row of a batch of samples, in one pass over them."""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.support.jit import kernel


def row_energy(y: NDArray) -> NDArray:
    """Σ |y|² over the trials and pulses of y (..., J, M, L), for each row: (..., M)."""
    rows = np.ascontiguousarray(y, complex).view(float).reshape(-1, 2 * y.shape[-1])
    return _sums_of_squares(rows).reshape(y.shape[:-1]).sum(axis=-2)


@kernel
def _sums_of_squares(rows: NDArray) -> NDArray:
    out = np.empty(len(rows))
    for i in range(len(rows)):
        total = 0.0
        for k in range(rows.shape[1]):
            total += rows[i, k] * rows[i, k]
        out[i] = total
    return out
