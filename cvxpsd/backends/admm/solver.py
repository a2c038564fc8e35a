"""The algorithm: over-relaxed Douglas–Rachford splitting (Eckstein and Bertsekas 1992)."""

import math
import time
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from cvxpsd.backends.admm import step_sizes
from cvxpsd.backends.admm.certificate import lower_bound
from cvxpsd.backends.admm.compiler.assembly import compile_model
from cvxpsd.backends.admm.compiler.form import StandardForm
from cvxpsd.backends.admm.iteration import Splitting
from cvxpsd.backends.admm.step_sizes import Guess, PenaltyStep, State
from cvxpsd.backends.admm.stopping import ErrorEstimate, is_nearly_done, next_check, optimality
from cvxpsd.backends.admm.u_update import u_update_for
from cvxpsd.backends.admm.x_update import x_update_for
from cvxpsd.model.objective import Model
from cvxpsd.model.solution import Callback, Origin, Progress, Solution
from cvxpsd.support.memory import keep_freed_memory
from cvxpsd.support.threads import one_blas_thread

MAX_ITER = 100_000
_SUSPICIOUS = 1500  # iterations, after which it is worth asking whether there is a solution
_FIRST_REFIT, _REFIT_GROWTH = 22, 2  # of each bin's step size: ever rarer, so that it converges


@one_blas_thread
def solve(
    model: Model,
    tol: float,
    max_iter: int | None = None,
    start: Solution | State | None = None,
    callback: Callback | None = None,
    form: StandardForm | None = None,
) -> Solution:
    """`form` replaces the model's compiled terms."""
    began = time.perf_counter()
    if model.is_zero():
        u = np.zeros(model.data.shape, complex)
        slack = [0.0] * len(model.bounds)
        return Solution(u[0].real.copy(), u, "optimal", 0, (), slack, Origin(model, 0.0))
    keep_freed_memory()
    form = form or compile_model(model)
    penalties = PenaltyStep(form, model.lam, model.data.shape[0])
    guess = _guess(model, start) if isinstance(start, Solution) else start
    split = Splitting(model, penalties, step_sizes.first_state(model, penalties, guess), tol)
    warm = guess is not None and (isinstance(guess, State) or guess.state is not None)
    if guess is not None and not warm:
        split.find_multipliers()
    tuner = step_sizes.Tuner(penalties.step_sizes, warm=warm)
    floor = 1e-3 * model.amplitude() * math.sqrt(form.floor.size)
    error = ErrorEstimate(floor, brisk=penalties.system.by_bin and not warm)
    history: list[Progress] = []
    status, iteration, check, refit = "max_iter", 0, 2, _FIRST_REFIT
    try:
        for iteration in range(1, (max_iter or MAX_ITER) + 1):
            if iteration - 1 == tuner.due and is_nearly_done(history, tol):
                tuner.postpone()
            if tuner.is_due(iteration - 1) and (state := tuner.retune(split.state())):
                split = Splitting(model, penalties, state, tol)
                refit = iteration - 1
            if iteration - 1 == refit:
                split.refit_bins()
                refit = int(refit * _REFIT_GROWTH)

            split.fit_data()  # u: least squares, near its target
            split.fit_penalties()  # σ: the same, with K x near its own
            split.prox_phi()  # the copy of (u, σ), and its multiplier
            split.prox_penalties()  # the copy of K x, and its multiplier

            if iteration == check:
                sigma, check = split.sigma(), next_check(iteration)
                left = error(iteration, sigma)
                if left <= tol:  # σ has settled, and must also be a solution
                    left = max(left, optimality(split, error.size))
                    penalties.use_double_precision()  # in case rounding is what is left
                history.append(Progress(iteration, left, time.perf_counter() - began))
                stop = callback is not None and callback(history[-1], sigma.clip(0))
                if left <= tol or stop:
                    status = "optimal" if left <= tol else "stopped"
                    break
            if iteration == _SUSPICIOUS:
                _refuse_if_unsolvable(model)
        if status == "max_iter" and _SUSPICIOUS / 10 < iteration < _SUSPICIOUS:
            _refuse_if_unsolvable(model)
    except KeyboardInterrupt:
        status = "interrupted"
    penalties.finish()
    state = split.state()
    multipliers, variables = _read_back(model, form, state)
    origin = Origin(model, partial(lower_bound, model, form, state), variables, state)
    return Solution(*split.result(), status, iteration, tuple(history), multipliers, origin)


def solve_each(
    models: Sequence[Model], places: Sequence[float], tol: float, max_iter: int | None
) -> Iterator[Solution]:
    """Solve along a path, starting each model where the last solutions point."""
    trail: list[tuple[float, State]] = []
    for model, place in zip(models, places, strict=True):
        found = solve(model, tol, max_iter, step_sizes.extrapolate(trail, place))
        state = found._origin.state
        trail = [*trail[-1:], (place, state)] if state else []
        yield found


def _guess(model: Model, start: Solution) -> Guess:
    """The state holds u in the phase of its own mixing, so it serves only with the same one."""
    same = np.array_equal(start._origin.model.data.mixing.phase, model.data.mixing.phase)
    return Guess(start.sigma, start.u, start._origin.state if same and start.sigma.any() else None)


def _refuse_if_unsolvable(model: Model) -> None:
    if not model.is_declared():  # zero meets every bound on a norm, and no norm is negative
        from cvxpsd.backends.conic import refuse_if_unsolvable  # imports CVXPY

        refuse_if_unsolvable(model)


def _read_back(
    model: Model, form: StandardForm, state: State
) -> tuple[list[NDArray], list[NDArray | None]]:
    """The multipliers of the model's bounds, and the values of the user's variables."""
    x, copy, multipliers, _ = state.penalties
    values = {
        key: x.ravel()[form.columns.places(each)]
        for key, (each, _) in form.columns.variables.items()
    }
    found = [model.lam * multipliers[1:][route.bounds] for route in form.plans]
    if form.cones is not None:
        unpacked = form.cones.unpack(x, model.lam * copy.dual.ravel()[form.edges[-1] :])
        values = unpacked.values | values
        for place, bound in form.cones.bounds.items():
            found[place] = np.maximum(unpacked.multipliers[bound.id], 0)
    multipliers = [found[i] for i, term in enumerate(model.terms) if term.alpha is not None]
    own = model.own_variables(form.columns.sigma) if model.template else []
    return multipliers, [values.get(each.id) for each in own]


def describe(model: Model) -> str:
    """A line for each term and constraint, and one for each linear step."""
    form = compile_model(model)
    lines = [f"{route.term}: {', '.join(route.steps) or 'nothing to do'}" for route in form.plans]
    unit = np.full(len(form.floor), model.amplitude())
    data_step = u_update_for(model.data, model.lam, unit, form.ceiling > 0, float, 0.0)
    lines.append(f"least squares in σ: {x_update_for(form, model.lam).method}")
    lines.append(f"least squares in u: {data_step.method}")
    return "\n".join(lines)
