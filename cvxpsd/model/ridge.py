"""Least squares in u, when each bin has a variance of its own."""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.model.mixing import apply
from cvxpsd.model.observation import Observation

MAX_ITER = 5000
_TINY = 1e-300


class Ridge:
    """Minimises ½ Σ weights |b − H u|² + ½ Σ |u|² / variance, where H is `data.forward`.

    The minimum has u = variance · Hᴴ μ, where μ is the weighted residual. That solves

        (1 / weights + H variance Hᴴ) μ = b.

    The matrix has one block for each bin if G is unitary and the weights are equal. Otherwise those
    blocks are a preconditioner for conjugate gradients (Hestenes and Stiefel 1952).

    Args:
        data: the forward model.
        variance: (G·N, K). Where it is zero, so is u.
        weights: broadcasts to y. Where it is zero, the sample is left out.
    """

    def __init__(self, data: Observation, variance: NDArray, weights: NDArray) -> None:
        self.data = data
        self.variance = variance
        self.is_used = weights > 0
        self.noise = np.divide(1, weights, out=np.zeros(weights.shape), where=self.is_used)
        axes = 0, 2, 3
        used = self.is_used.sum(axes, keepdims=True).clip(1)
        self.mean_weight = weights.sum(axes, keepdims=True) / used + _TINY

        matrix = data.mixing.matrix
        by_bin = variance.reshape(data.gates, -1, data.synthesis.bins).mT
        covariance = (matrix * by_bin[:, :, None]) @ matrix.conj().T
        white = np.eye(len(matrix)) / self.mean_weight[0, ..., None]
        self.inverses = np.linalg.inv(white + covariance)

    def u(self, multiplier: NDArray) -> NDArray:
        """The u (J, G·N, K) that has this μ at the minimum."""
        return self.variance * self.data.adjoint(multiplier)

    def multiplier(
        self, b: NDArray, reduction: float, start: NDArray | None = None
    ) -> tuple[NDArray, bool]:
        """Find μ, shaped like y, and say whether its error fell by `reduction` in every gate."""
        mu = np.zeros_like(b) if start is None else start.copy()
        error = b * self.is_used - self._times(mu)
        direction = self._precondition(error)
        error_norm = _dot(error, direction)
        target = reduction**2 * error_norm
        for _ in range(MAX_ITER):
            is_moving = error_norm > target
            if not is_moving.any():
                return mu, True
            product = self._times(direction)
            step = is_moving * error_norm / (_dot(direction, product) + _TINY)
            mu += step * direction
            error -= step * product
            preconditioned = self._precondition(error)
            last_norm = error_norm
            error_norm = _dot(error, preconditioned)
            direction = preconditioned + is_moving * error_norm / (last_norm + _TINY) * direction
        return mu, False

    def _times(self, mu: NDArray) -> NDArray:
        return mu * self.noise + self.data.forward(self.u(mu)) * self.is_used

    def _precondition(self, error: NDArray) -> NDArray:
        """The blocks act in the range of H. Outside it there is only noise."""
        basis = self.data.mixing.basis
        time = self.data.synthesis.unweighted
        modes = time.from_samples(apply(basis.conj().T, error)) * time.inverse_curvature
        by_bin = np.ascontiguousarray(time.to_bins(modes).mT)[..., None]
        solved = time.from_bins(apply(self.inverses, by_bin)[..., 0].mT) * time.inverse_curvature
        inside = apply(basis, time.to_samples(solved - self.mean_weight * modes))
        return (self.mean_weight * error + inside) * self.is_used


def _dot(a: NDArray, b: NDArray) -> NDArray:
    """Re⟨a, b⟩ in each gate, shaped to multiply samples."""
    flat = (*a.shape[:2], -1)
    return np.vecdot(a.reshape(flat), b.reshape(flat)).real.sum(axis=0)[:, None, None]
