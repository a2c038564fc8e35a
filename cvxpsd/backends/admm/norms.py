"""A model's declared penalties, as the ADMM starts, tunes and steps them."""

import numpy as np
from numpy.typing import DTypeLike, NDArray

from cvxpsd.backends.admm import kernels
from cvxpsd.backends.admm.bin_step import BinStep
from cvxpsd.backends.admm.block import Pair
from cvxpsd.backends.admm.norm_step import NormStep
from cvxpsd.backends.admm.stack import Stack

_WIDEST = 4  # order of difference, beyond which a banded solve costs more than it saves


class Norms(Stack):
    """The `Prior` of the tuned path."""

    def start(self, sigma: NDArray) -> Pair:
        """The stack at σ, with the auxiliary variables and the multipliers at zero."""
        x, out = np.zeros((self.variables, *sigma.shape)), np.zeros(self.shape)
        x[0] = sigma
        kernels.add_stencils(out, x, self.table, self.taps)
        for i, matrix in self.across.items():
            out[i] = matrix @ sigma
        return Pair(out, np.zeros(self.shape))

    def refuse_if_unsolvable(self) -> None:
        """Zero meets every bound on a norm, and no norm is negative."""

    def first_beta(self) -> NDArray:
        # A spectrum spreads over more bins as L grows, and its differences shrink accordingly.
        spread = [
            1 if i in self.across else max(self.shape[2] / 32, 1) for i in range(self.shape[0])
        ]
        return 0.5 * self.trials * np.array(spread) ** (1.5 * self.orders)

    def beta_range(self) -> tuple[float, NDArray]:
        """Past the upper end even the slowest wave is pinned, and nothing more is gained."""
        slowest = np.maximum(self.lengths / (2 * np.pi), 1) ** (2.0 * self.orders)
        return 1e-3, np.minimum(self.trials * slowest, 1e13 / 4.0**self.orders)

    def is_banded(self) -> bool:
        plain = self.variables == 1 and not self.across and len(self.norms) > 0
        return plain and self.orders.max() <= _WIDEST and self.shape[2] > 4 * _WIDEST

    def condition(self, beta: NDArray) -> float:
        if self.is_banded():
            return 1
        return 1 + float((beta * 4.0**self.orders).sum()) / self.trials

    def balance(self, pair: Pair, unit: NDArray) -> tuple[NDArray, NDArray]:
        rows = self.row_units(unit)[..., 0]
        primal, dual = (np.einsum("bnk,bnk->bn", x, x) for x in pair)
        return (primal / rows).sum(axis=1), (dual * rows).sum(axis=1)

    def step(
        self, lam: float, unit: NDArray, weight: float, beta: NDArray, start: Pair, dtype: DTypeLike
    ) -> NormStep:
        return (BinStep if self.is_banded() else NormStep)(
            self, lam, unit, weight, beta, start, dtype
        )
