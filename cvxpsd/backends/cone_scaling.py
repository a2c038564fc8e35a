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

# The weights of what must hold, and of a guess where nothing else is known.
_FIRM, _WEAK = 1e3, 1e-3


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
        counts = np.cumsum([0, *self[2:5], len(self.powers)])
        return self.edges[counts[kind] : counts[kind + 1]]

    def groups(self) -> NDArray:
        """A number for each row, which the rows of one cone share."""
        sizes = np.append(np.ones(self.edges[0], int), np.diff(self.edges))
        return np.repeat(np.arange(len(sizes)), sizes)


class Balanced(NamedTuple):
    a: sparse.csr_array
    b: NDArray
    layout: ConeLayout
    sizes: NDArray  # of the variables

    def standard(self) -> tuple[sparse.csc_array, NDArray, NDArray]:
        """A and b for a library's solver, for x in units of `sizes`; and each row's divisor."""
        turn, groups = _turn(len(self.b), self.layout.rotated), self.layout.groups()
        a, b = turn @ self.a @ sparse.diags_array(self.sizes), turn @ self.b
        rows = np.zeros(groups[-1] + 1)
        np.maximum.at(rows, groups, np.maximum(abs(a).max(axis=1).toarray().ravel(), abs(b)))
        rows = np.where(rows > 0, rows, 1)[groups]
        return sparse.csc_array(sparse.diags_array(1 / rows) @ a), b / rows, rows


def balanced(data: dict[str, Any], known: NDArray, size: float) -> Balanced:
    """`data` is CVXPY's, and the `known` columns have about this size."""
    a, b, dims = sparse.csr_array(data["A"]), data["b"], data["dims"]
    if getattr(dims, "pnd", None):
        raise ValueError("smoothness has a power cone of more than three dimensions; use PowCone3D")
    a.eliminate_zeros()
    heights = [*dims.soc, *(n * (n + 1) // 2 for n in dims.psd), *[3] * (dims.exp + len(dims.p3d))]
    edges = dims.zero + dims.nonneg + np.cumsum([0, *heights], dtype=np.int64)
    tops = edges[: len(dims.soc)][np.greater(dims.soc, 2)]
    differ = abs(abs(a[tops]) - abs(a[tops + 1])).sum(axis=1) + abs(abs(b[tops]) - abs(b[tops + 1]))
    layout = ConeLayout(
        dims.zero,
        edges,
        len(dims.soc),
        len(dims.psd),
        dims.exp,
        np.array(dims.p3d, float),
        tops[differ == 0],
    )
    turn = _turn(len(b), layout.rotated)
    a, b = sparse.csr_array(turn @ a), turn @ b
    a.eliminate_zeros()
    columns, rows = _log_sizes(a, b, layout, known, np.log(size))

    logs, u, x, power = np.zeros(len(b)), layout.rotated, *map(layout.first_rows, (2, 3))
    logs[u], logs[u + 1] = np.outer([1, -1], rows[u + 1] - rows[u]) / 2
    logs[power], logs[power + 1] = [1 - layout.powers, -layout.powers] * (
        rows[power + 1] - rows[power]
    )
    logs[x + 2] = rows[x + 1] - rows[x + 2]  # y exp(x / y) ≤ z, so x gains that many y
    shear = sparse.csr_array((logs[x + 2], (x, x + 1)), (len(b), len(b)))
    change = sparse.diags_array(np.exp(logs)) + shear
    return Balanced(sparse.csr_array(change @ a), change @ b, layout, np.exp(columns))


def _turn(size: int, tops: NDArray) -> sparse.csr_array:
    """From a cone's first two rows to u and v, and back."""
    diagonal, half = np.ones(size), np.sqrt(0.5)
    diagonal[tops], diagonal[tops + 1] = half, -half
    across = sparse.csr_array((np.full(len(tops), half), (tops, tops + 1)), (size, size))
    return sparse.csr_array(sparse.diags_array(diagonal) + across + across.T)


def _log_sizes(
    a: sparse.csr_array, b: NDArray, layout: ConeLayout, known: NDArray, size: float
) -> tuple[NDArray, NDArray]:
    """Of the columns and the rows, by least squares: the terms of a row are alike in size."""
    count, width = a.shape
    free = np.setdiff1d(np.arange(width), known)
    entries, given = a[:, free].tocoo(), np.sqrt(a[:, known].power(2).sum(axis=1))
    terms = np.bincount(entries.row, minlength=count) + (given > 0)
    equations: list[tuple[Any, NDArray]] = []

    def add(weight: Any, value: Any, *parts: tuple[NDArray, Any]) -> None:
        """Σ factor · unknown = value. The unknowns are the rows, then the free columns."""
        rows = np.arange(len(parts[0][0]))
        weight = np.sqrt(weight) * np.ones(len(rows))
        shape = len(rows), count + len(free)
        matrix = sum(sparse.csr_array((weight * k, (rows, at)), shape) for at, k in parts)
        equations.append((matrix, weight * value))

    add(
        1 / terms[entries.row],
        np.log(abs(entries.data)),
        (entries.row, 1),
        (count + entries.col, -1),
    )
    at = np.flatnonzero(given)
    add(1 / terms[at], np.log(given[at]) + size, (at, 1))
    at = np.flatnonzero(b)
    add(np.where(terms[at], _WEAK, _FIRM), np.log(abs(b[at])), (at, 1))
    add(_WEAK**3, size, (np.arange(count + len(free)), 1))

    u, x, power = layout.rotated, layout.first_rows(2), layout.first_rows(3)
    heights = np.diff(layout.edges)
    last, height = np.repeat(layout.edges[1:] - 1, heights), np.repeat(heights, heights)
    at = np.arange(layout.edges[0], count)
    alike = np.isin(at, np.concatenate([u, u + 1, x, x + 1, power, power + 1]), invert=True) & (
        at != last
    )
    add(_FIRM, 0, (at[alike], 1), (last[alike], -1))
    u_rows = u - layout.edges[0]
    add(_FIRM, np.log(height[u_rows] - 2.0), (u, 1), (u + 1, 1), (last[u_rows], -2))
    add(_FIRM, 0, (power, layout.powers), (power + 1, 1 - layout.powers), (power + 2, -1))
    add(1, 0, (x, 1), (x + 1, -1))
    for first in (u, x + 1, power):
        add(_WEAK**2, 0, (first, 1), (first + 1, -1))

    matrix, values = (
        sparse.vstack([e[0] for e in equations]),
        np.concatenate([e[1] for e in equations]),
    )
    found = spsolve(sparse.csc_array(matrix.T @ matrix), matrix.T @ values, "MMD_AT_PLUS_A")
    columns = np.full(width, size)
    columns[free] = found[count:]
    return columns, found[:count]
