"""The linear operator K of the penalties: a convolution along frequency, or a sparse matrix."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import fft, sparse

from cvxpsd.model.norms import Norm
from cvxpsd.support.jit import kernel


@dataclass(frozen=True, eq=False)
class Operator:
    """K, which takes x (columns, period) to (rows, period). Each of its entries does

        out[row, k] += tap · x[column, (k + shift) % period]    for every k.

    For a stencil the period is L, and a column is one source of one variable. With a period of
    one, this is any sparse matrix.

    Attributes:
        row, column, shift, tap: (entries,), sorted by row.
        rows, period: the shape of the result.
    """

    row: NDArray
    column: NDArray
    shift: NDArray
    tap: NDArray
    rows: int
    period: int

    @classmethod
    def of_matrix(cls, matrix: sparse.csr_array) -> "Operator":
        rows = matrix.shape[0]
        row = np.repeat(np.arange(rows), np.diff(matrix.indptr))
        return cls(row, matrix.indices.astype(int), np.zeros_like(row), matrix.data, rows, 1)

    @classmethod
    def of_norm(cls, norm: Norm, first_columns: NDArray, shape: tuple[int, ...]) -> "Operator":
        """The sum of a norm's stencils on σ's `shape`, if variable i starts at first_columns[i]."""
        bins = shape[-1]
        stride = {"frequency": 0, "source": 1, "gate": shape[-2]}  # in columns
        # These describe the first row. Each later one reads a later source.
        columns = []
        shifts = []
        taps = []
        for stencil in norm.stencils:
            for i in np.flatnonzero(stencil.taps):
                columns.append(first_columns[stencil.variable] + i * stride[stencil.axis])
                shifts.append(i % bins if stencil.axis == "frequency" else 0)
                taps.append(stencil.taps[i])
        sources = first_sources(norm, shape)
        rows = len(sources)
        row = np.repeat(np.arange(rows), len(taps))
        column = sources[row] + np.tile(np.array(columns, int), rows)
        shift = np.tile(np.array(shifts, int), rows)
        tap = np.tile(np.array(taps, float), rows)
        return cls(row, column, shift, tap, rows, bins)

    @classmethod
    def stack(cls, operators: Sequence["Operator"]) -> "Operator":
        """One above the other. They have the same period."""
        first_rows = np.cumsum([0, *(each.rows for each in operators)])
        return cls(
            np.concatenate([each.row + first_rows[i] for i, each in enumerate(operators)]),
            np.concatenate([each.column for each in operators]),
            np.concatenate([each.shift for each in operators]),
            np.concatenate([each.tap for each in operators]),
            int(first_rows[-1]),
            operators[0].period,
        )

    def reordered(self, order: NDArray) -> "Operator":
        """Row i of the result is row order[i] of this."""
        row = np.argsort(order)[self.row]
        by_row = np.argsort(row, kind="stable")
        column = self.column[by_row]
        shift = self.shift[by_row]
        tap = self.tap[by_row]
        return replace(self, row=row[by_row], column=column, shift=shift, tap=tap)

    def matrix(self, size: int) -> sparse.csr_array:
        """K as it acts on x flattened, which has `size` entries."""
        k = np.arange(self.period)
        row = self.row[:, None] * self.period + k
        column = self.column[:, None] * self.period + (k + self.shift[:, None]) % self.period
        indices = row.ravel(), column.ravel()
        shape = self.rows * self.period, size
        return sparse.csr_array((np.repeat(self.tap, self.period), indices), shape)

    def add_product(self, x: NDArray, out: NDArray) -> None:
        """out (rows, period) += K x."""
        _add_shifted(*self._by_column, x, x[:0], out)

    def add_adjoint(self, z: NDArray, out: NDArray, weights: NDArray | None = None) -> None:
        """out (columns, period) += Kᵀ (weights ⊙ z)."""
        _add_shifted(*self._transposed, z, z[:0] if weights is None else weights, out)

    @cached_property
    def _by_column(self) -> tuple[NDArray, ...]:
        order = np.argsort(self.column, kind="stable")
        return self.row[order], self.column[order], self.shift[order], self.tap[order]

    @cached_property
    def _transposed(self) -> tuple[NDArray, ...]:
        return self.column, self.row, -self.shift % self.period, self.tap

    @cached_property
    def frequency_response(self) -> tuple["Operator", NDArray]:
        """K after a real FFT along the bins, which turns each convolution into a product.

        Returns:
            An operator with one entry for each row and column that K links; and that entry's
            frequency response, (links, period / 2 + 1).
        """
        columns = self.column.max(initial=0) + 1
        linked, link = np.unique(self.row * columns + self.column, return_inverse=True)
        taps = np.zeros((len(linked), self.period))
        np.add.at(taps, (link, self.shift), self.tap)
        row, column = np.divmod(linked, columns)
        links = Operator(row, column, np.zeros_like(row), np.ones(len(row)), self.rows, 1)
        return links, fft.rfft(taps).conj()

    @cached_property
    def pairs(self) -> tuple[NDArray, NDArray]:
        """Every ordered pair of entries that share a row. KᵀK has one term for each."""
        counts = np.bincount(self.row, minlength=self.rows)
        partners = counts[self.row]
        first = np.repeat(np.arange(len(self.row)), partners)
        row_starts = np.cumsum(counts) - counts
        second = row_starts[self.row[first]] + count_earlier(first)
        return first, second


def first_sources(norm: Norm, shape: tuple[int, ...]) -> NDArray:
    """The first source that each row of a norm reads, counting through all the gates."""
    numbers = np.arange(math.prod(shape[:-1])).reshape(shape[:-1])
    return numbers[tuple(slice(size) for size in norm.shape_for(shape)[:-1])].ravel()


def count_earlier(values: NDArray) -> NDArray:
    """For each value, how many equal ones come before it."""
    order = np.argsort(values, kind="stable")
    ranked = values[order]
    counts = np.empty_like(values)
    counts[order] = np.arange(len(values)) - np.searchsorted(ranked, ranked)
    return counts


@kernel
def _add_shifted(
    destination: NDArray,
    source: NDArray,
    shift: NDArray,
    tap: NDArray,
    x: NDArray,
    weights: NDArray,
    out: NDArray,
) -> None:
    """out[destination] += tap · x[source], shifted, for entries that are sorted by their source.

    x is first multiplied by `weights`, unless those are empty.
    """
    period = x.shape[1]
    twice = np.empty(2 * period, x.dtype)  # a row of x, so that no loop has to wrap around
    second = twice[period:]
    for entry in range(len(tap)):
        # Unsigned indices need no test for a negative value, and so the loops vectorise.
        i = np.uint64(destination[entry])
        j = np.uint64(source[entry])
        offset = np.uint64(shift[entry])
        if entry == 0 or source[entry] != source[entry - 1]:
            for k in range(period):
                twice[k] = weights[j, k] * x[j, k] if len(weights) else x[j, k]
            for k in range(period):
                second[k] = twice[k]
        factor = out.dtype.type(tap[entry])
        for k in range(period):
            out[i, k] += factor * twice[np.uint64(k) + offset]
