"""The model in CVXPY, with φ's cones in one batch, for Clarabel and SCS."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scs
from numpy.typing import NDArray
from scipy import sparse

from cvxpsd.backends.cone_program import ConeProgram
from cvxpsd.backends.cone_scaling import balanced
from cvxpsd.backends.conic_forward import matrix_entries, reduced_residual
from cvxpsd.model.mixing import energy
from cvxpsd.model.objective import Model
from cvxpsd.model.solution import Origin, Progress, Solution, refuse

# Clarabel takes 2 GB and ten minutes at the paper's largest size, which this just admits.
MAX_BINS = 20_000
MAX_ENTRIES = 20_000_000
_FEASIBILITY_ITERATIONS = 2500  # in which SCS finds a certificate, if there is a clear one
_STALLED = "AlmostSolved", "InsufficientProgress", "NumericalError"  # in Clarabel's words


class Formulation(NamedTuple):
    """The CVXPY problem, σ (N, L), and u's real and imaginary parts, each (J·N, L)."""

    problem: Any
    sigma: Any
    u_real: Any
    u_imag: Any


def _check_size(model: Model) -> None:
    trials, sources, bins = model.data.shape
    entries = matrix_entries(model.data, whole=False)
    if sources * bins > MAX_BINS or entries > MAX_ENTRIES:
        raise ValueError(
            f"J={trials}, N={sources}, L={bins} is too large for a conic backend, which takes up to"
            f" {MAX_BINS:,} bins and {MAX_ENTRIES:,} matrix entries (this has {sources * bins:,}"
            f" and {entries:,}); use backend='admm'"
        )


def formulate(model: Model, lam: Any = None, numbers: Sequence[Any] | None = None) -> Formulation:
    """The model in the user's units. `lam` and `numbers`, as for `in_cvxpy`, may be parameters."""
    _check_size(model)
    trials, sources, pulses = model.data.shape
    sigma = cp.Variable((sources, pulses), nonneg=True)
    quotient = cp.Variable(sources * pulses)
    # Real and imaginary parts stay apart: CVXPY 1.9 mishandles complex input along an axis.
    real, imag = (cp.Variable((trials * sources, pulses)) for _ in range(2))
    residual, constraints, outside = reduced_residual(model.data, real, imag)
    flat = cp.vec(sigma, order="C")
    # ‖v‖² ≤ quotient · σ for each bin, as a second-order cone.
    rows = [2 * cp.reshape(part, (trials, sources * pulses), order="C") for part in (real, imag)]
    constraints.append(cp.SOC(quotient + flat, cp.vstack([*rows, (quotient - flat)[None]]), axis=0))
    cost = model.data.mixing.norm**2 / 2 * cp.sum_squares(residual) + outside
    relative = 1 if model.relative is None else model.relative.ravel()
    phi = cp.sum(cp.multiply(relative, quotient + trials * flat)) / 2
    costs, more = model.in_cvxpy(sigma, numbers)
    cost += (model.lam if lam is None else lam) * phi + costs
    return Formulation(cp.Problem(cp.Minimize(cost), constraints + more), sigma, real, imag)


def solve_path(
    models: Sequence[Model], backend: str, tol: float, max_iter: int | None
) -> Iterator[Solution]:
    """Solve models that differ only in their numbers, compiling once where λ has one shape."""
    compiled = None
    for model in models:
        began = time.perf_counter()
        if compiled is None or not compiled.take_numbers_of(model):
            compiled = _Compiled(model, backend)
        yield compiled.solve(model, tol, max_iter, began)


class _Compiled:
    """A model's cone program, with a CVXPY Parameter for λ and for each bound or cost."""

    def __init__(self, model: Model, backend: str) -> None:
        self.model = model
        self.backend = backend
        numbers = _numbers(model, model) or ()
        self.parameters = [cp.Parameter(np.shape(x), nonneg=True, value=x) for x in numbers]
        problem, *variables = formulate(model, self.parameters[0], self.parameters[1:])
        self.sigma = variables[0]
        # `in_cvxpy` puts the bounds last.
        self.bounds = problem.constraints[len(problem.constraints) - len(model.bounds) :]

        # The model's own constraints end with φ's cones. All their variables are as large as σ.
        phi_at = [type(constraint) for constraint in problem.constraints].index(cp.SOC)
        like_sigma = {variable.id: variable for variable in variables}
        for constraint in problem.constraints[: phi_at + 1]:
            like_sigma |= {variable.id: variable for variable in constraint.variables()}
        self.program = ConeProgram(
            problem.objective.expr, problem.constraints, list(like_sigma.values()), backend.upper()
        )

    def take_numbers_of(self, model: Model) -> bool:
        """Set the Parameters for this model, and say whether that was possible."""
        numbers = _numbers(model, self.model)
        if numbers is None or model.relative is not self.model.relative:
            return False
        for parameter, number in zip(self.parameters, numbers, strict=True):
            parameter.value = number
        return True

    def solve(self, model: Model, tol: float, max_iter: int | None, began: float) -> Solution:
        """Solve with each variable in units of its own size, and the cost in units of λσ.

        Without that, the solvers misjudge very large or very small data.
        """
        program = self.program
        data = program.data()
        unit = model.amplitude()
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
        data["P"] = sparse.csc_array(scale @ data["P"] @ scale / cost_unit)

        run = (_run_clarabel if self.backend == "clarabel" else _run_scs)(
            partial(program.chain.solve_via_data, program.problem, data), tol, max_iter
        )
        status = run.status()
        x = np.nan_to_num(run.x)
        sigma, real, imag = (unit * x[columns] for columns in program.columns[:3])
        u = (real + 1j * imag).reshape(model.data.shape)
        sigma, u = _into_domain(model, sigma, u, unit)
        history = (Progress(run.iterations, math.nan, time.perf_counter() - began),)
        unpacked = program.unpack(x * sizes, np.nan_to_num(run.dual) * cost_unit / row_sizes)
        multipliers = [np.maximum(unpacked.multipliers[bound.id], 0) for bound in self.bounds]
        variables = [unpacked.values.get(v.id) for v in self.model.own_variables(self.sigma)]
        origin = Origin(model, run.gap * cost_unit, variables)
        return Solution(sigma, u, status, run.iterations, history, multipliers, origin)


def _numbers(model: Model, compiled: Model) -> list[Any] | None:
    """λ, then each bound or each cost's factor; None if the compiled model cannot take them."""
    numbers: list[Any] = [model.lam]
    for term, other in zip(model.terms, compiled.terms, strict=True):
        weight = term.penalty.parts()[0][0]
        compiled_weight = other.penalty.parts()[0][0]
        if term.each != other.each or (weight and not compiled_weight):
            return None
        if term.alpha is not None:
            numbers.append(term.alpha)
        else:
            numbers.append(weight / compiled_weight if compiled_weight else 1.0)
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
    gap: float
    iterations: int
    max_iter: int
    message: str

    def status(self) -> str:
        """That of a `Solution`. An infeasible or unbounded problem raises."""
        ran_out = self.iterations >= self.max_iter
        if not ran_out:
            refuse(self.message)
        if self.message.lower() == "solved":
            return "optimal"
        return "max_iter" if ran_out else "inaccurate"


def _run_clarabel(solve: Callable[..., Any], tol: float, max_iter: int | None) -> _Run:
    """It may stall near a cone's edge, and is then asked for its usual gap, in shorter steps."""
    max_iter = max_iter or 200
    wanted_gap = float(np.clip(tol**2, 1e-10, 1e-8))  # the objective is quadratic in σ's error
    for gap, step in ((wanted_gap, 0.99), (1e-8, 0.9)):
        options = {"tol_gap_abs": gap, "tol_gap_rel": gap, "max_step_fraction": step}
        result = solve(solver_opts=options | {"max_iter": max_iter})
        if str(result.status) not in _STALLED:
            break
    gap = abs(result.obj_val - result.obj_val_dual)
    return _Run(result.x, result.z, gap, result.iterations, max_iter, str(result.status))


def _run_scs(solve: Callable[..., Any], tol: float, max_iter: int | None) -> _Run:
    max_iter = max_iter or 200_000
    eps = float(np.clip(tol * 1e-5, 1e-9, 1e-7))
    result = solve(solver_opts={"eps_abs": eps, "eps_rel": eps, "max_iters": max_iter})
    info = result["info"]
    if info["status"] == "interrupted":
        raise KeyboardInterrupt
    return _Run(result["x"], result["y"], info["gap"], info["iter"], max_iter, info["status"])


def refuse_if_unsolvable(model: Model) -> None:
    """Raise if no σ meets the terms, or if their cost falls without end.

    The data play no part: with u = 0 any σ ≥ 0 is allowed, and φ costs λJ/2 for each unit of it.
    """
    sigma = cp.Variable(model.data.shape[1:], nonneg=True)
    slope = model.lams * model.data.shape[0] / 2 * np.ones(sigma.shape)
    cost, constraints = model.in_cvxpy(sigma)
    program = ConeProgram(cost + cp.sum(cp.multiply(slope, sigma)), constraints, [sigma], "SCS")
    data = program.data()
    scaled = balanced(data, program.columns[0].ravel(), model.amplitude())
    a, b, _ = scaled.standard()
    scale = sparse.diags_array(scaled.sizes)
    cost_unit = slope.mean() * model.amplitude()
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
