"""The algorithm."""

import math
import time
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from cvxpsd.backends.admm import scaling
from cvxpsd.backends.admm.norms import Norms
from cvxpsd.backends.admm.scaling import Prior, State
from cvxpsd.backends.admm.splitting import Splitting, certify
from cvxpsd.backends.admm.stopping import ErrorEstimate, next_check
from cvxpsd.model.objective import Model
from cvxpsd.model.solution import Callback, Progress, Solution
from cvxpsd.support.threads import one_blas_thread

MAX_ITER = 100_000
_SUSPICIOUS = 1500  # iterations, after which it is worth asking whether there is a solution
_FIRST_REFIT, _REFIT_GROWTH = 16, 1.56  # of each bin's step size: ever rarer, so that it converges


@one_blas_thread
def solve(
    model: Model,
    tol: float,
    max_iter: int | None = None,
    start: Solution | State | None = None,
    callback: Callback | None = None,
    prior: Prior | None = None,
) -> Solution:
    began = time.perf_counter()
    if model.is_zero():
        u = np.zeros(model.data.shape, complex)
        return Solution(u[0].real.copy(), u, "optimal", 0, (), model, 0.0)
    prior = prior or prior_for(model)
    split = Splitting(model, prior, scaling.first_state(model, prior, start), tol)
    tuner = scaling.Tuner(prior, warm=start is not None)
    floor = 1e-3 * model.amplitude() * math.sqrt(split.sigma().size)
    error = ErrorEstimate(floor, brisk=split.by_bin and start is None)
    history: list[Progress] = []
    status, iteration, check, refit = "max_iter", 0, 2, _FIRST_REFIT
    try:
        for iteration in range(1, (max_iter or MAX_ITER) + 1):
            split.fit_data()  # u: least squares, near its target
            split.fit_smoothness()  # σ: the same, with its differences near theirs
            if iteration == check:
                sigma, check = split.sigma(), next_check(iteration)
                left = error(iteration, sigma)
                if left <= tol:  # σ has settled, and must also be a solution
                    left = max(left, split.residual() / error.size, split.violation())
                history.append(Progress(iteration, left, time.perf_counter() - began))
                stop = callback is not None and callback(history[-1], sigma.clip(0).astype(float))
                if left <= tol or stop:
                    status = "optimal" if left <= tol else "stopped"
            split.prox_phi()  # the copy of (u, σ), and its multiplier
            split.prox_smoothness()  # the copy of the differences, and theirs
            if status != "max_iter":
                break
            if iteration == _SUSPICIOUS:
                prior.refuse_if_unsolvable()
            if tuner.is_due(iteration) and (state := tuner.retune(split.state())):
                split = Splitting(model, prior, state, tol, split)
                refit = iteration
            if iteration == refit:
                split.refit_bins()
                refit = int(iteration * _REFIT_GROWTH)
        if status == "max_iter" and _SUSPICIOUS / 10 < iteration < _SUSPICIOUS:
            prior.refuse_if_unsolvable()
    except KeyboardInterrupt:
        status = "interrupted"
    state = split.state()
    gap = partial(certify, model, state)
    return Solution(*split.result(), status, iteration, tuple(history), model, gap, state)


def solve_each(
    models: Sequence[Model], places: Sequence[float], tol: float, max_iter: int | None
) -> Iterator[Solution]:
    """Solve along a path, starting each model where the last solutions point."""
    trail: list[tuple[float, State]] = []
    for model, place in zip(models, places, strict=True):
        found = solve(model, tol, max_iter, scaling.extrapolate(trail, place))
        trail = [*trail[-1:], (place, found._state)] if found._state else []
        yield found


def prior_for(model: Model) -> Prior:
    if model.is_declared():
        return Norms(model)
    from cvxpsd.backends.admm.cones.prior import Cones  # imports CVXPY

    return Cones(model)
