"""For any K: a sparse L D Lᵀ, by QDLDL (Stellato et al. 2020)."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cvxpsd.backends.admm.compiler.operator import Operator
from cvxpsd.backends.admm.x_update import System


class SparseFactor(System):
    """Factors [[hold + P, Kᵀ], [K, −1 / price]], which a dense row of K leaves sparse.

    Args:
        operator: K.
        size: of x.
        p, c: a further cost, cᵀx + ½ xᵀPx.
    """

    by_bin = True
    method = "a sparse factorisation"

    def __init__(
        self,
        operator: Operator,
        size: int,
        p: sparse.sparray | None = None,
        c: NDArray | float = 0.0,
    ) -> None:
        super().__init__(operator)
        rows = operator.rows * operator.period
        top = sparse.eye_array(size) if p is None else p + sparse.eye_array(size)
        blocks = [[top, operator.matrix(size).T], [None, sparse.eye_array(rows)]]
        self.upper = sparse.csc_matrix(sparse.triu(sparse.block_array(blocks)))
        self.upper.sort_indices()
        self.diagonal = self.upper.indptr[1:] - 1  # which comes last in each column
        self.curvature, self.c = 0.0 if p is None else p.diagonal(), c
        self.factors = None

    def factor(self, hold: NDArray, price: NDArray, rough: bool) -> None:
        import qdldl

        super().factor(hold, price, rough)
        self.upper.data[self.diagonal] = np.append(hold.ravel() + self.curvature, -1 / price)
        if self.factors is None:
            self.factors = qdldl.Solver(self.upper, upper=True)
        else:
            self.factors.update(self.upper, upper=True)

    def solve(self, x: NDArray, goal: NDArray, image: NDArray) -> None:
        assert self.factors is not None
        solved = self.factors.solve(np.append((self.hold * x).ravel() - self.c, goal))
        x[:] = solved[: x.size].reshape(x.shape)
        image += goal + solved[x.size :].reshape(goal.shape) / self.price
