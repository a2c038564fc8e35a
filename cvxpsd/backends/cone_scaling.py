"""A cone program with no scale of its own.

CVXPY writes t ≥ x² as the cone u·v ≥ x² with u = 1 and v = t, and that 1 is in the user's units. If
x is far from one, no solver can see both u and v. But u may be multiplied by any factor if v is
divided by it, and the exponential and power cones have the same freedom. So the size of every
variable is worked out from that of σ, and each cone is turned to make its rows alike in size.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import spsolve

# The weights of the equations in `_log_sizes`.
_EXACT = 1e3  # of one that must hold
_WEAK = 1e-3  # of a guess, for where nothing else is known

_EXPONENTIAL = 2  # kinds of cone, as `ConeLayout.first_rows` numbers them
_POWER = 3


class ConeLayout(NamedTuple):
    """The rows of b − Ax: zeros, then non-negative rows, then cones in CVXPY's order."""

    zero: int
    edges: NDArray  # of the cones
    second_order: int  # how many cones there are of each kind
    semidefinite: int
    exponential: int
    powers: NDArray  # the exponent of each power cone
    rotated: NDArray  # the first rows of the second-order cones that are 2uv ≥ ‖x‖²

    def first_rows(self, kind: int) -> NDArray:
        """Of the second-order (0), semidefinite (1), exponential (2) or power (3) cones."""
        counts = np.cumsum([0, *self[2:5], len(self.powers)])
        return self.edges[counts[kind] : counts[kind + 1]]

    def groups(self) -> NDArray:
        """A number for each row, which the rows of one cone share."""
        sizes = np.append(np.ones(self.edges[0], int), np.diff(self.edges))
        return np.repeat(np.arange(len(sizes)), sizes)


class Balanced(NamedTuple):
    """The constraint b − Ax in the cones of `layout`, with the rows of each cone alike in size."""

    a: sparse.csr_array
    b: NDArray
    layout: ConeLayout
    sizes: NDArray  # of the variables

    def standard(self) -> tuple[sparse.csc_array, NDArray, NDArray]:
        """A and b for a library's solver, for x in units of `sizes`; and each row's divisor."""
        rotation = _rotation(len(self.b), self.layout.rotated)
        groups = self.layout.groups()
        a = rotation @ self.a @ sparse.diags_array(self.sizes)
        b = rotation @ self.b
        largest_in_row = np.maximum(abs(a).max(axis=1).toarray().ravel(), abs(b))
        largest_in_cone = np.zeros(groups[-1] + 1)
        np.maximum.at(largest_in_cone, groups, largest_in_row)
        divisor = np.where(largest_in_cone > 0, largest_in_cone, 1)[groups]
        return sparse.csc_array(sparse.diags_array(1 / divisor) @ a), b / divisor, divisor


def balanced(data: dict[str, Any], known: NDArray, size: float) -> Balanced:
    """Rescale CVXPY's cone program `data`, whose `known` columns have about this size."""
    a = sparse.csr_array(data["A"])
    a.eliminate_zeros()
    layout = _layout(a, data["b"], data["dims"])
    rotation = _rotation(a.shape[0], layout.rotated)
    a = sparse.csr_array(rotation @ a)
    b = rotation @ data["b"]
    a.eliminate_zeros()
    columns, rows = _log_sizes(a, b, layout, known, np.log(size))

    log_factor = np.zeros(len(b))
    rotated = layout.rotated
    log_ratio = rows[rotated + 1] - rows[rotated]
    log_factor[rotated] = log_ratio / 2
    log_factor[rotated + 1] = -log_ratio / 2
    power = layout.first_rows(_POWER)
    log_ratio = rows[power + 1] - rows[power]
    log_factor[power] = (1 - layout.powers) * log_ratio
    log_factor[power + 1] = -layout.powers * log_ratio
    # In y exp(x / y) ≤ z, a factor eᶜ on z is made up for by adding c y to x.
    x = layout.first_rows(_EXPONENTIAL)
    log_factor[x + 2] = rows[x + 1] - rows[x + 2]
    shear = sparse.csr_array((log_factor[x + 2], (x, x + 1)), (len(b), len(b)))
    change = sparse.diags_array(np.exp(log_factor)) + shear
    return Balanced(sparse.csr_array(change @ a), change @ b, layout, np.exp(columns))


def _layout(a: sparse.csr_array, b: NDArray, dims: Any) -> ConeLayout:
    """From CVXPY's `dims`. A rotated cone's first two rows differ only in their signs."""
    if getattr(dims, "pnd", None):
        raise ValueError("a term has a power cone of more than three dimensions; use PowCone3D")
    triangles = [n * (n + 1) // 2 for n in dims.psd]
    heights = [*dims.soc, *triangles, *[3] * (dims.exp + len(dims.p3d))]
    edges = dims.zero + dims.nonneg + np.cumsum([0, *heights], dtype=np.int64)
    first = edges[: len(dims.soc)][np.greater(dims.soc, 2)]
    difference = abs(abs(a[first]) - abs(a[first + 1])).sum(axis=1)
    difference = difference + abs(abs(b[first]) - abs(b[first + 1]))
    return ConeLayout(
        zero=dims.zero,
        edges=edges,
        second_order=len(dims.soc),
        semidefinite=len(dims.psd),
        exponential=dims.exp,
        powers=np.array(dims.p3d, float),
        rotated=first[difference == 0],
    )


def _rotation(size: int, first_rows: NDArray) -> sparse.csr_array:
    """From a cone's first two rows to u and v, and back."""
    diagonal = np.ones(size)
    half = np.sqrt(0.5)
    diagonal[first_rows] = half
    diagonal[first_rows + 1] = -half
    across = sparse.csr_array(
        (np.full(len(first_rows), half), (first_rows, first_rows + 1)), (size, size)
    )
    return sparse.csr_array(sparse.diags_array(diagonal) + across + across.T)


def _log_sizes(
    a: sparse.csr_array, b: NDArray, layout: ConeLayout, known: NDArray, size: float
) -> tuple[NDArray, NDArray]:
    """Of the columns and the rows, by least squares: the terms of a row are alike in size."""
    count, width = a.shape
    free = np.setdiff1d(np.arange(width), known)
    entries = a[:, free].tocoo()
    given = np.sqrt(a[:, known].power(2).sum(axis=1))
    terms = np.bincount(entries.row, minlength=count) + (given > 0)
    equations: list[tuple[Any, NDArray]] = []

    def add(weight: Any, value: Any, *parts: tuple[NDArray, Any]) -> None:
        """Σ factor · unknown = value. The unknowns are the rows, then the free columns."""
        rows = np.arange(len(parts[0][0]))
        weight = np.sqrt(weight) * np.ones(len(rows))
        shape = len(rows), count + len(free)
        matrix = sum(sparse.csr_array((weight * k, (rows, rows_at)), shape) for rows_at, k in parts)
        equations.append((matrix, weight * value))

    # A row is as large as each of its terms.
    in_row = entries.row, 1
    in_column = count + entries.col, -1
    add(1 / terms[entries.row], np.log(abs(entries.data)), in_row, in_column)
    with_known = np.flatnonzero(given)
    add(1 / terms[with_known], np.log(given[with_known]) + size, (with_known, 1))
    with_constant = np.flatnonzero(b)
    weight = np.where(terms[with_constant], _WEAK, _EXACT)
    add(weight, np.log(abs(b[with_constant])), (with_constant, 1))
    add(_WEAK**3, size, (np.arange(count + len(free)), 1))

    # The rows of a cone are alike, except for those that it lets be rescaled.
    rotated = layout.rotated
    exponential = layout.first_rows(_EXPONENTIAL)
    power = layout.first_rows(_POWER)
    heights = np.diff(layout.edges)
    last = np.repeat(layout.edges[1:] - 1, heights)
    height = np.repeat(heights, heights)
    in_cones = np.arange(layout.edges[0], count)
    scalable = [first + i for first in (rotated, exponential, power) for i in (0, 1)]
    alike = np.isin(in_cones, np.concatenate(scalable), invert=True) & (in_cones != last)
    add(_EXACT, 0, (in_cones[alike], 1), (last[alike], -1))

    # Those lie on the cone's boundary.
    at = rotated - layout.edges[0]
    add(_EXACT, np.log(height[at] - 2.0), (rotated, 1), (rotated + 1, 1), (last[at], -2))
    add(_EXACT, 0, (power, layout.powers), (power + 1, 1 - layout.powers), (power + 2, -1))
    add(1, 0, (exponential, 1), (exponential + 1, -1))
    for first in (rotated, exponential + 1, power):
        add(_WEAK**2, 0, (first, 1), (first + 1, -1))

    matrix = sparse.vstack([rows for rows, _ in equations])
    values = np.concatenate([right_side for _, right_side in equations])
    solution = spsolve(sparse.csc_array(matrix.T @ matrix), matrix.T @ values, "MMD_AT_PLUS_A")
    columns = np.full(width, size)
    columns[free] = solution[count:]
    return columns, solution[:count]
