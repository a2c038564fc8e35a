"""The data term, ½ Σ_j ‖y_j − Σ_n A_n G u_jn‖², in one reduced form for every kind of mixing."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from cvxpsd.model.window import dft, idft

# Singular values of A below this are treated as zero, after its columns are normalised.
RANK_TOLERANCE = 1e-9
_MAX_CACHED_ENTRIES = 2**18
_CANCELLATION = 1e-6  # a difference of energies that is smaller than this share has few digits
_MIN_RIDGE = 1e-13  # of the trace, which keeps a Cholesky factor real


def energy(u: NDArray) -> NDArray:
    """Σ_j |u_j|², over the first axis."""
    squares = u.real**2 + u.imag**2
    return squares[0] if len(u) == 1 else squares.sum(axis=0)


def real_form(matrix: Any) -> Any:
    """A dense or sparse matrix as it acts on real parts stacked above imaginary parts."""
    if sparse.issparse(matrix) and not np.iscomplexobj(matrix):
        return sparse.block_diag([matrix, matrix], "csr")
    blocks = [[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]
    return sparse.block_array(blocks, format="csr") if sparse.issparse(matrix) else np.block(blocks)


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
    def unreduced(cls, a: NDArray) -> "Mixing":
        """A itself, in the basis of the elements."""
        return cls(np.eye(len(a)), a, np.ones(a.shape[1], complex))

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


@dataclass(frozen=True, eq=False)
class Observation:
    """The data term as ½ ‖y − forward(u)‖² + outside.

    An array mixes K = N sources at each of P = L pulses. General A_n mix K = N·L components,
    with G folded into the matrix, at P = 1 "pulse".
    """

    mixing: Mixing
    y: NDArray  # (J, r, P): the samples in the mixing's range
    gain: NDArray  # (J or 1, r or 1, P): 1 / window, or 0 at a missing sample
    outside: float  # half the energy that no source can explain
    shape: tuple[int, int, int]  # J, N, L

    @classmethod
    def of(
        cls, y: NDArray, mixing: Mixing, gain: NDArray, shape: tuple[int, int, int]
    ) -> "Observation":
        """Project samples y (J, M, P) onto the mixing's range. `gain` is (P,) or (J, P)."""
        inside = mixing.basis.conj().T @ y
        total = np.vdot(y, y).real
        outside = float(total - np.vdot(inside, inside).real) / 2
        if outside < _CANCELLATION * total:
            outside = float(np.linalg.norm(y - mixing.basis @ inside)) ** 2 / 2
        return cls(mixing, inside, gain.reshape(-1, 1, y.shape[-1]), outside, shape)

    @classmethod
    def with_holes(
        cls, y: NDArray, a: NDArray, gain: NDArray, known: NDArray, shape: tuple[int, int, int]
    ) -> "Observation":
        """The data term of the `known` samples alone.

        Args:
            y, known: (J, M, P). y is zero where it is not known.
            a: (M, K), the mixing.
            gain: (P,), 1 / window.
            shape: J, N and L.
        """
        working = known.any(axis=(0, 2))
        y = y[:, working]
        a = a[working]
        known = known[:, working]
        if (known == known[:, :1]).all():  # what is missing is whole pulses
            return cls.of(y, Mixing.factor(a), gain * known[:, 0], shape)
        # Each pulse has a range of its own, so the samples stay as they are.
        return cls(Mixing.unreduced(a), y, gain * known, 0.0, shape)

    @cached_property
    def window(self) -> NDArray:
        """1 / gain, or zero at a missing sample."""
        return np.divide(1, self.gain, out=np.zeros(self.gain.shape), where=self.gain > 0)

    def forward(self, u: NDArray) -> NDArray:
        """H u, the samples (J, r, P) that u (J, N, L) would give."""
        phased = u.reshape(len(u), -1, self.y.shape[-1]) * self.mixing.phase[:, None]
        return idft(apply(self.mixing.matrix, phased)) * self.gain

    def adjoint(self, residual: NDArray) -> NDArray:
        """Hᴴ r, shaped like u."""
        phased = apply(self.mixing.matrix.conj().T, dft(residual * self.gain))
        return (phased * self.mixing.phase.conj()[:, None]).reshape(self.shape)

    def value(self, u: NDArray) -> float:
        return float(np.linalg.norm(self.y - self.forward(u))) ** 2 / 2 + self.outside

    def amplitude(self) -> float:
        """The rms of u that would explain the data if all sources were alike."""
        return float(np.linalg.norm(self.y) / self.mixing.norm / np.sqrt(np.prod(self.shape)))

    @cached_property
    def matched_filter(self) -> NDArray:
        """The rms, over trials, of the matched filter's output: (N, L)."""
        return np.sqrt(energy(self.adjoint(self.y)) / self.shape[0])

    def ridge(self, weight: float) -> NDArray:
        """The u (J, N, L) of the signals x that minimise ‖y − Ax‖² + weight ‖x‖²."""
        a = self.mixing.matrix
        gram = a @ a.conj().T
        gram[np.diag_indices(len(a))] += weight + _MIN_RIDGE * gram.trace()
        inverse = linalg.cho_solve(
            linalg.cho_factor(gram, check_finite=False), a, check_finite=False
        )
        phased = apply(inverse.conj().T, dft(self.y * self.window))
        return (phased * self.mixing.phase.conj()[:, None]).reshape(self.shape)
