"""Where each variable lies in the ADMM's x, and affine CVXPY expressions as matrices on x."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse


class Affine(NamedTuple):
    """matrix @ x + offset, with a row for each entry of an expression. It may be complex."""

    matrix: sparse.csr_array
    offset: NDArray

    def in_real_rows(self, is_complex: bool) -> "Affine":
        """The real parts; and below them the imaginary parts, if the expression has any."""
        matrix = self.matrix.real
        offset = self.offset.real
        if is_complex:
            matrix = sparse.vstack([matrix, self.matrix.imag], "csr")
            offset = np.append(offset, self.offset.imag)
        matrix = matrix.copy()
        matrix.eliminate_zeros()
        return Affine(matrix, offset)


class Columns:
    """The variables of x, one after another. Each starts at a multiple of `bins`.

    Attributes:
        size: of x so far.
        variables: each CVXPY variable in x, with the index of its first entry, by id.
    """

    def __init__(self, bins: int) -> None:
        self.bins = bins
        self.size = 0
        self.variables: dict[int, tuple[Any, int]] = {}

    def allocate(self, size: int) -> int:
        """Make room for a variable, and return the index of its first entry."""
        first = self.size
        self.size += math.ceil(size / self.bins) * self.bins
        return first

    def indices(self, variable: Any) -> NDArray:
        """Where a CVXPY variable's entries are in x, in its shape. It is added if it is new."""
        if variable.id not in self.variables:
            self.variables[variable.id] = variable, self.allocate(variable.size)
        first = self.variables[variable.id][1]
        return first + np.arange(variable.size).reshape(variable.shape)

    def affine(self, expression: Any) -> Affine | None:
        """An expression on x; or None if it is not affine, or `linearise` cannot read it."""
        from cvxpsd.backends.admm.compiler.linear import linearise

        linear = linearise(expression) if expression.is_affine() else None
        if linear is None or np.isnan(linear.offset).any():
            return None
        entries = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        for variable, matrix in linear.terms.values():
            block = matrix.tocoo()
            entries.append((block.data, block.row, self.indices(variable).ravel()[block.col]))
        value, row, column = map(np.concatenate, zip(*entries, strict=True))
        if not np.isfinite(value).all():
            return None
        matrix = sparse.csr_array((value, (row, column)), (expression.size, self.size))
        matrix.eliminate_zeros()
        return Affine(matrix, linear.offset)
