"""A whole solve: where the ADMM starts, when its step sizes change, and when it stops."""

import math
import time
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from cvxpsd.backends.admm import tuning
from cvxpsd.backends.admm.certificate import lower_bound
from cvxpsd.backends.admm.compiler.assembly import compile_model
from cvxpsd.backends.admm.compiler.form import StandardForm
from cvxpsd.backends.admm.iteration import ADMM
from cvxpsd.backends.admm.state import PrimalDual, State, extrapolate
from cvxpsd.backends.admm.step_sizes import Balancer, StepSizes, first_scale
from cvxpsd.backends.admm.stopping import ErrorEstimate, is_nearly_done, kkt_error, next_check
from cvxpsd.backends.admm.u_update import LeastSquares, to_parts, u_update_for
from cvxpsd.backends.admm.x_update import x_update_for
from cvxpsd.model.mixing import energy
from cvxpsd.model.objective import Model
from cvxpsd.model.solution import Callback, Origin, Progress, Solution
from cvxpsd.support.memory import keep_freed_memory
from cvxpsd.support.threads import one_blas_thread

MAX_ITER = 100_000
_FEASIBILITY_CHECK = 1500  # iterations, after which SCS is asked whether there is a solution


@one_blas_thread
def solve(
    model: Model,
    tol: float,
    max_iter: int | None = None,
    start: Solution | State | None = None,
    callback: Callback | None = None,
) -> Solution:
    """The arguments are those of `Problem.solve`, already checked."""
    began = time.perf_counter()
    if model.is_zero():
        return _zero_solution(model)
    keep_freed_memory()
    form = compile_model(model)
    step_sizes = StepSizes(form, model.data.shape[0])
    earlier = _state_of(model, start) if isinstance(start, Solution) else start
    is_warm = earlier is not None
    admm = ADMM(model, step_sizes, _first_state(model, step_sizes, earlier, start), tol)
    if start is not None and not is_warm:
        admm.find_duals()

    balancer = Balancer(step_sizes, is_warm)
    floor = tuning.ZERO_SIGMA * model.amplitude() * math.sqrt(form.floor.size)
    estimate_error = ErrorEstimate(floor, geometric=admm.penalties.solver.by_bin and not is_warm)
    history: list[Progress] = []
    status = "max_iter"
    iteration = 0
    check_at = next_check(0)
    refit_at = tuning.FIRST_REFIT
    try:
        for completed in range(max_iter or MAX_ITER):
            iteration = completed + 1
            if completed == balancer.due and is_nearly_done(history, tol):
                balancer.postpone()
            balanced = balancer.observe(admm.state()) if balancer.wants_state(completed) else None
            if balanced is not None:
                admm.restart(balanced)
                refit_at = completed
            if completed == refit_at:
                admm.fit_rho_by_bin()
                refit_at *= tuning.REFIT_GROWTH

            admm.step()

            if iteration == check_at:
                check_at = next_check(iteration)
                sigma = admm.sigma()
                error = estimate_error(iteration, sigma)
                if error <= tol:  # σ has settled, and must also be a solution
                    error = max(error, kkt_error(admm, estimate_error.norm))
                    admm.penalties.use_double_precision()  # in case rounding is what is left
                history.append(Progress(iteration, error, time.perf_counter() - began))
                is_stopped = callback is not None and callback(history[-1], sigma.clip(0))
                if error <= tol or is_stopped:
                    status = "optimal" if error <= tol else "stopped"
                    break
            if iteration == _FEASIBILITY_CHECK:
                _refuse_if_unsolvable(model)
        if status == "max_iter" and _FEASIBILITY_CHECK / 10 < iteration < _FEASIBILITY_CHECK:
            _refuse_if_unsolvable(model)
    except KeyboardInterrupt:
        status = "interrupted"

    admm.penalties.finish()
    state = admm.state()
    sigma, u = admm.result()
    multipliers, variables = _read_back(model, form, state)
    origin = Origin(model, partial(lower_bound, model, form, state), variables, state)
    return Solution(sigma, u, status, iteration, tuple(history), multipliers, origin)


def solve_path(
    models: Sequence[Model], positions: Sequence[float], tol: float, max_iter: int | None
) -> Iterator[Solution]:
    """Solve each model from where the last two solutions point, given their positions."""
    path: list[tuple[float, State]] = []
    for model, position in zip(models, positions, strict=True):
        solution = solve(model, tol, max_iter, extrapolate(path, position))
        state = solution._origin.state
        path = [*path[-1:], (position, state)] if state else []
        yield solution


def describe(model: Model) -> str:
    """A line for each term and constraint, and one for each least-squares update."""
    form = compile_model(model)
    lines = [f"{plan.term}: {', '.join(plan.steps) or 'nothing to do'}" for plan in form.plans]
    scale = np.full(len(form.floor), model.amplitude())
    data = model.data
    u_update = u_update_for(
        LeastSquares(data, data.weights, scale, scale, form.ceiling > 0, float, 0.0)
    )
    lines.append(f"least squares in σ: {x_update_for(form, model.lam).method}")
    lines.append(f"least squares in u: {u_update.method}")
    return "\n".join(lines)


def _zero_solution(model: Model) -> Solution:
    u = np.zeros(model.data.shape, complex)
    multipliers = [0.0] * len(model.bounds)
    return Solution(np.zeros(u.shape[1:]), u, "optimal", 0, (), multipliers, Origin(model, 0.0))


def _state_of(model: Model, start: Solution) -> State | None:
    """The ADMM's own iterates. They hold u in the phase of a mixing, so that must be the same."""
    same_phase = np.array_equal(start._origin.model.data.mixing.phase, model.data.mixing.phase)
    return start._origin.state if same_phase and start.sigma.any() else None


def _first_state(
    model: Model, step_sizes: StepSizes, earlier: State | None, start: Solution | State | None
) -> State:
    """From an `earlier` solve's state if there is one; or else from `start`, or from the data."""
    form = step_sizes.form
    if earlier is not None and _has_same_shapes(earlier, step_sizes):
        return earlier._replace(beta=step_sizes.warm_beta(earlier), needs_double=False)
    if earlier is not None:
        phi = earlier.phi
    elif isinstance(start, Solution) and start.sigma.any():
        phi = _at_a_solution(model, start)
    else:
        phi = _at_the_ridge_estimate(model)
    sigma = phi.primal[-1]
    x = form.as_x(sigma)
    rows = form.image(x)
    return State(
        phi=phi,
        x=x,
        penalties=PrimalDual(rows, np.zeros_like(rows)),
        multipliers=np.zeros(len(form.alphas) + 1),
        scale=first_scale(model, sigma),
        beta=step_sizes.first_beta(),
    )


def _at_a_solution(model: Model, start: Solution) -> PrimalDual:
    """φ's block at a σ and u from elsewhere, with φ's gradient there as its dual variable."""
    sigma = start.sigma
    parts = to_parts(start.u, model.data)
    by_u = parts / (sigma + 1e-6 * sigma.max())
    by_sigma = (len(start.u) - (by_u**2).sum(axis=0)) / 2
    gradient = np.concatenate([by_u, by_sigma[None]])
    return PrimalDual(np.concatenate([parts, sigma[None]]), gradient * model.lams / model.lam)


def _at_the_ridge_estimate(model: Model) -> PrimalDual:
    """φ's block at a ridge regression's u, and a flat σ with each source's power."""
    data = model.data
    u = data.ridge(model.lam / model.amplitudes())
    rms = np.sqrt(energy(u).mean(axis=1, keepdims=True) / len(u))
    primal = np.concatenate([to_parts(u, data), np.broadcast_to(rms, (1, *data.shape[1:]))])
    return PrimalDual(primal, np.zeros_like(primal))


def _has_same_shapes(state: State, step_sizes: StepSizes) -> bool:
    form = step_sizes.form
    return (
        state.x.shape == (form.width, form.period)
        and state.penalties.primal.shape == form.function.offset.shape
        and len(state.multipliers) == len(form.alphas) + 1
        and len(state.beta) == step_sizes.count
    )


def _refuse_if_unsolvable(model: Model) -> None:
    if not model.is_declared():  # zero meets every bound on a norm, and no norm is negative
        from cvxpsd.backends.conic import refuse_if_unsolvable  # imports CVXPY

        refuse_if_unsolvable(model)


def _read_back(
    model: Model, form: StandardForm, state: State
) -> tuple[list[NDArray], list[NDArray | None]]:
    """The multipliers of the model's bounds, and the values of the user's variables."""
    columns = form.columns
    values = {
        key: state.x.ravel()[columns.indices(variable)]
        for key, (variable, _) in columns.variables.items()
    }
    by_term = [model.lam * state.multipliers[1:][plan.bounds] for plan in form.plans]
    if form.cones is not None:
        dual = model.lam * state.penalties.dual.ravel()[form.edges[-1] :]
        unpacked = form.cones.unpack(state.x, dual)
        values = unpacked.values | values
        for number, bound in form.cones.bounds.items():
            by_term[number] = np.maximum(unpacked.multipliers[bound.id], 0)
    multipliers = [by_term[i] for i, term in enumerate(model.terms) if term.alpha is not None]
    variables = model.own_variables(columns.sigma) if model.template else []
    return multipliers, [values.get(variable.id) for variable in variables]
