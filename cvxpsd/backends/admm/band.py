"""Many Hermitian band matrices of one size, factored and solved side by side.

`band` is (size, width, matrices), and band[i, d] is the entry d places to the left of the diagonal
in row i. The innermost loops run over the matrices, so that they vectorise.
"""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.support.jit import kernel

_NEGLIGIBLE = 1e-30  # L's entries can decay into subnormal numbers, which are slow


@kernel
def factor(band: NDArray) -> None:
    """Overwrite each matrix with L D Lᴴ, and with 1 / D on the diagonal."""
    size, width, matrices = band.shape
    for i in range(size):
        used = min(i + 1, width)
        for d in range(used - 1, 0, -1):
            for e in range(d + 1, used):
                for m in range(matrices):
                    band[i, d, m] -= band[i, e, m] * np.conj(band[i - d, e - d, m])
        for d in range(1, used):
            for m in range(matrices):
                entry = band[i, d, m] * band[i - d, 0, m]
                band[i, 0, m] -= entry * np.conj(band[i, d, m])
                band[i, d, m] = entry if abs(entry.real) + abs(entry.imag) > _NEGLIGIBLE else 0
        for m in range(matrices):
            band[i, 0, m] = 1 / band[i, 0, m].real


@kernel
def solve(band: NDArray, x: NDArray) -> None:
    """Overwrite the right-hand sides x (size, matrices) with the solutions."""
    size, width, matrices = band.shape
    for i in range(size):
        row = x[i]
        for d in range(1, min(i + 1, width)):
            entries = band[i, d]
            earlier = x[i - d]
            for m in range(matrices):
                row[m] -= entries[m] * earlier[m]
    for i in range(size - 1, -1, -1):
        row = x[i]
        inverse = band[i, 0]
        for m in range(matrices):
            row[m] *= inverse[m]
        for d in range(1, min(size - i, width)):
            entries = band[i + d, d]
            later = x[i + d]
            for m in range(matrices):
                row[m] -= np.conj(entries[m]) * later[m]
