"""The mixing matrix A, factored once, and the array helpers that go with it."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

# Singular values of A below this are treated as zero, after its columns are normalised.
RANK_TOLERANCE = 1e-9
_MAX_CACHED_ENTRIES = 2**18


def energy(u: NDArray) -> NDArray:
    """Σ_j |u_j|², over the first axis."""
    squares = u.real**2 + u.imag**2
    return squares[0] if len(u) == 1 else squares.sum(axis=0)


def apply(matrix: NDArray, x: NDArray) -> NDArray:
    """`matrix @ x` for complex x, in its precision, and at half the cost if the matrix is real."""
    x = np.asarray(x, np.result_type(x, np.complex64))
    if matrix.shape == (1, 1):  # as for a single antenna, which a matrix product would slow tenfold
        return x if matrix.item() == 1 else x * complex(matrix.item())
    if np.iscomplexobj(matrix):
        return matrix.astype(x.dtype, copy=False) @ x
    parts = np.ascontiguousarray(x).view(x.real.dtype)
    return (matrix.astype(parts.dtype, copy=False) @ parts).view(x.dtype)


@dataclass(frozen=True, eq=False)
class Mixing:
    """A (M, K) as `basis @ matrix * phase`: orthonormal (M, r), (r, K), and K unit factors.

    `matrix` is real if the array is symmetric about its centre, as every uniform one is.
    """

    basis: NDArray
    matrix: NDArray
    phase: NDArray

    @classmethod
    def identity(cls, size: int) -> "Mixing":
        """No mixing, in real arithmetic, which is four times as fast."""
        return cls(np.eye(size), np.eye(size), np.ones(size))

    @classmethod
    def factor(cls, a: NDArray) -> "Mixing":
        """By a pivoted QR. Small ones are cached, since many problems have the same array."""
        if a.size > _MAX_CACHED_ENTRIES:
            return cls._factor(a)
        return _cached(a.astype(complex).tobytes(), len(a))

    @classmethod
    def _factor(cls, a: NDArray) -> "Mixing":
        norms = np.linalg.norm(a, axis=0)
        columns = a * (1 / np.where(norms > 0, norms, 1))
        phase = np.exp(0.5j * np.angle((columns * columns[::-1]).sum(axis=0)))
        columns = columns * phase.conj()
        symmetric = np.linalg.norm(columns[::-1] - columns.conj()) < RANK_TOLERANCE
        if symmetric:  # then a unitary blend of each element with its mirror image is real
            columns = columns.real - columns.imag
        q, r, pivots = linalg.qr(columns, mode="economic", pivoting=True, check_finite=False)
        rank = max(1, int((abs(r.diagonal()) > RANK_TOLERANCE).sum()))
        basis = q[:, :rank]
        if symmetric:
            basis = basis * (0.5 - 0.5j) + basis[::-1] * (0.5 + 0.5j)
        return cls(basis, np.ascontiguousarray(r[:rank, np.argsort(pivots)] * norms), phase)

    @cached_property
    def norm(self) -> float:
        """The rms length of a column, or 1 if all are zero."""
        return float(np.linalg.norm(self.matrix) / np.sqrt(self.matrix.shape[1])) or 1.0


@lru_cache(4)
def _cached(entries: bytes, rows: int) -> Mixing:
    return Mixing._factor(np.frombuffer(entries, complex).reshape(rows, -1))
