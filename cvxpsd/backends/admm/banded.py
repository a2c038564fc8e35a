"""The linear step in σ when every bin has its own step size, by a banded Cholesky factor.

Bins are taken in the order 0, L − 1, 1, L − 2 …, which turns a periodic band into a plain one of
twice the width. The innermost loops run over the sources.
"""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.support.jit import kernel

# Beta over weight. Below it, single precision moves x by some 1e-5, and is twice as fast.
_MILD = 1e5


class Banded:
    """Minimises Σ weight (x − target)² + Σ_i Σ beta_i (D_i x − z_i)², for arrays (N, L).

    `table` and `taps` give the stencils D_i, as for `add_stencils`. Where beta is large the work
    is in double precision, so single is always enough for the arguments and results.
    """

    def __init__(self, shape: tuple[int, ...], table: NDArray, taps: NDArray) -> None:
        sources, pulses = shape
        bins, self.table, self.taps = np.arange(pulses), table, taps
        self.place = np.minimum(2 * bins, 2 * (pulses - bins) - 1)
        self.band = np.empty((pulses, 2 * table[:, 2].max() + 1, sources))

    def factor(self, weight: NDArray, beta: NDArray) -> None:
        self.weight, self.beta = weight, beta
        self.band[:] = 0
        self.band[self.place, 0] = weight.T
        _fill(self.band, np.ascontiguousarray(beta.mT, float), self.table, self.taps, self.place)
        _factor(self.band)
        mild = weight.dtype == np.float32 and beta.max() < _MILD * weight.min()
        self.lower = self.band.astype(np.float32 if mild else float, copy=False)
        self.work = np.empty_like(self.lower[:, 0], order="C")
        self.stencils = self.table, self.taps.astype(self.lower.dtype), self.place

    def __call__(self, target: NDArray, z: NDArray, x: NDArray, differences: NDArray) -> None:
        """Write x, and each D_i x."""
        _solve(
            self.lower, *self.stencils, self.weight, self.beta, target, z, self.work, x, differences
        )


@kernel
def _fill(band: NDArray, beta: NDArray, table: NDArray, taps: NDArray, place: NDArray) -> None:
    """band[k, d] is the entry d places to the left of the diagonal in row k."""
    pulses = len(band)
    for a in range(len(taps)):
        for b in range(len(taps)):
            for k in range(pulses if table[a, 0] == table[b, 0] else 0):
                i, j = place[(k + table[a, 2]) % pulses], place[(k + table[b, 2]) % pulses]
                for n in range(band.shape[2] if i >= j else 0):
                    band[i, i - j, n] += taps[a] * taps[b] * beta[table[a, 0], k, n]


@kernel
def _factor(band: NDArray) -> None:
    """In place, as L D Lᵀ, with 1 / D on the diagonal."""
    pulses, width, sources = band.shape
    for k in range(pulses):
        reach = min(k + 1, width)
        for d in range(reach - 1, 0, -1):
            for e in range(d + 1, reach):
                for n in range(sources):
                    band[k, d, n] -= band[k, e, n] * band[k - d, e - d, n]
        for d in range(1, reach):
            for n in range(sources):
                entry = band[k, d, n] * band[k - d, 0, n]
                band[k, 0, n] -= entry * band[k, d, n]
                band[k, d, n] = entry if abs(entry) > 1e-30 else 0.0  # subnormal numbers are slow
        for n in range(sources):
            band[k, 0, n] = 1 / band[k, 0, n]


@kernel
def _solve(
    band: NDArray,
    table: NDArray,
    taps: NDArray,
    place: NDArray,
    weight: NDArray,
    beta: NDArray,
    target: NDArray,
    z: NDArray,
    work: NDArray,
    x: NDArray,
    differences: NDArray,
) -> None:
    pulses, width, sources = band.shape
    row, total = np.empty(pulses + width, band.dtype), np.empty(pulses, band.dtype)
    reach = width // 2
    for n in range(sources):
        for k in range(pulses):
            total[k] = weight[n, k] * target[n, k]
        for a in range(len(taps)):
            i, shift, tap = table[a, 0], np.uint64(reach - table[a, 2]), taps[a]
            if a == 0 or i != table[a - 1, 0]:
                for k in range(pulses):
                    row[np.uint64(reach + k)] = beta[i, n, k] * z[i, n, k]
                for k in range(reach):
                    row[k] = row[pulses + k]
            for k in range(pulses):
                total[k] += tap * row[np.uint64(k) + shift]
        for k in range(pulses):
            work[np.uint64(place[k]), n] = total[k]
    for k in range(pulses):
        for d in range(1, min(k + 1, width)):
            for n in range(sources):
                work[k, n] -= band[k, d, n] * work[k - d, n]
    for k in range(pulses - 1, -1, -1):
        for n in range(sources):
            work[k, n] *= band[k, 0, n]
        for d in range(1, min(pulses - k, width)):
            for n in range(sources):
                work[k, n] -= band[k + d, d, n] * work[k + d, n]
    for n in range(sources):
        for k in range(pulses):
            row[k] = work[np.uint64(place[k]), n]
        for k in range(pulses):
            x[n, k], total[k] = row[k], 0
        for k in range(reach):
            row[pulses + k] = row[k]
        for a in range(len(taps)):
            i, shift, tap = table[a, 0], np.uint64(table[a, 2]), taps[a]
            for k in range(pulses):
                total[k] += tap * row[np.uint64(k) + shift]
            if a == len(taps) - 1 or i != table[a + 1, 0]:
                for k in range(pulses):
                    differences[i, n, k], total[k] = total[k], 0
