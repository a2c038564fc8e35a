"""The tuned path for smoothness: penalties that are declared as stencils and ℓ1 norms."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from cvxpsd.backends.admm import kernels
from cvxpsd.backends.admm.block import Block, Pair
from cvxpsd.backends.admm.circulant import Circulant
from cvxpsd.backends.admm.stack import Stack


class NormStep:
    """The linear step in σ, and the prox of every norm.

    σ is held to its target with `weight`, and norm i to its own with `beta[i]`.
    """

    def __init__(
        self,
        norms: Stack,
        lam: float,
        unit: NDArray,
        weight: float,
        beta: NDArray,
        start: Pair,
        dtype: DTypeLike,
    ) -> None:
        self.norms = norms
        size, price = norms.row_units(unit), beta[:, None, None]
        self.block = block = Block(start, size, price, dtype)
        self.terms, self.levels = list[tuple](), list[Any]()
        for span, alpha in norms.spans:
            # Weights are divided by their largest, so that float32 holds them at any scale.
            heaviest, largest = norms.weights[span].max() or 1.0, size[span].max()
            weights = (norms.weights[span] * (1 / heaviest)).astype(dtype)
            slope = weights * (1 / price[span]).astype(dtype)
            weights *= (size[span] / largest).astype(dtype)
            arrays = [block.x[span], block.carry[span], block.target[span], slope, weights]
            radius = None if alpha is None else alpha / heaviest / largest
            each = isinstance(alpha, np.ndarray)
            self.terms.append((*(arrays if each else map(np.ravel, arrays)), radius))
            self.levels.append(float(heaviest / lam) if radius is None else 0.0 * radius)

        self._prepare(unit, weight, beta, dtype)

    def _prepare(self, unit: NDArray, weight: float, beta: NDArray, dtype: DTypeLike) -> None:
        norms, size, (_, sources, pulses) = self.norms, self.norms.row_units(unit), self.norms.shape
        # Dividing the system by `weight` leaves σ's target with a coefficient of one.
        share = beta / weight
        self.taps = norms.taps.astype(dtype)
        self.back_taps = (norms.taps * share[norms.table[:, 0]]).astype(dtype)
        forth = {i: matrix * unit / size[i] for i, matrix in norms.across.items()}
        back = {i: share[i] * matrix.T for i, matrix in norms.across.items()}
        self.across = [(i, forth[i].astype(dtype), back[i].astype(dtype)) for i in forth]
        coupling = np.sum([back[i] @ forth[i] for i in forth], axis=0) if forth else None
        symbol = np.einsum("b,bif,bjf->fij", share, norms.symbol.conj(), norms.symbol)
        symbol[:, 0, 0] += 1
        self.solve = Circulant(symbol, coupling, unit, pulses, dtype)
        self.right, self.x = np.zeros((2, norms.variables, sources, pulses), dtype)

    def linear(self, target: NDArray, out: NDArray) -> None:
        self.right[0], self.right[1:] = target, 0
        kernels.add_stencils(self.right, self.block.target, self.norms.transposed, self.back_taps)
        for i, _, back in self.across:
            self.right[0] += back @ self.block.target[i]
        self.solve(self.right, self.x)
        out[:] = self.x[0]
        self.block.x.fill(0)
        kernels.add_stencils(self.block.x, self.x, self.norms.table, self.taps)
        for i, forth, _ in self.across:
            np.matmul(forth, out, out=self.block.x[i])

    def prox(self) -> None:
        for i, (x, carry, target, slope, weights, radius) in enumerate(self.terms):
            if x.ndim > 1:
                kernels.shrink_each(x, carry, target, slope, weights, radius, self.levels[i])
                continue
            if radius is not None:
                self.levels[i] = kernels.ball_level(
                    x, carry, slope, weights, radius, self.levels[i]
                )
            kernels.shrink(x, carry, target, slope, self.levels[i])
