"""One way in to every backend."""

from collections.abc import Iterator, Sequence

from cvxpsd.backends.admm import solver
from cvxpsd.model.objective import Model
from cvxpsd.model.solution import Solution

BACKENDS = ("admm", "clarabel", "scs")


def solve_each(
    models: Sequence[Model], places: Sequence[float], backend: str, tol: float, max_iter: int | None
) -> Iterator[Solution]:
    """Along a path, on which each model has its place."""
    if backend == "admm":
        return solver.solve_path(models, places, tol, max_iter)
    from cvxpsd.backends import conic  # imports CVXPY

    return conic.solve_path(models, backend, tol, max_iter)
