"""G, which turns Fourier coefficients into samples in time.

    G[t, k] = exp(2πi f_k t) / (√K w_t)

A window w, uneven times t and a finer grid f of K bins are all choices of G.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import fft

from cvxpsd.model.window import grid

_MAX_DENSE_DFT = 64  # bins, up to which a product with a matrix is faster than a call to the FFT
_WEAKEST = 1e-4  # of the largest eigenvalue of GᴴG: a pseudo-inverse leaves out weaker modes


@dataclass(frozen=True, eq=False)
class Synthesis:
    """G (L, K), for `times` (L,) in pulse intervals, the window's `taper` (L,), and K `bins`."""

    times: NDArray
    taper: NDArray
    bins: int

    @classmethod
    def identity(cls) -> "Synthesis":
        """The 1 × 1 matrix that stands in, where G is already part of the mixing."""
        return cls(np.zeros(1), np.ones(1), 1)

    @cached_property
    def slots(self) -> NDArray | None:
        """Which row of the inverse DFT each pulse has; or None, if G is not made of such rows."""
        if (self.times % 1).any():
            return None
        slots = (self.times % self.bins).astype(int)
        return slots if np.bincount(slots).max() == 1 else None

    @cached_property
    def is_unitary(self) -> bool:
        return self.slots is not None and len(self.slots) == self.bins and not np.ptp(self.taper)

    @cached_property
    def matrix(self) -> NDArray:
        cycles = np.outer(self.times, grid(self.bins))
        return np.exp(2j * np.pi * cycles) / (np.sqrt(self.bins) * self.taper[:, None])

    @cached_property
    def unweighted(self) -> "TimeModes":
        return TimeModes(self, np.ones(len(self.times)), complex)

    def __call__(self, u: NDArray) -> NDArray:
        """G u along the last axis."""
        return self.unweighted.to_samples(self.unweighted.from_bins(u))

    def adjoint(self, x: NDArray) -> NDArray:
        """Gᴴ x along the last axis."""
        return self.unweighted.to_bins(self.unweighted.from_samples(x))

    def pseudo_inverse(self, x: NDArray) -> NDArray:
        """The smallest u that gives the samples x, as far as they determine it."""
        modes = self.unweighted
        return modes.to_bins(modes.from_samples(x) * modes.inverse_curvature)


class TimeModes:
    """G = E T, factored so that weighted least squares has one equation for each of P modes.

    T (P, K) has orthonormal rows, and Eᴴ diag(weights) E is diagonal. If the times are whole, the
    modes are the pulses and T is part of the inverse DFT. Otherwise they come from an SVD.

    Args:
        synthesis: G.
        weights: (..., 1, L), of the pulses; or (..., M, L) if the times are whole.
        dtype: the complex type in which to work.

    Attributes:
        curvature: (..., 1 or M, P), the diagonal of Eᴴ diag(weights) E.
    """

    def __init__(self, synthesis: Synthesis, weights: NDArray, dtype: DTypeLike) -> None:
        self.bins = synthesis.bins
        self.slots = synthesis.slots
        self.t = None
        if self.slots is None:
            weighted = np.sqrt(np.atleast_2d(weights)).mT * synthesis.matrix
            _, singular_values, t = np.linalg.svd(weighted, full_matrices=False)
            self.curvature = singular_values[..., None, :] ** 2
            self.e = (synthesis.matrix @ t.conj().mT).astype(dtype)
            self.t = t.astype(dtype)
        else:
            # The grid has zero frequency in the middle, which is a phase on each pulse.
            cycles = self.slots * (self.bins // 2) % self.bins / self.bins
            self.e = (np.exp(-2j * np.pi * cycles) / synthesis.taper).astype(dtype)
            self.curvature = weights / synthesis.taper**2
            self.in_order = np.array_equal(self.slots, np.arange(self.bins))
            if self.bins <= _MAX_DENSE_DFT:
                self.t = _inverse_dft(self.bins)[self.slots].astype(dtype)
        self.t_conjugate = None if self.t is None else self.t.conj()

    @cached_property
    def inverse_curvature(self) -> NDArray:
        weakest = _WEAKEST * self.curvature.max() if self.slots is None else 0
        return 1 / np.where(self.curvature > weakest, self.curvature, np.inf)

    def from_bins(self, u: NDArray) -> NDArray:
        """T u."""
        if self.t is not None:
            return _times(u, self.t.mT)
        series = fft.ifft(u, norm="ortho")
        return series if self.in_order else series[..., self.slots]

    def to_bins(self, modes: NDArray) -> NDArray:
        """Tᴴ modes."""
        if self.t_conjugate is not None:
            return _times(modes, self.t_conjugate)
        series = modes
        if not self.in_order:
            series = np.zeros((*modes.shape[:-1], self.bins), modes.dtype)
            series[..., self.slots] = modes
        return fft.fft(series, norm="ortho")

    def to_samples(self, modes: NDArray) -> NDArray:
        """E modes."""
        return _times(modes, self.e.mT) if self.slots is None else modes * self.e

    def from_samples(self, x: NDArray) -> NDArray:
        """Eᴴ x."""
        return _times(x, self.e.conj()) if self.slots is None else x * self.e.conj()


@cache
def _inverse_dft(bins: int) -> NDArray:
    return fft.ifft(np.eye(bins), norm="ortho")


def _times(rows: NDArray, matrix: NDArray) -> NDArray:
    """rows @ matrix, in one call to BLAS if all the rows share the matrix."""
    if matrix.size != matrix.shape[-2] * matrix.shape[-1]:
        return rows @ matrix
    product = rows.reshape(-1, rows.shape[-1]) @ matrix.reshape(matrix.shape[-2:])
    return product.reshape(*rows.shape[:-1], -1)
