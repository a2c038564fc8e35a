"""A whole solve: where the ADMM starts, when its step sizes change, and when it stops."""

import time
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from cvxpsd.backends.admm import tuning
from cvxpsd.backends.admm.certificate import Minorant, lower_bound, minorant
from cvxpsd.backends.admm.compiler.form import StandardForm
from cvxpsd.backends.admm.compiler.splitting import compile_model
from cvxpsd.backends.admm.iteration import ADMM
from cvxpsd.backends.admm.start import first_state
from cvxpsd.backends.admm.state import State
from cvxpsd.backends.admm.step_sizes import Balancer, StepSizes, first_scale
from cvxpsd.backends.admm.stopping import StoppingRule, next_check
from cvxpsd.model.objective import Model
from cvxpsd.model.solution import Callback, Origin, Progress, Solution
from cvxpsd.support.memory import keep_freed_memory
from cvxpsd.support.threads import one_blas_thread

MAX_ITER = 100_000
_MAX_SIZE = 1e20  # of σ over the data's amplitude, past which the scale no longer follows it
_SURELY_SOLVABLE = 1e-3  # an error in σ: a solve that has come this close has a solution to find
_ROUGH_TOL = 1e-4  # of a solve that only has to show that the objective is bounded below
_FEASIBILITY_CHECK = 1500  # iterations, after which SCS is asked whether there is a solution


@one_blas_thread
def solve(
    model: Model,
    tol: float,
    max_iter: int | None = None,
    start: Solution | None = None,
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

    Attributes:
        iteration: how many it has taken.
        age: how many of those came after its scale was last set anew.
    """

    def __init__(
        self,
        model: Model,
        tol: float,
        start: Solution | None,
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
        self.admm = ADMM(model, StepSizes(self.form, model.data.shape[0]), tol)
        self.history: list[Progress] = []
        self.iteration = 0
        self._begin(first_state(self.admm, start))

    def _begin(self, state: State) -> None:
        """Go on from this state, with every schedule at its beginning."""
        admm = self.admm
        admm.restart(state)
        self.age = 0
        self.first_size = np.linalg.norm(state.phi.primal[-1])
        self.balancer = Balancer(admm.penalties.step_sizes, self.model.data.gates)
        self.stop = StoppingRule(admm)
        self.check_at = next_check(0)
        self.refit_at = tuning.FIRST_REFIT
        self.split_refit_at = tuning.FIRST_SPLIT_REFIT if self.form.splits else -1

    def iterate(self, max_iter: int, callback: Callback | None) -> str:
        """Returns the status."""
        try:
            return self._iterate(max_iter, callback)
        except KeyboardInterrupt:
            return "interrupted"

    def _iterate(self, max_iter: int, callback: Callback | None) -> str:
        while self.iteration < max_iter:
            self._revise_step_sizes()
            if 0 < self.age <= tuning.LAST_MOMENTUM and self.age % tuning.MOMENTUM_INTERVAL == 0:
                self.admm.momentum()
            self.admm.step()
            self.iteration += 1
            self.age += 1
            if self.age == self.check_at:
                self.check_at = next_check(self.age)
                progress = self._check()
                is_stopped = callback is not None and callback(progress, self._users_sigma())
                if progress.error <= self.tol or is_stopped:
                    return "optimal" if progress.error <= self.tol else "stopped"
                if self.iteration < max_iter:
                    self._mend_the_scale()
            if self.iteration == _FEASIBILITY_CHECK:
                self._refuse_if_unsolvable()
        if _FEASIBILITY_CHECK / 10 < self.iteration < _FEASIBILITY_CHECK:
            self._refuse_if_unsolvable()
        return "max_iter"

    def _users_sigma(self) -> NDArray:
        return self.model.data.for_user("sigma", self.admm.sigma().clip(0))

    def _revise_step_sizes(self) -> None:
        admm = self.admm
        balancer = self.balancer
        age = self.age
        balanced = balancer.observe(admm.state()) if balancer.wants_state(age) else None
        if balanced is not None:
            admm.restart(balanced)
            self.refit_at = age
        if age == self.refit_at:
            admm.fit_rho_by_bin()
            self.refit_at = age * tuning.REFIT_GROWTH
        if age == self.split_refit_at:
            admm.fit_rho_of_splits()
            self.split_refit_at = round(tuning.SPLIT_REFIT_GROWTH * age)

    def _check(self) -> Progress:
        admm = self.admm
        watched = admm.u() if self.is_sigma_fixed else admm.sigma(admm.phi.x.dtype)
        error = self.stop.error(self.age, watched)
        self.history.append(Progress(self.iteration, error, time.perf_counter() - self.began))
        return self.history[-1]

    def _mend_the_scale(self) -> None:
        """The data are only a guess at σ's size. A prior may lift it, or a source may be weak."""
        admm = self.admm
        if self.stop.weak_scale is not None:
            state = admm.state()._replace(scale=self.stop.weak_scale, needs_double=True)
            self._begin(state)
        elif self.stop.norm > tuning.MAX_GROWTH * self.first_size and self._has_grown():
            state = admm.state()
            sigma = np.maximum(state.phi.primal[-1], admm.sigma())
            state.phi.primal[-1] = sigma
            self._begin(state._replace(scale=first_scale(self.model, sigma)))

    def _has_grown(self) -> bool:
        """A heavy cost throws σ far below zero at first. An unbounded problem would overflow."""
        size = np.linalg.norm(
            np.minimum(self.admm.sigma(), self.admm.phi.unscaled().primal[-1]).clip(0)
        )
        return bool(tuning.MAX_GROWTH * self.first_size < size < _MAX_SIZE * self.model.amplitude())

    def _refuse_if_unsolvable(self) -> None:
        model = self.model
        if model.is_declared():  # zero meets every bound on a norm, and no norm is negative
            return
        if self.history and self.history[-1].error < _SURELY_SOLVABLE:
            return
        from cvxpsd.backends.conic import refuse_if_unsolvable  # imports CVXPY

        refuse_if_unsolvable(model, max(model.amplitude(), float(self.admm.sigma().max())))


def describe(model: Model) -> str:
    """A line for each term and constraint, and one for each least-squares update."""
    model = _with_true_phase(model)
    form = compile_model(model)
    admm = ADMM(model, StepSizes(form, model.data.shape[0]), 1e-3)
    admm.restart(first_state(admm, None))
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
    x = state.x.ravel() if form.basis is None else form.basis @ state.x.ravel()
    values = {key: x[columns.indices(variable)] for key, (variable, _) in columns.variables.items()}
    forms = [(form, state.multipliers)]
    for name, split in form.splits.items():
        if split.form is not None:
            forms.append((split.form, state.splits[name].multipliers))
    by_term = {
        term: np.full(1, np.inf)
        if plan.bounds is None
        else model.lam * multipliers[1:][plan.bounds]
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
