"""The x-update: minimise Σ weight (x − centre)² + Σ ρ (K x − target)².

`weight` is the proximal weight, and `centre` is σ's target or an auxiliary variable's last value.
There are three ways to factor this one problem. `x_update_for` picks from the structure of K.
"""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray
from scipy import fft, sparse
from scipy.sparse import csgraph

from cvxpsd.backends.admm import band
from cvxpsd.backends.admm.compiler.form import StandardForm
from cvxpsd.backends.admm.compiler.operator import Operator, count_earlier
from cvxpsd.support.jit import kernel
from cvxpsd.support.memory import aligned

# Single precision is twice as fast. It serves while no diagonal entry is this times its weight.
_MAX_CONDITION = 1e5
_RANGE = 1e15  # of the entries, whose products single precision must still hold
_VECTOR = 8  # single-precision numbers in a register
_MAX_DENSE_DFT = 64  # bins, up to which a product with a matrix is faster than a call to the FFT
_WIDEST_BAND = 24  # past which a ρ for each bin costs more time than it saves
_MAX_COLUMNS = 32  # in one row; a band across that many sources would be nearly full


class XUpdate(ABC):
    """Solves for x (width, period).

    Attributes:
        by_bin: whether `weight` and `rho` may differ from bin to bin.
        method: in words.
        dtype: the precision in which it solves, with the last factors.
    """

    by_bin: bool
    method: str
    dtype: type = np.float64

    def __init__(self, operator: Operator) -> None:
        self.operator = operator

    def factor(self, weight: NDArray, rho: NDArray, single: bool) -> None:
        """Prepare for weights shaped like x, and ρ like K x. `single` allows errors of 1e-5."""
        self.weight = weight
        self.rho = rho

    @abstractmethod
    def solve(self, x: NDArray, target: NDArray, image: NDArray) -> None:
        """Overwrite x, which holds the centre, with the minimum; and add K x to `image`."""


class NormalEquations(XUpdate):
    """By way of (weight + Kᵀ ρ K) x = weight · centre + Kᵀ ρ · target."""

    def solve(self, x: NDArray, target: NDArray, image: NDArray) -> None:
        x *= self.weight
        self.operator.add_adjoint(target, x, self.rho)
        self.invert(x)
        self.operator.add_product(x, image)

    @abstractmethod
    def invert(self, x: NDArray) -> None:
        """Overwrite the right-hand side with the solution."""


def band_width(operator: Operator, matrix: NDArray) -> int:
    """The width of the band matrices that `BandedBySource` would factor."""
    half_width = min(operator.shift.max(initial=0), operator.period // 2)
    return int((2 * half_width + 1) * np.bincount(matrix).max())


class BandedBySource(NormalEquations):
    """For short stencils that keep the sources apart.

    Each set of columns that K links has a band matrix, with a row for each of their bins. Bins are
    taken in the order 0, L − 1, 1, L − 2 …, which turns a band that wraps around into a plain one
    of twice the width.

    Args:
        operator: K.
        matrix: (width,), the number of the set that each column is in.
    """

    by_bin = True
    method = "a band matrix for each source"

    def __init__(self, operator: Operator, matrix: NDArray) -> None:
        super().__init__(operator)
        bins = operator.period
        members = np.bincount(matrix)
        k = np.arange(bins)
        zigzag = np.minimum(2 * k, 2 * (bins - k) - 1)
        row = zigzag * members.max() + count_earlier(matrix)[:, None]  # of each column's bins
        # Spare matrices fill the last vector register, since a loop's odd end is slow.
        count = len(members)
        if count > _VECTOR:
            count += -count % _VECTOR
        self.shape = bins * members.max(), band_width(operator, matrix), count
        self.in_work = (row * count + matrix[:, None]).astype(np.uint32).ravel()

        self.products, *self.diagonals = _products(operator)
        self.places = row, matrix
        self.matrices = np.empty(self.shape)

    def factor(self, weight: NDArray, rho: NDArray, single: bool) -> None:
        super().factor(weight, rho, single)
        products = np.zeros((self.products.rows, self.products.period))
        self.products.add_product(rho, products)
        matrices = self.matrices
        matrices.fill(0)
        _assemble(weight, products, *self.diagonals, *self.places, matrices)
        diagonal = matrices[:, 0].ravel().take(self.in_work).reshape(weight.shape)
        in_range = weight.min() > 1 / _RANGE and diagonal.max() < _RANGE
        is_well_conditioned = single and in_range and (diagonal < _MAX_CONDITION * weight).all()
        band.factor(matrices)
        self.dtype = np.float32 if is_well_conditioned else np.float64
        self.band = aligned(matrices, self.dtype)
        self.weight = aligned(weight, self.dtype)
        self.rho = aligned(rho, self.dtype)

        self.work = aligned(np.zeros_like(self.band[:, 0]), self.dtype)

    def invert(self, x: NDArray) -> None:
        _invert(self.band, self.in_work, self.work, x.ravel())


def _products(operator: Operator) -> tuple[Operator, NDArray, NDArray, NDArray]:
    """The operator that takes ρ to one triangle of Kᵀ ρ K, diagonal by diagonal.

    Returns:
        That; and `left`, `right` and `lag` for each of its rows. Bin k of the row is the entry
        between bin k of column `left` and bin k + lag of column `right`.
    """
    first, second = operator.pairs
    upper = first <= second
    first = first[upper]
    second = second[upper]
    bins = operator.period
    columns = operator.column.max(initial=0) + 1
    left = operator.column[first]
    right = operator.column[second]
    lag = (operator.shift[second] - operator.shift[first]) % bins
    both_on_diagonal = (first != second) & (left == right) & (lag == 0)
    tap = operator.tap[first] * operator.tap[second] * np.where(both_on_diagonal, 2, 1)
    _, each, row = np.unique(
        (left * columns + right) * bins + lag, return_index=True, return_inverse=True
    )
    order = np.argsort(row, kind="stable")
    rho_row = operator.row[first]
    shift = -operator.shift[first] % bins
    products = Operator(row[order], rho_row[order], shift[order], tap[order], len(each), bins)
    return products, left[each], right[each], lag[each]


@kernel
def _assemble(
    weight: NDArray,
    products: NDArray,
    left: NDArray,
    right: NDArray,
    lag: NDArray,
    row: NDArray,
    matrix: NDArray,
    matrices: NDArray,
) -> None:
    """Write weight + Kᵀ ρ K into band matrices that are zero so far.

    Args:
        weight: (width, period).
        products, left, right, lag: the diagonals of Kᵀ ρ K, as `_products` describes them.
        row, matrix: where each bin of each column is, (width, period) and (width,).
        matrices: as band.py has them.
    """
    width, bins = weight.shape
    matrices[:, 0] = 1  # which stays in the rows that no column fills
    for column in range(width):
        for k in range(bins):
            matrices[row[column, k], 0, matrix[column]] = weight[column, k]
    for each in range(len(products)):
        rows = row[left[each]]
        columns = row[right[each]]
        which = matrix[left[each]]
        for k in range(bins):
            other = k + lag[each]
            i = rows[k]
            j = columns[other if other < bins else other - bins]
            matrices[max(i, j), abs(i - j), which] += products[each, k]


@kernel
def _invert(factors: NDArray, in_work: NDArray, work: NDArray, x: NDArray) -> None:
    flat = work.ravel()
    for i in range(len(x)):
        flat[in_work[i]] = x[i]
    band.solve(factors, work)
    for i in range(len(x)):
        x[i] = flat[in_work[i]]


class BandedByFrequency(NormalEquations):
    """For any stencils. A DFT along the bins leaves one band matrix for each of its frequencies.

    Args:
        operator: K.
        order: (width,), the columns in an order that keeps the band narrow.
    """

    by_bin = False
    method = "an FFT along frequency, and a band matrix across the sources"

    def __init__(self, operator: Operator, order: NDArray) -> None:
        super().__init__(operator)
        self.order = order
        bins = operator.period
        links, response = operator.frequency_response
        position = np.argsort(order)[links.column]
        first, second = links.pairs
        lower = position[first] >= position[second]
        first = first[lower]
        second = second[lower]
        self.rows = links.row[first]
        self.in_band = (position[first], position[first] - position[second])
        self.products = response[first].conj() * response[second]

        self.dft = self.inverse_dft = None
        if bins <= _MAX_DENSE_DFT:
            self.dft = fft.rfft(np.eye(bins)).view(float)
            self.inverse_dft = fft.irfft(np.eye(self.dft.shape[1]).view(complex), bins)

    def factor(self, weight: NDArray, rho: NDArray, single: bool) -> None:
        super().factor(weight, rho, single)
        width = self.in_band[1].max(initial=0) + 1
        self.band = np.zeros((len(self.order), width, self.products.shape[1]), complex)
        np.add.at(self.band, self.in_band, self.products * rho[self.rows, :1])
        self.band[:, 0] += weight[self.order, :1]
        band.factor(self.band)

    def invert(self, x: NDArray) -> None:
        if self.dft is None:
            transformed = fft.rfft(x[self.order])
            band.solve(self.band, transformed)
            x[self.order] = fft.irfft(transformed, x.shape[1])
        else:
            transformed = (x[self.order] @ self.dft).view(complex)
            band.solve(self.band, transformed)
            x[self.order] = transformed.view(float) @ self.inverse_dft


class SparseFactor(XUpdate):
    """For any K: a sparse L D Lᵀ, by QDLDL (Stellato et al. 2020).

    It factors [[weight + P, Kᵀ], [K, −1 / ρ]], which a dense row of K leaves sparse.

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
        self.curvature = 0.0 if p is None else p.diagonal()
        self.c = c
        self.factors = None

    def factor(self, weight: NDArray, rho: NDArray, single: bool) -> None:
        import qdldl

        super().factor(weight, rho, single)
        self.upper.data[self.diagonal] = np.append(weight.ravel() + self.curvature, -1 / rho)
        if self.factors is None:
            self.factors = qdldl.Solver(self.upper, upper=True)
        else:
            self.factors.update(self.upper, upper=True)

    def solve(self, x: NDArray, target: NDArray, image: NDArray) -> None:
        assert self.factors is not None
        solved = self.factors.solve(np.append((self.weight * x).ravel() - self.c, target))
        x[:] = solved[: x.size].reshape(x.shape)
        image += target + solved[x.size :].reshape(target.shape) / self.rho


def x_update_for(form: StandardForm, lam: float) -> XUpdate:
    """The cheapest that the structure of K allows."""
    operator = form.function.operator
    if form.cones is not None:
        return SparseFactor(operator, form.columns.size, form.cones.p / lam, form.cones.c / lam)
    if form.period == 1:
        return SparseFactor(operator, form.columns.size)
    by_column = operator.frequency_response[0]
    longest_row = np.bincount(by_column.row).max(initial=0)
    each_alone = np.arange(form.width)
    if longest_row > _MAX_COLUMNS:
        return SparseFactor(operator, form.columns.size)
    if longest_row == 1 and band_width(operator, each_alone) <= _WIDEST_BAND:  # no graph is needed
        return BandedBySource(operator, each_alone)
    first, second = (by_column.column[each] for each in by_column.pairs)
    links = sparse.csr_array((np.ones(len(first)), (first, second)), (form.width,) * 2)
    sets = csgraph.connected_components(links, directed=False)[1].astype(int)
    if band_width(operator, sets) <= _WIDEST_BAND:
        return BandedBySource(operator, sets)
    return BandedByFrequency(operator, csgraph.reverse_cuthill_mckee(links, symmetric_mode=True))
