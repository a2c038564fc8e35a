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

_U_ERROR = 1e-9  # relative. The objective's is its square
# Of the solve that finds the dual variables. If it ends short, the gap is wider but still true.
_TOL = 1e-6
_MAX_ITER = 5000


@one_blas_thread
def evaluate(model: Model, sigma: NDArray, u: NDArray | None) -> Solution:
    if u is None:
        ridge = Ridge(model.data, sigma / model.lams, model.data.weights)
        multiplier, converged = ridge.multiplier(model.data.y, _U_ERROR)
        if not converged:
            message = "the best u for this σ was not reached, so the objective may be too high"
            warnings.warn(message, ConvergenceWarning, stacklevel=5)
        u = ridge.u(multiplier)
    multipliers = [math.nan] * len(model.bounds)
    origin = Origin(model, partial(_lower_bound, model))
    return Solution(sigma, u, "evaluated", 0, (), multipliers, origin)


def _lower_bound(model: Model) -> float:
    solution = solver.solve(model, _TOL, _MAX_ITER)
    if solution.status == "interrupted":
        raise KeyboardInterrupt
    bound = solution._origin.gap
    return bound() if callable(bound) else solution.objective - bound
