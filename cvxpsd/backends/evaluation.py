"""Evaluate a σ that came from another solver."""

import math
import warnings
from functools import partial

from numpy.typing import NDArray

from cvxpsd.backends.admm import solver
from cvxpsd.model.objective import Model
from cvxpsd.model.ridge import Ridge
from cvxpsd.model.solution import ConvergenceWarning, Origin, Solution
from cvxpsd.support.threads import one_blas_thread

_START_ERROR = 1e-4
_U_ERROR = 1e-9  # relative. The objective's is its square
# Of the solve that finds the dual variables. If it ends short, the gap is wider but still true.
_TOL = 1e-6
_MAX_ITER = 5000
_U_TOL = 1e-5  # of the ADMM, where the best u has no closed form


@one_blas_thread
def evaluate(model: Model, sigma: NDArray, u: NDArray | None) -> Solution:
    if u is None:
        u, converged = _best_u(model, sigma)
        if not converged:
            message = "the best u for this σ was not reached, so the objective may be too high"
            warnings.warn(message, ConvergenceWarning, stacklevel=5)
    multipliers = [math.nan] * len(model.bounds)
    origin = Origin(model, partial(_lower_bound, model))
    return Solution(sigma, u, "evaluated", 0, (), multipliers, origin)


@one_blas_thread
def as_start(model: Model, sigma: NDArray) -> Solution:
    """A σ with the u that least squares would give it, which is good enough to start from."""
    ridge = Ridge(model.data, sigma / model.lams, model.data.weights)
    return evaluate(model, sigma, ridge.u(ridge.multiplier(model.data.y, _START_ERROR)[0]))


def _best_u(model: Model, sigma: NDArray) -> tuple[NDArray, bool]:
    if model.takes("u") or model.takes("residual"):
        return solver.solve_for_u(model, sigma, _U_TOL, solver.MAX_ITER)
    ridge = Ridge(model.data, sigma / model.lams, model.data.weights)
    multiplier, converged = ridge.multiplier(model.data.y, _U_ERROR)
    return ridge.u(multiplier), converged


def _lower_bound(model: Model) -> float:
    solution = solver.solve(model, _TOL, _MAX_ITER)
    if solution.status == "interrupted":
        raise KeyboardInterrupt
    return solution._origin.lower_bound()
