"""The paper's Algorithm 1 in NumPy, with its appendix's shortcuts for weather radar."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from reference.notation import difference


def prox_phi(v: NDArray, sigma: NDArray, kappa: float) -> tuple[NDArray, NDArray]:
    """prox of κφ at v (J, ...) and σ (...), by Cardano's formula."""
    J, norm = len(v), np.sqrt((abs(v) ** 2).sum(axis=0))
    p, c = 2 * sigma / kappa + 2 - J, norm / kappa
    D = -(c**2) - p**3 / 27
    s, one, three = np.empty_like(p), D <= 0, D > 0  # the cubic's real roots
    s[one] = np.cbrt(c[one] + np.sqrt(-D[one])) + np.cbrt(c[one] - np.sqrt(-D[one]))
    s[three] = 2 * np.sqrt(-p[three] / 3) * np.cos(np.arctan2(np.sqrt(D[three]), c[three]) / 3)
    zero = 2 * kappa * sigma + norm**2 <= J * kappa**2
    direction = v / np.where(norm > 0, norm, 1)
    return np.where(zero, 0, v - kappa * s * direction), np.where(
        zero, 0, sigma + kappa * (s**2 - J) / 2
    )


def project_l1_ball(eta: NDArray, alpha: float) -> NDArray:
    if abs(eta).sum() <= alpha:
        return eta
    descending = -np.sort(-abs(eta).ravel())
    levels = (descending.cumsum() - alpha) / (1 + np.arange(eta.size))
    return np.sign(eta) * (abs(eta) - levels[descending >= levels][-1]).clip(0)


def _data_step(y: NDArray, A: NDArray, gamma: float) -> Callable[[NDArray], NDArray]:
    """t ↦ (I + γAᴴA)⁻¹(γAᴴy + t), for t of shape (J, N, L)."""
    if A.ndim == 3:  # A = [A_1 … A_N] acts on every source and pulse at once
        A, y = np.hstack(A), y[..., None]
    inverse = np.linalg.inv(np.eye(A.shape[1]) + gamma * A.conj().T @ A)
    Ahy = gamma * A.conj().T @ y
    return lambda t: (inverse @ (Ahy + t.reshape(Ahy.shape))).reshape(t.shape)


def iterate(
    y: NDArray, A: NDArray, w: NDArray, lam: float, alpha: float | None, r: int, gamma: float
) -> Iterator[tuple[NDArray, NDArray]]:
    """Yield (ũ, σ̃) for ever: for y (J, d) and A_n (N, d, L), or y (J, M, L) and steering (M, N)."""
    J, L, N = len(y), len(w), len(A) if A.ndim == 3 else A.shape[1]
    w, Dr = w * np.sqrt(L) / np.linalg.norm(w), difference(L, r)
    smoother = np.linalg.inv(np.eye(L) + Dr.T @ Dr)
    data_step = _data_step(y, A, gamma)

    def F(x: NDArray) -> NDArray:
        return np.fft.fftshift(np.fft.fft(x, norm="ortho"), axes=-1)

    def Fh(u: NDArray) -> NDArray:
        return np.fft.ifft(np.fft.ifftshift(u, axes=-1), norm="ortho")

    x, u_tilde, q, r_dual = (np.zeros((J, N, L), complex) for _ in range(4))
    sigma_tilde, eta, tau, zeta = (np.zeros((N, L)) for _ in range(4))
    while True:
        # GGᴴ is diagonal, so (I + GᴴG)⁻¹ is a division at each pulse.
        Gu = (x - q + w * Fh(u_tilde - r_dual)) / (1 + w**2)
        u = F(w * Gu)
        sigma = ((eta - zeta) @ Dr + (sigma_tilde - tau)) @ smoother
        Dsigma = sigma @ Dr.T

        x = data_step(Gu + q)
        u_tilde, sigma_tilde = prox_phi(u + r_dual, sigma + tau, gamma * lam)
        eta = project_l1_ball(Dsigma + zeta, np.inf if alpha is None else alpha)

        q, r_dual = q + Gu - x, r_dual + u - u_tilde
        tau, zeta = tau + sigma - sigma_tilde, zeta + Dsigma - eta
        yield u_tilde, sigma_tilde
