"""The nearest point of each kind of cone, in place. The conventions are those of SCS."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from cvxpsd.backends.cone_scaling import ConeLayout
from cvxpsd.support.jit import inner_kernel, kernel

_MAX_STEPS = 200  # of a search for a root
_TOLERANCE = 1e-13  # relative, of its last step
_HUGE = 1e30


def project(z: NDArray, layout: ConeLayout, roots: NDArray) -> None:
    """`roots` holds a number for each exponential and power cone, from which its search starts."""
    edges = layout.edges
    first_semidefinite = layout.second_order
    first_exponential = first_semidefinite + layout.semidefinite
    first_power = first_exponential + layout.exponential
    z[: layout.zero] = 0
    nonnegative = z[layout.zero : edges[0]]
    np.maximum(nonnegative, 0, out=nonnegative)
    if layout.second_order:
        second_order(z, edges[: first_semidefinite + 1], layout.rotated)
    for cone in range(first_semidefinite, first_exponential):
        semidefinite(z[edges[cone] : edges[cone + 1]])
    if layout.exponential:
        exponential(z[edges[first_exponential] : edges[first_power]].reshape(-1, 3), roots)
    if len(layout.powers):
        power(z[edges[first_power] :].reshape(-1, 3), layout.powers, roots[layout.exponential :])


@kernel
def second_order(z: NDArray, edges: NDArray, rotated: NDArray) -> None:
    """z[0] ≥ ‖z[1:]‖ between each two edges; or 2 z[0] z[1] ≥ ‖z[2:]‖², from a `rotated` row."""
    _rotate(z, rotated)
    for cone in range(len(edges) - 1):
        first = edges[cone]
        end = edges[cone + 1]
        norm = 0.0
        for i in range(first + 1, end):
            norm += z[i] ** 2
        norm = np.sqrt(norm)
        z[first] = max(z[first], (z[first] + norm) / 2, 0.0)
        if norm > z[first]:
            for i in range(first + 1, end):
                z[i] *= z[first] / norm
    _rotate(z, rotated)


@inner_kernel
def _rotate(z: NDArray, first_rows: NDArray) -> None:
    """Turn each cone's first two rows by 45°, between the rotated and the usual form."""
    half = np.sqrt(0.5)
    for first in first_rows:
        a = z[first]
        b = z[first + 1]
        z[first] = half * (a + b)
        z[first + 1] = half * (a - b)


@lru_cache(maxsize=8)
def _triangle(entries: int) -> tuple[int, NDArray, NDArray]:
    size = int(np.sqrt(2 * entries))
    rows, columns = np.triu_indices(size)
    return size, rows * size + columns, np.where(rows == columns, 1, np.sqrt(2))


def semidefinite(z: NDArray) -> None:
    """z is a triangle of a symmetric matrix, with √2 on the entries off the diagonal."""
    size, indices, scale = _triangle(len(z))
    matrix = np.zeros((size, size))
    matrix.ravel()[indices] = z / scale
    values, vectors = np.linalg.eigh(matrix, "U")
    kept = vectors[:, values > 0] * np.sqrt(values[values > 0])
    z[:] = (kept @ kept.T).ravel()[indices] * scale


@kernel
def exponential(points: NDArray, roots: NDArray) -> None:
    """y exp(x / y) ≤ z.

    On its surface a point is α (ρ, 1, e^ρ), and the normal there is β (1, 1 − ρ, −e^−ρ). Their sum
    is the given point: its x and y give α and β for any ρ, and its z then leaves one equation.
    """
    for i in range(len(points)):
        x, y, z = points[i]
        if y > 0 and z > 0 and x <= y * np.log(z / y):
            continue
        if x > 0 and z < 0 and y <= x * (1 + np.log(-z / x)):  # in the polar cone
            points[i] = 0
            continue
        if x <= 0 and y <= 0:
            points[i, 1] = 0
            points[i, 2] = max(z, 0.0)
            continue
        lower = max(1 - y / x, -_HUGE) if x > 0 else -np.inf  # where α > 0
        upper = min(x / y, _HUGE) if y > 0 else np.inf  # and β > 0
        rho = min(max(roots[i], min(lower, _HUGE)), max(upper, -_HUGE))
        max_step = 1.0
        for _ in range(_MAX_STEPS):
            alpha = (rho - 1) * x + y
            beta = x - rho * y
            determinant = rho * (rho - 1) + 1
            damping = np.exp(-abs(rho))  # on the whole equation, so that nothing overflows
            up, down = (1.0, damping**2) if rho > 0 else (damping**2, 1.0)
            residual = alpha * up - beta * down - determinant * z * damping
            derivative = (alpha + x) * up + (beta + y) * down - (2 * rho - 1) * z * damping
            lower, upper = (lower, rho) if residual > 0 else (rho, upper)
            new = rho - residual / (derivative - np.sign(rho) * residual)
            if not lower <= new <= upper or abs(new - rho) > max_step:
                new = min(max((lower + upper) / 2, rho - max_step), rho + max_step)
                max_step *= 2
            converged = abs(new - rho) <= _TOLERANCE * (1 + abs(rho))
            rho = new
            if converged:
                break
        roots[i] = rho
        determinant = rho * (rho - 1) + 1
        alpha = max((rho - 1) * x + y, 0.0) / determinant
        beta = max(x - rho * y, 0.0) / determinant
        height = z + beta * np.exp(-rho) if rho > 0 else alpha * np.exp(rho)
        points[i, 0] = alpha * rho
        points[i, 1] = alpha
        points[i, 2] = max(height, 0.0)


@kernel
def power(points: NDArray, exponents: NDArray, roots: NDArray) -> None:
    """x^a y^(1 − a) ≥ |z|. The nearest x and y follow from the nearest |z|, by a search."""
    for i in range(len(points)):
        x, y, z = points[i]
        a = exponents[i]
        if x >= 0 and y >= 0 and x**a * y ** (1 - a) >= abs(z):
            continue
        if x <= 0 and y <= 0 and (-x / a) ** a * (-y / (1 - a)) ** (1 - a) >= abs(z):
            points[i] = 0
            continue
        lower = 0.0
        upper = abs(z)
        size = abs(z)
        r = size * min(max(roots[i], 1e-6), 1 - 1e-6)
        new_x = max(x, 0.0)
        new_y = max(y, 0.0)
        for _ in range(_MAX_STEPS if size else 0):
            new_x, root_x = _lifted(x, a * r * (size - r))
            new_y, root_y = _lifted(y, (1 - a) * r * (size - r))
            geometric_mean = new_x**a * new_y ** (1 - a)
            rate = a**2 / (new_x * root_x) + (1 - a) ** 2 / (new_y * root_y)
            lower, upper = (r, upper) if geometric_mean > r else (lower, r)
            new = r - (geometric_mean - r) / (geometric_mean * rate * (size - 2 * r) - 1)
            tolerance = _TOLERANCE * size
            converged = abs(geometric_mean - r) <= tolerance and abs(new - r) <= tolerance
            if converged or upper - lower < tolerance:
                break
            r = new if lower < new < upper else (lower + upper) / 2
        roots[i] = r / size if size else 0.5
        points[i, 0] = new_x
        points[i, 1] = new_y
        points[i, 2] = np.sign(z) * r


@kernel
def _lifted(x: float, product: float) -> tuple[float, float]:
    """The positive root of t (t − x) = product, free of cancellation; and 2t − x."""
    root = np.sqrt(x * x + 4 * product)
    return (x + root) / 2 if x > 0 else 2 * product / (root - x), root
