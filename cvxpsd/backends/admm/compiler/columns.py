"""Where each variable lies in the ADMM's x, and affine CVXPY expressions as matrices on x."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

_PROBE_TOLERANCE = 1e-9  # of the size of a row's terms


class Affine(NamedTuple):
    """matrix @ x + offset, with a row for each entry of an expression, in NumPy's order."""

    matrix: sparse.csr_array
    offset: NDArray


class Columns:
    """x holds σ, then each auxiliary variable. Each starts at a multiple of L.

    Attributes:
        size: of x so far.
        variables: each CVXPY variable in x, with the index of its first entry, by id.
    """

    def __init__(self, sources: int, bins: int) -> None:
        self.sources = sources
        self.bins = bins
        self.size = sources * bins
        self.variables: dict[int, tuple[Any, int]] = {}

    @cached_property
    def sigma(self) -> Any:
        """σ as a CVXPY variable."""
        import cvxpy as cp

        sigma = cp.Variable((self.sources, self.bins), nonneg=True)
        self.variables[sigma.id] = sigma, 0
        return sigma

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
        """An expression on x; or None if `linearise` cannot read it."""
        linearised = linearise(expression)
        if linearised is None:
            return None
        blocks, offset = linearised
        entries = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        for variable, block in blocks.items():
            entries.append((block.data, block.row, self.indices(variable).ravel()[block.col]))
        value, row, column = map(np.concatenate, zip(*entries, strict=True))
        return Affine(sparse.csr_array((value, (row, column)), (len(offset), self.size)), offset)


def linearise(expression: Any) -> tuple[dict[Any, sparse.coo_array], NDArray] | None:
    """The matrix on each variable of an affine expression, and its offset, from CVXPY's gradient.

    Returns:
        None if it is not affine and real, or if a variable has more structure than a sign.
    """
    variables = expression.variables()
    if not expression.is_affine() or expression.is_complex() or not all(map(is_plain, variables)):
        return None
    for variable in variables:
        variable.save_value(np.zeros(variable.shape))
    offset = _dense(expression.value)
    if np.isnan(offset).any():
        return None
    try:
        gradients = expression.grad
        blocks = {each: _in_numpy_order(gradients[each], expression, each) for each in variables}
    except (NotImplementedError, TypeError, ValueError):  # some atoms have no gradient
        return None
    return (blocks, offset) if _passes_probe(expression, blocks, offset) else None


def is_plain(variable: Any) -> bool:
    """Whether it is real, with no attribute but `nonneg`."""
    return all(
        value is None or value is False or name == "nonneg"
        for name, value in variable.attributes.items()
    )


def _in_numpy_order(gradient: Any, expression: Any, variable: Any) -> sparse.coo_array:
    """CVXPY gives the transpose, and flattens both sides column by column."""
    entries = sparse.coo_array(gradient if sparse.issparse(gradient) else np.atleast_2d(gradient))
    kept = entries.data != 0
    row = np.arange(expression.size).reshape(expression.shape).ravel("F")[entries.col[kept]]
    column = np.arange(variable.size).reshape(variable.shape).ravel("F")[entries.row[kept]]
    return sparse.coo_array((entries.data[kept], (row, column)), (expression.size, variable.size))


def _passes_probe(expression: Any, blocks: dict[Any, sparse.coo_array], offset: NDArray) -> bool:
    """Whether the matrices give the expression's own value at a random point."""
    generator = np.random.default_rng(0)
    predicted = offset.copy()
    terms = abs(offset)
    for variable, block in blocks.items():
        point = generator.random(variable.shape)
        variable.save_value(point)
        products = block.data * np.ravel(point)[block.col]
        predicted += np.bincount(block.row, products, len(offset))
        terms += np.bincount(block.row, abs(products), len(offset))
    finite = np.isfinite(offset)
    error = abs(_dense(expression.value)[finite] - predicted[finite])
    size = terms[finite]
    return bool(np.isfinite(size).all() and (error <= _PROBE_TOLERANCE * size).all())


def _dense(value: Any) -> NDArray:
    return np.array(value.toarray() if sparse.issparse(value) else value, float).ravel()
