"""Least squares in u, when each bin has a variance of its own."""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.model.mixing import Observation
from cvxpsd.model.window import dft, idft

MAX_ITER = 5000


class Ridge:
    """Minimises ½ ‖b − H u‖² + ½ Σ |u|² / variance, where H is `data.forward`.

    The minimum has u = variance · Hᴴ r, and its residual r solves (I + H variance Hᴴ) r = b. That
    matrix has one block for each pulse if the variance is the same in every bin, and one for each
    bin if the gain is the same at every pulse. Otherwise its blocks are only a preconditioner for
    conjugate gradients (Hestenes and Stiefel 1952).

    Args:
        data: the data term.
        variance: broadcasts to (N, L). Where it is zero, so is u.
    """

    def __init__(self, data: Observation, variance: NDArray) -> None:
        self.data = data
        self.variance = variance
        matrix = data.mixing.matrix
        _, rank, pulses = data.y.shape
        by_bin = np.broadcast_to(variance, data.shape[1:]).reshape(-1, pulses).T
        self.by_pulse = not np.ptp(by_bin, axis=0).any()
        if self.by_pulse:
            gain = data.gain.mT if np.ptp(data.gain) else data.gain[:1, :1, :1]
            covariance = (matrix * by_bin[0]) @ matrix.conj().T
            blocks = np.eye(rank) + gain[..., None] * covariance * gain[..., None, :]
        else:
            noise = np.mean(data.window[data.gain > 0] ** 2)
            blocks = noise * np.eye(rank) + (matrix * by_bin[:, None]) @ matrix.conj().T
        self.inverses = np.linalg.inv(blocks)

    def u(self, residual: NDArray) -> NDArray:
        """The u (J, N, L) that leaves this residual at the minimum."""
        return self.variance * self.data.adjoint(residual)

    def residual(
        self, b: NDArray, reduction: float, start: NDArray | None = None
    ) -> tuple[NDArray, bool]:
        """Find r, shaped like `data.y`, and say whether its error fell by `reduction`."""
        r = np.zeros_like(b) if start is None else start.copy()
        error = b - self._times(r)
        direction = self._precondition(error)
        error_norm = np.vdot(error, direction).real
        target = reduction**2 * error_norm
        for _ in range(MAX_ITER):
            if error_norm <= target:
                return r, True
            product = self._times(direction)
            step = error_norm / np.vdot(direction, product).real
            r += step * direction
            error -= step * product
            preconditioned = self._precondition(error)
            last_norm = error_norm
            error_norm = np.vdot(error, preconditioned).real
            direction = preconditioned + error_norm / last_norm * direction
        return r, False

    def _times(self, r: NDArray) -> NDArray:
        return r + self.data.forward(self.u(r))

    def _precondition(self, r: NDArray) -> NDArray:
        if self.by_pulse:
            return self._by_blocks(r)
        # A missing sample has nothing on its right-hand side, so its residual stays at zero.
        window = self.data.window
        return window * idft(self._by_blocks(dft(window * r)))

    def _by_blocks(self, r: NDArray) -> NDArray:
        columns = np.ascontiguousarray(r.mT)[..., None]
        if np.iscomplexobj(self.inverses):
            return (self.inverses @ columns)[..., 0].mT
        return (self.inverses @ columns.view(float)).view(complex)[..., 0].mT
