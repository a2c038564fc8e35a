"""For short stencils that keep the sources apart: one band matrix for each source."""

import math

import numpy as np
from numpy.typing import NDArray

from cvxpsd.backends.admm import band
from cvxpsd.backends.admm.compiler.operator import Operator, count_earlier
from cvxpsd.backends.admm.x_update import NormalEquations
from cvxpsd.support.jit import kernel

# Single precision is twice as fast. It serves while no diagonal entry is this many times its hold.
_MILD = 1e5
_VECTOR = 8  # single-precision numbers in a register
_RANGE = 1e15  # of the entries, whose products it must still hold


def band_width(operator: Operator, matrix: NDArray) -> int:
    """That of the matrices which `BySource` would factor."""
    reach = min(operator.shift.max(initial=0), operator.period // 2)
    return int((2 * reach + 1) * np.bincount(matrix).max())


class BySource(NormalEquations):
    """Each set of columns that K links has a matrix of its own, with a row for each of their bins.

    Bins are taken in the order 0, L − 1, 1, L − 2 …, which turns a band that wraps around into a
    plain one of twice the width.

    Args:
        operator: K.
        matrix: (width,), the number of the set that each column is in.
    """

    by_bin = True
    method = "a band matrix for each source"

    def __init__(self, operator: Operator, matrix: NDArray) -> None:
        super().__init__(operator)
        bins, members = operator.period, np.bincount(matrix)
        k = np.arange(bins)
        zigzag = np.minimum(2 * k, 2 * (bins - k) - 1)
        row = zigzag * members.max() + count_earlier(matrix)[:, None]  # of each column's bins
        # Spare matrices fill the last vector register, since a loop's odd end is slow.
        count = len(members) + (-len(members) % _VECTOR if len(members) > _VECTOR else 0)
        self.shape = bins * members.max(), band_width(operator, matrix), count
        self.in_work = (row * count + matrix[:, None]).astype(np.uint32).ravel()
        self.on_diagonal = row * self.shape[1] * count + matrix[:, None]

        self.products, left, right, lag = _products(operator)
        i, j = row[left], row[right[:, None], (k + lag[:, None]) % bins]
        self.in_band = (np.maximum(i, j) * self.shape[1] + abs(i - j)) * count + matrix[left, None]

    def factor(self, hold: NDArray, price: NDArray, rough: bool) -> None:
        super().factor(hold, price, rough)
        products = np.zeros(self.in_band.shape)
        self.products.add_product(price, products)
        flat = np.bincount(self.in_band.ravel(), products.ravel(), math.prod(self.shape))
        flat = flat.astype(float, copy=False)  # which it is not, if K is empty
        diagonal, matrices = flat[self.on_diagonal] + hold, flat.reshape(self.shape)
        matrices[:, 0] = 1  # which stays in the rows that no column fills
        flat[self.on_diagonal] = diagonal
        in_range = hold.min() > 1 / _RANGE and diagonal.max() < _RANGE
        mild = rough and in_range and (diagonal < _MILD * hold).all()
        band.factor(matrices)
        self.dtype = np.float32 if mild else np.float64
        self.band, self.hold, self.price = (
            each.astype(self.dtype, copy=False) for each in (matrices, hold, price)
        )
        self.work = np.zeros_like(self.band[:, 0], order="C")

    def invert(self, x: NDArray) -> None:
        _invert(self.band, self.in_work, self.work, x.ravel())


def _products(operator: Operator) -> tuple[Operator, NDArray, NDArray, NDArray]:
    """The operator that takes the prices to one triangle of Kᵀ price K, diagonal by diagonal.

    Returns:
        That; and `left`, `right` and `lag` for each of its rows. Bin k of the row is the entry
        between bin k of column `left` and bin k + lag of column `right`.
    """
    first, second = operator.pairs
    first, second = first[first <= second], second[first <= second]
    bins, columns = operator.period, operator.column.max(initial=0) + 1
    left, right = operator.column[first], operator.column[second]
    lag = (operator.shift[second] - operator.shift[first]) % bins
    both_on_diagonal = (first != second) & (left == right) & (lag == 0)
    tap = operator.tap[first] * operator.tap[second] * np.where(both_on_diagonal, 2, 1)
    _, each, row = np.unique(
        (left * columns + right) * bins + lag, return_index=True, return_inverse=True
    )
    order = np.argsort(row, kind="stable")
    price_row, shift = operator.row[first], -operator.shift[first] % bins
    products = Operator(row[order], price_row[order], shift[order], tap[order], len(each), bins)
    return products, left[each], right[each], lag[each]


@kernel
def _invert(factors: NDArray, in_work: NDArray, work: NDArray, x: NDArray) -> None:
    flat = work.ravel()
    for i in range(len(x)):
        flat[in_work[i]] = x[i]
    band.solve(factors, work)
    for i in range(len(x)):
        x[i] = flat[in_work[i]]
