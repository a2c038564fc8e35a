"""A whole solve: where the ADMM starts, when its step sizes change, and when it stops."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from cvxpsd.backends.admm import tuning
from cvxpsd.backends.admm.certificate import Minorant, lower_bound, minorant
from cvxpsd.backends.admm.compiler.form import StandardForm
from cvxpsd.backends.admm.compiler.splitting import compile_model
from cvxpsd.backends.admm.iteration import ADMM
from cvxpsd.backends.admm.state import PrimalDual, State, extrapolate
from cvxpsd.backends.admm.step_sizes import Balancer, StepSizes, first_scale
from cvxpsd.backends.admm.stopping import ErrorEstimate, is_nearly_done, kkt_error, next_check
from cvxpsd.backends.admm.u_update import from_parts, to_parts
from cvxpsd.model.mixing import energy
from cvxpsd.model.objective import Model
from cvxpsd.model.solution import Callback, Origin, Progress, Solution
from cvxpsd.support.memory import keep_freed_memory
from cvxpsd.support.threads import one_blas_thread

MAX_ITER = 100_000
_ROUGH_TOL = 1e-4  # of a solve that only has to show that the objective is bounded below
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
    if model.is_zero():
        return _zero_solution(model)
    run = _Solve(model, tol, start)
    status = run.iterate(max_iter or MAX_ITER, callback)
    state = run.admm.state()
    sigma, u = run.admm.result()
    multipliers, variables = _read_back(run.model, run.form, state)
    origin = Origin(run.model, partial(_lower_bound, run.model, run.form, state), variables, state)
    return Solution(sigma, u, status, run.iteration, tuple(run.history), multipliers, origin)


def solve_for_u(model: Model, sigma: NDArray, tol: float, max_iter: int) -> tuple[NDArray, bool]:
    """The best u for this σ, and whether it was reached. Terms in σ alone play no part."""
    terms = tuple(term for term in model.terms if term.of != ("sigma",))
    constraints = tuple(each for each in model.constraints if each.of != ("sigma",))
    run = _Solve(replace(model, terms=terms, constraints=constraints), tol, None, sigma)
    status = run.iterate(max_iter, None)
    if status == "interrupted":
        raise KeyboardInterrupt
    return run.admm.result()[1], status == "optimal"


class _Solve:
    """One solve, from its start to its stop.

    Args:
        model, tol, start: as for `solve`.
        sigma: to hold σ at, so that only u is found.
    """

    def __init__(
        self,
        model: Model,
        tol: float,
        start: Solution | State | None,
        sigma: NDArray | None = None,
    ) -> None:
        self.began = time.perf_counter()
        keep_freed_memory()
        self.model = model = _with_true_phase(model)
        self.tol = tol
        self.form = compile_model(model)
        self.is_sigma_fixed = sigma is not None
        if sigma is not None:
            self.form = replace(self.form, floor=sigma, ceiling=sigma)
        step_sizes = StepSizes(self.form, model.data.shape[0])
        earlier = _state_of(model, start) if isinstance(start, Solution) else start
        is_warm = earlier is not None
        self.admm = ADMM(model, step_sizes, tol)
        self.admm.restart(_first_state(self.admm, earlier, start))
        if start is not None and not is_warm:
            self.admm.find_duals()

        self.balancer = Balancer(step_sizes, model.data.gates, is_warm)
        floor = tuning.ZERO_SIGMA * model.amplitude() * math.sqrt(self.form.floor.size)
        geometric = self.admm.penalties.solver.by_bin and not is_warm
        self.estimate_error = ErrorEstimate(floor, geometric)
        self.history: list[Progress] = []
        self.iteration = 0
        self.refit_at = tuning.FIRST_REFIT
        self.split_refit_at = tuning.FIRST_SPLIT_REFIT if self.form.splits else -1

    def iterate(self, max_iter: int, callback: Callback | None) -> str:
        """Returns the status."""
        try:
            status = self._iterate(max_iter, callback)
        except KeyboardInterrupt:
            status = "interrupted"
        self.admm.penalties.finish()
        return status

    def _iterate(self, max_iter: int, callback: Callback | None) -> str:
        check_at = next_check(0)
        while self.iteration < max_iter:
            self._revise_step_sizes()
            self.admm.step()
            self.iteration += 1
            if self.iteration == check_at:
                check_at = next_check(self.iteration)
                progress = self._check()
                is_stopped = callback is not None and callback(progress, self._users_sigma())
                if progress.error <= self.tol or is_stopped:
                    return "optimal" if progress.error <= self.tol else "stopped"
            if self.iteration == _FEASIBILITY_CHECK:
                _refuse_if_unsolvable(self.admm)
        if _FEASIBILITY_CHECK / 10 < self.iteration < _FEASIBILITY_CHECK:
            _refuse_if_unsolvable(self.admm)
        return "max_iter"

    def _users_sigma(self) -> NDArray:
        return self.model.data.for_user("sigma", self.admm.sigma().clip(0))

    def _revise_step_sizes(self) -> None:
        admm = self.admm
        balancer = self.balancer
        iteration = self.iteration
        if iteration == balancer.due and is_nearly_done(self.history, self.tol):
            balancer.postpone()
        balanced = balancer.observe(admm.state()) if balancer.wants_state(iteration) else None
        if balanced is not None:
            admm.restart(balanced)
            self.refit_at = iteration
        if iteration == self.refit_at:
            admm.fit_rho_by_bin()
            self.refit_at *= tuning.REFIT_GROWTH
        if iteration == self.split_refit_at:
            admm.fit_rho_of_splits()
            self.split_refit_at = round(tuning.SPLIT_REFIT_GROWTH * iteration)

    def _check(self) -> Progress:
        admm = self.admm
        watched = admm.u() if self.is_sigma_fixed else admm.sigma()
        error = self.estimate_error(self.iteration, watched)
        if error <= self.tol:  # σ has settled, and must also be a solution
            error = max(error, kkt_error(admm, self.estimate_error.norm))
            admm.penalties.use_double_precision()  # in case rounding is what is left
        self.history.append(Progress(self.iteration, error, time.perf_counter() - self.began))
        return self.history[-1]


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
    model = _with_true_phase(model)
    form = compile_model(model)
    admm = ADMM(model, StepSizes(form, model.data.shape[0]), 1e-3)
    admm.restart(_first_state(admm, None, None))
    lines = []
    for item in model.items:
        steps = ", ".join(form.plan_of(item).steps) or "nothing to do"
        copied = [name for name in item.of if name in form.splits and not form.splits[name].form]
        lines.append(f"{item}: {steps}" + "".join(f", on a copy of {name}" for name in copied))
    lines.append(f"least squares in σ: {admm.penalties.solver.method}")
    lines.append(f"least squares in u: {admm.data_side.update.method}")
    return "\n".join(lines)


def _with_true_phase(model: Model) -> Model:
    """The iterates hold u times the mixing's phase, which a term in u would see."""
    return replace(model, data=model.data.with_phase_in_the_matrix()) if model.takes("u") else model


def _zero_solution(model: Model) -> Solution:
    u = np.zeros(model.data.shape, complex)
    multipliers = [0.0] * len(model.bounds)
    origin = Origin(model, partial(model.objective, u, np.zeros(u.shape[1:])))
    return Solution(np.zeros(u.shape[1:]), u, "optimal", 0, (), multipliers, origin)


def _state_of(model: Model, start: Solution) -> State | None:
    """The ADMM's own iterates. They hold u in the phase of a mixing, so that must be the same."""
    same_phase = np.array_equal(start._origin.model.data.mixing.phase, model.data.mixing.phase)
    return start._origin.state if same_phase and start.sigma.any() else None


def _first_state(admm: ADMM, earlier: State | None, start: Solution | State | None) -> State:
    """From an `earlier` solve's state if there is one; or else from `start`, or from the data."""
    model = admm.model
    form = admm.form
    step_sizes = admm.penalties.step_sizes
    if earlier is not None:
        phi = earlier.phi
    elif isinstance(start, Solution) and start.sigma.any():
        phi = _at_a_solution(model, start)
    else:
        phi = _at_the_ridge_estimate(replace(model, data=admm.data_side.without_outliers()))
    sigma = phi.primal[-1]
    scale = first_scale(model, sigma)
    splits = {}
    x = form.as_x(sigma)
    if form.splits:
        splits = admm.data_side.first_states(from_parts(phi.primal[:-1], model.data), scale)
    for name, split in form.splits.items():
        if split.form is None:
            x.ravel()[split.order] = splits[name].values
    rows = form.image(x)
    state = State(
        phi=phi,
        x=x,
        penalties=PrimalDual(rows, np.zeros_like(rows)),
        multipliers=np.zeros(len(form.alphas) + 1),
        scale=scale,
        beta=step_sizes.first_beta(),
        splits=splits,
    )
    if earlier is not None and earlier.shapes() == state.shapes():
        return earlier._replace(beta=step_sizes.warm_beta(earlier), needs_double=False)
    return state


def _at_a_solution(model: Model, start: Solution) -> PrimalDual:
    """φ's block at a σ and u from elsewhere, with φ's gradient there as its dual variable."""
    sigma = start._sigma
    parts = to_parts(start._u, model.data)
    by_u = parts / (sigma + 1e-6 * sigma.max())
    by_sigma = (len(start._u) - (by_u**2).sum(axis=0)) / 2
    gradient = np.concatenate([by_u, by_sigma[None]])
    return PrimalDual(np.concatenate([parts, sigma[None]]), gradient * model.lams / model.lam)


def _at_the_ridge_estimate(model: Model) -> PrimalDual:
    """φ's block at a ridge regression's u, and a flat σ with each source's power."""
    data = model.data
    u = data.ridge(model.lam / model.amplitudes())
    rms = np.sqrt(energy(u).mean(axis=1, keepdims=True) / len(u))
    primal = np.concatenate([to_parts(u, data), np.broadcast_to(rms, (1, *data.shape[1:]))])
    return PrimalDual(primal, np.zeros_like(primal))


def _refuse_if_unsolvable(admm: ADMM) -> None:
    model = admm.model
    if not model.is_declared():  # zero meets every bound on a norm, and no norm is negative
        from cvxpsd.backends.conic import refuse_if_unsolvable  # imports CVXPY

        refuse_if_unsolvable(model, max(model.amplitude(), float(admm.scale.max())))


def _lower_bound(model: Model, form: StandardForm, state: State) -> float:
    return lower_bound(model, minorant(model, form, state), _rough_minorant)


def _rough_minorant(model: Model) -> Minorant:
    run = _Solve(model, _ROUGH_TOL, None)
    run.iterate(_FEASIBILITY_CHECK - 1, None)
    return minorant(run.model, run.form, run.admm.state())


def _read_back(
    model: Model, form: StandardForm, state: State
) -> tuple[list[NDArray], list[NDArray | None]]:
    """The multipliers of the model's bounds, and the values of the user's variables."""
    columns = form.columns
    values = {
        key: state.x.ravel()[columns.indices(variable)]
        for key, (variable, _) in columns.variables.items()
    }
    forms = [(form, state.multipliers)]
    for name, split in form.splits.items():
        if split.form is not None:
            forms.append((split.form, state.splits[name].multipliers))
    by_term = {
        term: model.lam * multipliers[1:][plan.bounds]
        for each, multipliers in forms
        for term, plan in each.plans.items()
    }
    if form.cones is not None:
        dual = model.lam * state.penalties.dual.ravel()[form.edges[-1] :]
        unpacked = form.cones.unpack(state.x, dual)
        values = unpacked.values | values
        for term, bound in form.cones.bounds.items():
            by_term[term] = np.maximum(unpacked.multipliers[bound.id], 0)
    multipliers = [by_term[term] for term in model.bounds]
    return multipliers, [values.get(variable.id) for variable in model.own_variables]
