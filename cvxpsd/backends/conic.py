"""Solve the model with Clarabel or SCS."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scs
from numpy.typing import NDArray
from scipy import sparse

from cvxpsd.backends.cone_program import ConeProgram
from cvxpsd.backends.cone_scaling import balanced
from cvxpsd.backends.formulation import formulate, is_small_enough
from cvxpsd.model.mixing import energy
from cvxpsd.model.objective import Model
from cvxpsd.model.solution import Origin, Progress, Solution, refuse

# The data suggest the size of σ, but a floor or a prior may put it far higher.
_LARGER_UNITS = 1e4, 1e8, 1e12, 1e16  # over that guess, to try if the solver finds no solution
_RETRY_ITERATIONS = 10_000  # of SCS at such a scale, where the problem may well be infeasible
_MAX_MISMATCH = 1e3  # between σ and its unit, past which the solve is repeated
_FEASIBILITY_ITERATIONS = 2500  # in which SCS finds a certificate, if there is a clear one
_STALLED = "AlmostSolved", "InsufficientProgress", "NumericalError"  # in Clarabel's words


def solve_path(
    models: Sequence[Model], backend: str, tol: float, max_iter: int | None, cache: dict[str, Any]
) -> Iterator[Solution]:
    """Solve each model. One that differs from the last only in its numbers needs no compiling."""
    for model in models:
        began = time.perf_counter()
        compiled = cache.pop(backend, None)
        if compiled is None or not compiled.take_numbers_of(model):
            compiled = _Compiled(model, backend)
        solution = compiled.solve(model, tol, max_iter, began)
        cache[backend] = compiled
        yield solution


class _Compiled:
    """A model's cone program, with a CVXPY Parameter for λ and for each bound or cost."""

    def __init__(self, model: Model, backend: str) -> None:
        self.model = model
        self.backend = backend
        self.retry_limit = _RETRY_ITERATIONS if backend == "scs" else None
        numbers = _numbers(model, model) or ()
        is_bound = [False, *(term.alpha is not None for term in model.terms)]
        self.parameters = [
            cp.Parameter(np.shape(number), nonneg=not signed, value=number)
            for number, signed in zip(numbers, is_bound, strict=True)
        ]
        lam = self.parameters[0]
        if model.relative is not None:
            lam = lam * model.data.for_user("sigma", model.relative)
        problem, *variables = formulate(model, lam, self.parameters[1:])
        # `in_cvxpy` puts the bounds last.
        self.bounds = problem.constraints[len(problem.constraints) - len(model.bounds) :]

        # The model's own constraints end with φ's cones. All their variables are as large as σ.
        phi_at = [type(constraint) for constraint in problem.constraints].index(cp.SOC)
        like_sigma = {variable.id: variable for variable in variables}
        for constraint in problem.constraints[: phi_at + 1]:
            like_sigma |= {variable.id: variable for variable in constraint.variables()}
        for variable in model.variables.parts("residual") if model.takes("residual") else ():
            del like_sigma[variable.id]
        self.program = ConeProgram(
            problem.objective.expr, problem.constraints, list(like_sigma.values()), backend.upper()
        )

    def take_numbers_of(self, model: Model) -> bool:
        """Set the Parameters for this model, and say whether that was possible."""
        numbers = _numbers(model, self.model)
        if numbers is None or not np.array_equal(
            np.asarray(model.relative), np.asarray(self.model.relative)
        ):
            return False
        for parameter, number in zip(self.parameters, numbers, strict=True):
            parameter.value = number
        return True

    def solve(self, model: Model, tol: float, max_iter: int | None, began: float) -> Solution:
        scaled = self._run(model, tol, max_iter, model.amplitude())
        if not model.is_declared():
            scaled = self._at_its_own_scale(model, tol, max_iter, scaled)
        status = scaled.run.status()
        columns = self.program.columns
        data = model.data
        sigma = data.from_user("sigma", scaled.x[columns[0]])
        u = data.from_user("u", scaled.x[columns[1]] + 1j * scaled.x[columns[2]])
        sigma, u = _into_domain(model, sigma, u, scaled.unit)

        unpacked = self.program.unpack(scaled.x, scaled.dual)
        multipliers = [np.maximum(unpacked.multipliers[bound.id], 0) for bound in self.bounds]
        variables = [unpacked.values.get(each.id) for each in self.model.own_variables]
        # A solver's dual objective is a bound only once its dual variables are feasible.
        bound = scaled.dual_objective + unpacked.constant if status == "optimal" else -math.inf
        origin = Origin(model, partial(float, bound), variables)
        iterations = scaled.run.iterations
        history = (Progress(iterations, math.nan, time.perf_counter() - began),)
        return Solution(sigma, u, status, iterations, history, multipliers, origin)

    def _at_its_own_scale(
        self, model: Model, tol: float, max_iter: int | None, first: "_Scaled"
    ) -> "_Scaled":
        """A run whose unit suits the σ that it found; or else the `first`, at the data's scale."""
        if first.run.ran_out or (first.run.is_solved and first.size <= _MAX_MISMATCH * first.unit):
            return first
        units = (factor * first.unit for factor in _LARGER_UNITS)
        larger = (self._run(model, 1.0, _FEASIBILITY_ITERATIONS, unit) for unit in units)
        for trial in chain([first], larger):
            if trial.run.is_solved and trial.size > first.unit:
                again = self._run(model, tol, max_iter or self.retry_limit, trial.size)
                if again.run.is_solved and again.size * _MAX_MISMATCH > again.unit:
                    return again
        return first

    def _run(self, model: Model, tol: float, max_iter: int | None, unit: float) -> "_Scaled":
        """Solve with each variable in units of its own size, and the cost in units of λσ.

        Without that, the solvers misjudge very large or very small data. `unit` is that of σ.
        """
        program = self.program
        data = program.data()
        cost_unit = model.lam * unit
        if model.is_declared():
            sizes = np.full(len(data["c"]), unit)
            row_sizes = np.full(len(data["b"]), unit)
            data["b"] = data["b"] / unit
        else:
            like_sigma = np.concatenate([columns.ravel() for columns in program.columns])
            scaled = balanced(data, like_sigma, unit)
            data["A"], data["b"], row_sizes = scaled.standard()
            sizes = scaled.sizes
        scale = sparse.diags_array(sizes)
        data["c"] = data["c"] * sizes / cost_unit
        if "P" in data:
            data["P"] = sparse.csc_array(scale @ data["P"] @ scale / cost_unit)

        run = (_run_clarabel if self.backend == "clarabel" else _run_scs)(
            partial(program.chain.solve_via_data, program.problem, data), tol, max_iter
        )
        x = np.nan_to_num(run.x) * sizes
        dual = np.nan_to_num(run.dual) * cost_unit / row_sizes
        size = float(abs(x[program.columns[0]]).max())
        return _Scaled(run, unit, size, x, dual, run.dual_objective * cost_unit)


class _Scaled(NamedTuple):
    """A run in this `unit`, with its results back in the user's. `size` is the largest σ."""

    run: "_Run"
    unit: float
    size: float
    x: NDArray
    dual: NDArray
    dual_objective: float


def _numbers(model: Model, compiled: Model) -> list[Any] | None:
    """λ, then each bound or each cost's factor; None if the compiled model cannot take them."""
    if model.template is not compiled.template:
        return None
    numbers: list[Any] = [model.lam]
    for term, other in zip(model.terms, compiled.terms, strict=True):
        weight = term.penalty.parts()[0][0]
        compiled_weight = other.penalty.parts()[0][0]
        if term.alpha_shape != other.alpha_shape or (weight and not compiled_weight):
            return None
        factor = weight / compiled_weight if compiled_weight and term.alpha is None else 1.0
        pairs = zip(term.penalty.norms() or [], other.penalty.norms() or [], strict=True)
        if not all(np.allclose(a.weights, factor * b.weights, 1e-12, 0) for a, b in pairs):
            return None
        numbers.append(factor if term.alpha is None else term.alpha)
    return numbers


def _into_domain(model: Model, sigma: NDArray, u: NDArray, unit: float) -> tuple[NDArray, NDArray]:
    """A solver's zeros are only small, and φ is huge where σ is smaller still than u."""
    if model.is_zero():
        return 0 * sigma.clip(0), 0 * u
    floor = np.minimum(np.sqrt(energy(u) / len(u)), 1e-6 * unit)
    return np.maximum(sigma, floor), u


class _Run(NamedTuple):
    """What a library's solver returned. `message` is its own word for how it ended."""

    x: NDArray
    dual: NDArray
    dual_objective: float
    iterations: int
    max_iter: int
    message: str

    @property
    def is_solved(self) -> bool:
        return self.message.lower() == "solved"

    @property
    def ran_out(self) -> bool:
        return self.iterations >= self.max_iter

    def status(self) -> str:
        """That of a `Solution`. An infeasible or unbounded problem raises."""
        if not self.ran_out:
            refuse(self.message)
        if self.is_solved:
            return "optimal"
        return "max_iter" if self.ran_out else "inaccurate"


def _run_clarabel(solve: Callable[..., Any], tol: float, max_iter: int | None) -> _Run:
    """It may stall near a cone's edge, and is then asked for its usual gap, in shorter steps."""
    max_iter = max_iter or 200
    wanted_gap = float(np.clip(tol**2, 1e-10, 1e-8))  # the objective is quadratic in σ's error
    for gap, step in ((wanted_gap, 0.99), (1e-8, 0.9)):
        options = {"tol_gap_abs": gap, "tol_gap_rel": gap, "max_step_fraction": step}
        result = solve(solver_opts=options | {"max_iter": max_iter})
        if str(result.status) not in _STALLED:
            break
    return _Run(
        result.x, result.z, result.obj_val_dual, result.iterations, max_iter, str(result.status)
    )


def _run_scs(solve: Callable[..., Any], tol: float, max_iter: int | None) -> _Run:
    max_iter = max_iter or 200_000
    eps = float(np.clip(tol * 1e-5, 1e-9, 1e-7))
    result = solve(solver_opts={"eps_abs": eps, "eps_rel": eps, "max_iters": max_iter})
    info = result["info"]
    if info["status"] == "interrupted":
        raise KeyboardInterrupt
    return _Run(result["x"], result["y"], info["dobj"], info["iter"], max_iter, info["status"])


def refuse_if_unsolvable(model: Model, unit: float) -> None:
    """Raise if nothing meets the terms, or if their cost falls without end. σ is about `unit`.

    For terms in σ alone the data play no part: with u = 0 any σ ≥ 0 is allowed, and φ costs λJ/2
    for each unit of it.
    """
    if model.takes("u") or model.takes("residual"):
        if is_small_enough(model):
            _Compiled(model, "scs")._run(model, 1.0, _FEASIBILITY_ITERATIONS, unit).run.status()
        return
    sigma = model.variables["sigma"]
    slope = model.lams * model.data.shape[0] / 2 * np.ones(model.data.shape[1:])
    slope = model.data.for_user("sigma", slope)
    cost, constraints = model.in_cvxpy()
    program = ConeProgram(cost + cp.sum(cp.multiply(slope, sigma)), constraints, [sigma], "SCS")
    data = program.data()
    scaled = balanced(data, program.columns[0].ravel(), unit)
    a, b, _ = scaled.standard()
    scale = sparse.diags_array(scaled.sizes)
    cost_unit = slope.mean() * unit
    p = scale @ sparse.csc_array(data.get("P", scale.shape)) @ scale / cost_unit
    matrices = {
        "A": sparse.csc_matrix(a),
        "b": b,
        "c": data["c"] * scaled.sizes / cost_unit,
        "P": sparse.csc_matrix(sparse.triu(p)),
    }
    dims = data["dims"]
    cones = {"z": dims.zero, "l": dims.nonneg, "q": dims.soc, "s": dims.psd}
    cones |= {"ep": dims.exp, "p": dims.p3d}
    options = {"eps_abs": 1e-6, "eps_rel": 1e-6, "verbose": False}
    info = scs.solve(matrices, cones, max_iters=_FEASIBILITY_ITERATIONS, **options)["info"]
    if info["iter"] < _FEASIBILITY_ITERATIONS:
        refuse(info["status"])
