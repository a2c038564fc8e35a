"""The nearest point of each kind of cone, in place. The conventions are those of SCS."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from cvxpsd.backends.cone_scaling import ConeLayout
from cvxpsd.support.jit import kernel

_STEPS, _CLOSE = 200, 1e-13  # of a search for a root: the most, and the last over the root


def project(z: NDArray, layout: ConeLayout, roots: NDArray) -> None:
    """`roots` holds a number for each exponential and power cone, from which its search starts."""
    edges, ends = layout.edges, np.cumsum(layout[2:5])
    z[: layout.zero] = 0
    np.maximum(z[layout.zero : edges[0]], 0, out=z[layout.zero : edges[0]])
    if layout.second_order:
        second_order(z, edges[: ends[0] + 1], layout.rotated)
    for cone in range(ends[0], ends[1]):
        semidefinite(z[edges[cone] : edges[cone + 1]])
    if layout.exponential:
        exponential(z[edges[ends[1]] : edges[ends[2]]].reshape(-1, 3), roots)
    if len(layout.powers):
        power(z[edges[ends[2]] :].reshape(-1, 3), layout.powers, roots[layout.exponential :])


@kernel
def second_order(z: NDArray, edges: NDArray, rotated: NDArray) -> None:
    """z[0] ≥ ‖z[1:]‖ between each two edges; or 2 z[0] z[1] ≥ ‖z[2:]‖², from a `rotated` row."""
    half = np.sqrt(0.5)
    for top in rotated:
        z[top], z[top + 1] = half * (z[top] + z[top + 1]), half * (z[top] - z[top + 1])
    for cone in range(len(edges) - 1):
        top, end, size = edges[cone], edges[cone + 1], 0.0
        for i in range(top + 1, end):
            size += z[i] ** 2
        size = np.sqrt(size)
        z[top] = max(z[top], (z[top] + size) / 2, 0.0)
        if size > z[top]:
            for i in range(top + 1, end):
                z[i] *= z[top] / size
    for top in rotated:
        z[top], z[top + 1] = half * (z[top] + z[top + 1]), half * (z[top] - z[top + 1])


@lru_cache(maxsize=8)
def _triangle(entries: int) -> tuple[int, NDArray, NDArray]:
    size = int(np.sqrt(2 * entries))
    rows, columns = np.triu_indices(size)
    return size, rows * size + columns, np.where(rows == columns, 1, np.sqrt(2))


def semidefinite(z: NDArray) -> None:
    """z is a triangle of a symmetric matrix, with √2 on the entries off the diagonal."""
    size, places, scale = _triangle(len(z))
    matrix = np.zeros((size, size))
    matrix.ravel()[places] = z / scale
    values, vectors = np.linalg.eigh(matrix, "U")
    kept = vectors[:, values > 0] * np.sqrt(values[values > 0])
    z[:] = (kept @ kept.T).ravel()[places] * scale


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
            points[i, 1], points[i, 2] = 0, max(z, 0.0)
            continue
        low = max(1 - y / x, -1e30) if x > 0 else -np.inf  # where α > 0
        high = min(x / y, 1e30) if y > 0 else np.inf  # and β > 0
        rho, reach = min(max(roots[i], min(low, 1e30)), max(high, -1e30)), 1.0
        for _ in range(_STEPS):
            alpha, beta, both = (rho - 1) * x + y, x - rho * y, rho * (rho - 1) + 1
            fade = np.exp(-abs(rho))  # on the whole equation, so that nothing overflows
            up, down = (1.0, fade**2) if rho > 0 else (fade**2, 1.0)
            miss = alpha * up - beta * down - both * z * fade
            slope = (alpha + x) * up + (beta + y) * down - (2 * rho - 1) * z * fade
            low, high = (low, rho) if miss > 0 else (rho, high)
            new = rho - miss / (slope - np.sign(rho) * miss)
            if not low <= new <= high or abs(new - rho) > reach:
                new = min(max((low + high) / 2, rho - reach), rho + reach)
                reach *= 2
            close, rho = abs(new - rho) <= _CLOSE * (1 + abs(rho)), new
            if close:
                break
        roots[i], both = rho, rho * (rho - 1) + 1
        alpha, beta = max((rho - 1) * x + y, 0.0) / both, max(x - rho * y, 0.0) / both
        top = z + beta * np.exp(-rho) if rho > 0 else alpha * np.exp(rho)
        points[i, 0], points[i, 1], points[i, 2] = alpha * rho, alpha, max(top, 0.0)


@kernel
def power(points: NDArray, exponents: NDArray, roots: NDArray) -> None:
    """x^a y^(1 − a) ≥ |z|. The nearest x and y follow from the nearest |z|, by a search."""
    for i in range(len(points)):
        (x, y, z), a = points[i], exponents[i]
        if x >= 0 and y >= 0 and x**a * y ** (1 - a) >= abs(z):
            continue
        if x <= 0 and y <= 0 and (-x / a) ** a * (-y / (1 - a)) ** (1 - a) >= abs(z):
            points[i] = 0
            continue
        low, high, size = 0.0, abs(z), abs(z)
        r, new_x, new_y = size * min(max(roots[i], 1e-6), 1 - 1e-6), max(x, 0.0), max(y, 0.0)
        for _ in range(_STEPS if size else 0):
            new_x, root_x = _lifted(x, a * r * (size - r))
            new_y, root_y = _lifted(y, (1 - a) * r * (size - r))
            mean = new_x**a * new_y ** (1 - a)
            rate = a**2 / (new_x * root_x) + (1 - a) ** 2 / (new_y * root_y)
            low, high = (r, high) if mean > r else (low, r)
            new = r - (mean - r) / (mean * rate * (size - 2 * r) - 1)
            if (
                abs(mean - r) <= _CLOSE * size and (abs(new - r) <= _CLOSE * size)
            ) or high - low < _CLOSE * size:
                break
            r = new if low < new < high else (low + high) / 2
        roots[i] = r / size if size else 0.5
        points[i, 0], points[i, 1], points[i, 2] = new_x, new_y, np.sign(z) * r


@kernel
def _lifted(x: float, product: float) -> tuple[float, float]:
    """The positive root of t (t − x) = product, free of cancellation; and 2t − x."""
    root = np.sqrt(x * x + 4 * product)
    return (x + root) / 2 if x > 0 else 2 * product / (root - x), root
