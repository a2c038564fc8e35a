"""The paper's matrices, dense, and its observation model in the general form."""

import numpy as np
from numpy.typing import NDArray


def synthesis(w: NDArray) -> NDArray:
    """G = W⁻¹Fᴴ, with the window scaled to norm √L."""
    L = len(w)
    f = (np.arange(L) - L // 2) / L
    F = np.exp(-2j * np.pi * np.outer(f, np.arange(L))) / np.sqrt(L)
    return F.conj().T / (w * np.sqrt(L) / np.linalg.norm(w))[:, None]


def difference(L: int, r: int) -> NDArray:
    """Dʳ, where D is the periodic first difference."""
    D = np.eye(L, k=1) + np.eye(L, k=1 - L) - np.eye(L)
    return np.linalg.matrix_power(D, r)


def general(y: NDArray, S: NDArray) -> tuple[NDArray, NDArray]:
    """An array's y (J, M, L) and steering matrix S (M, N), as y (J, d) and A_n (N, d, L)."""
    J, _, L = y.shape
    A = np.array([np.kron(np.eye(L), a[:, None]) for a in S.T])
    return y.transpose(0, 2, 1).reshape(J, -1), A


def objective(y: NDArray, A: NDArray, w: NDArray, lam: float, u: NDArray, sigma: NDArray) -> float:
    """The model's value at u (J, N, L) and σ (N, L), for y (J, d) and A_n (N, d, L)."""
    residual = y - np.einsum("ndl,jnl->jd", A, u @ synthesis(w).T)
    size, J = (abs(u) ** 2).sum(axis=0), len(u)
    with np.errstate(divide="ignore", invalid="ignore"):
        phi = np.where(size > 0, size / (2 * sigma), 0) + J * sigma / 2
    return float((abs(residual) ** 2).sum() / 2 + lam * phi.sum())
