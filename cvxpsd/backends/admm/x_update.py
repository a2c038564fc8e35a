"""What the three factorisations have in common."""

import math
from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray
from scipy import fft, sparse
from scipy.sparse import csgraph

from cvxpsd.backends.admm import band
from cvxpsd.backends.admm.compiler.form import StandardForm
from cvxpsd.backends.admm.compiler.operator import Operator, count_earlier
from cvxpsd.support.jit import kernel


class XUpdate(ABC):
    """Minimises Σ hold (x − anchor)² + Σ price (K x − goal)², for x (width, period).

    Attributes:
        by_bin: whether `hold` and `rho` may differ from bin to bin.
        method: in words.
        dtype: the precision in which it solves, with the last factors.
    """

    by_bin: bool
    method: str
    dtype: type = np.float64

    def __init__(self, operator: Operator) -> None:
        self.operator = operator

    def factor(self, hold: NDArray, rho: NDArray, rough: bool) -> None:
        """Prepare for these weights, shaped like x and K x. `rough` allows errors of 1e-5 in x."""
        self.hold, self.rho = hold, rho

    @abstractmethod
    def solve(self, x: NDArray, goal: NDArray, image: NDArray) -> None:
        """Overwrite x, which holds the anchor, with the minimum; and add K x to `image`."""


class NormalEquations(XUpdate):
    """By way of (hold + Kᵀ price K) x = hold · anchor + Kᵀ price · goal."""

    def solve(self, x: NDArray, goal: NDArray, image: NDArray) -> None:
        x *= self.hold
        self.operator.add_adjoint(goal, x, self.rho)
        self.invert(x)
        self.operator.add_product(x, image)

    @abstractmethod
    def invert(self, x: NDArray) -> None:
        """Overwrite the right-hand side with the solution."""


# Single precision is twice as fast. It serves while no diagonal entry is this many times its hold.
_MILD = 1e5
_VECTOR = 8  # single-precision numbers in a register
_RANGE = 1e15  # of the entries, whose products it must still hold


def band_width(operator: Operator, matrix: NDArray) -> int:
    """That of the matrices which `BandedBySource` would factor."""
    reach = min(operator.shift.max(initial=0), operator.period // 2)
    return int((2 * reach + 1) * np.bincount(matrix).max())


class BandedBySource(NormalEquations):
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

    def factor(self, hold: NDArray, rho: NDArray, rough: bool) -> None:
        super().factor(hold, rho, rough)
        products = np.zeros(self.in_band.shape)
        self.products.add_product(rho, products)
        flat = np.bincount(self.in_band.ravel(), products.ravel(), math.prod(self.shape))
        flat = flat.astype(float, copy=False)  # which it is not, if K is empty
        diagonal, matrices = flat[self.on_diagonal] + hold, flat.reshape(self.shape)
        matrices[:, 0] = 1  # which stays in the rows that no column fills
        flat[self.on_diagonal] = diagonal
        in_range = hold.min() > 1 / _RANGE and diagonal.max() < _RANGE
        mild = rough and in_range and (diagonal < _MILD * hold).all()
        band.factor(matrices)
        self.dtype = np.float32 if mild else np.float64
        self.band, self.hold, self.rho = (
            each.astype(self.dtype, copy=False) for each in (matrices, hold, rho)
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


_SHORT = 64  # bins, up to which a product with a matrix is faster than a call to the FFT


class BandedByFrequency(NormalEquations):
    """A stencil multiplies each wave by a number, so only the columns stay linked.

    Args:
        operator: K.
        order: (width,), the columns in an order that keeps the band narrow.
    """

    by_bin = False
    method = "an FFT along frequency, and a band matrix across the sources"

    def __init__(self, operator: Operator, order: NDArray) -> None:
        super().__init__(operator)
        self.order, bins = order, operator.period
        links, factors = operator.frequency_response
        place = np.argsort(order)[links.column]
        first, second = links.pairs
        lower = place[first] >= place[second]
        first, second = first[lower], second[lower]
        self.rows, self.places = links.row[first], (place[first], place[first] - place[second])
        self.products = factors[first].conj() * factors[second]

        self.forth = self.back = None
        if bins <= _SHORT:
            self.forth = fft.rfft(np.eye(bins)).view(float)
            self.back = fft.irfft(np.eye(self.forth.shape[1]).view(complex), bins)

    def factor(self, hold: NDArray, rho: NDArray, rough: bool) -> None:
        super().factor(hold, rho, rough)
        width = self.places[1].max(initial=0) + 1
        self.band = np.zeros((len(self.order), width, self.products.shape[1]), complex)
        np.add.at(self.band, self.places, self.products * rho[self.rows, :1])
        self.band[:, 0] += hold[self.order, :1]
        band.factor(self.band)

    def invert(self, x: NDArray) -> None:
        if self.forth is None:
            band.solve(self.band, spectra := fft.rfft(x[self.order]))
            x[self.order] = fft.irfft(spectra, x.shape[1])
        else:
            band.solve(self.band, spectra := (x[self.order] @ self.forth).view(complex))
            x[self.order] = spectra.view(float) @ self.back


class SparseFactor(XUpdate):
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

    def factor(self, hold: NDArray, rho: NDArray, rough: bool) -> None:
        import qdldl

        super().factor(hold, rho, rough)
        self.upper.data[self.diagonal] = np.append(hold.ravel() + self.curvature, -1 / rho)
        if self.factors is None:
            self.factors = qdldl.Solver(self.upper, upper=True)
        else:
            self.factors.update(self.upper, upper=True)

    def solve(self, x: NDArray, goal: NDArray, image: NDArray) -> None:
        assert self.factors is not None
        solved = self.factors.solve(np.append((self.hold * x).ravel() - self.c, goal))
        x[:] = solved[: x.size].reshape(x.shape)
        image += goal + solved[x.size :].reshape(goal.shape) / self.rho


_WIDEST_BAND = 24  # past which a step size for each bin costs more time than it saves
_MOST_COLUMNS = 32  # in one row; a band across that many sources would be nearly full


def x_update_for(form: StandardForm, lam: float) -> XUpdate:
    """The cheapest that the structure of K allows."""
    operator = form.whole.operator
    if form.cones is not None:
        return SparseFactor(operator, form.columns.size, form.cones.p / lam, form.cones.c / lam)
    if form.period == 1:
        return SparseFactor(operator, form.columns.size)
    by_column = operator.frequency_response[0]
    most_in_a_row, apart = np.bincount(by_column.row).max(initial=0), np.arange(form.width)
    if most_in_a_row > _MOST_COLUMNS:
        return SparseFactor(operator, form.columns.size)
    if most_in_a_row == 1 and band_width(operator, apart) <= _WIDEST_BAND:  # no graph is needed
        return BandedBySource(operator, apart)
    first, second = (by_column.column[each] for each in by_column.pairs)
    links = sparse.csr_array((np.ones(len(first)), (first, second)), (form.width,) * 2)
    sets = csgraph.connected_components(links, directed=False)[1].astype(int)
    if band_width(operator, sets) <= _WIDEST_BAND:
        return BandedBySource(operator, sets)
    return BandedByFrequency(operator, csgraph.reverse_cuthill_mckee(links, symmetric_mode=True))
