"""The model in CVXPY, with its cones in one batch, for Clarabel and SCS."""

import math
import time
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scs
from numpy.typing import NDArray
from scipy import sparse

from cvxpsd.backends.cone_program import ConeProgram
from cvxpsd.backends.cone_scaling import balanced
from cvxpsd.model.mixing import Observation, energy, real_form
from cvxpsd.model.objective import Model
from cvxpsd.model.solution import Origin, Progress, Solution, refuse
from cvxpsd.model.window import dft

# Clarabel takes 2 GB and ten minutes at the paper's largest size, which this just admits.
MAX_BINS, MAX_ENTRIES = 20_000, 20_000_000
_STALLED = "AlmostSolved", "InsufficientProgress", "NumericalError"  # in Clarabel's words


class Formulation(NamedTuple):
    """The CVXPY problem, σ (N, L), and u's real and imaginary parts, each (J·N, L)."""

    problem: Any
    sigma: Any
    u_real: Any
    u_imag: Any


def _dft_stages(pulses: int) -> list[sparse.csr_array]:
    """Fᴴ as two sparse factors (one Cooley–Tukey split), to be applied in order."""
    a = max(d for d in range(1, math.isqrt(pulses) + 1) if pulses % d == 0)
    b, zero = pulses // a, pulses // 2
    k1, n2, k2 = np.indices((a, b, b)).reshape(3, -1)  # frequency k1 + a·k2, pulse n2 (mod b)
    first = np.exp(2j * np.pi * k2 * n2 / b) / b**0.5, (k1 * b + n2, (k1 + a * k2 + zero) % pulses)
    n, k1 = np.indices((pulses, a)).reshape(2, -1)
    second = np.exp(2j * np.pi * k1 * n / pulses) / a**0.5, (n, k1 * b + n % b)
    return [sparse.csr_array(stage, (pulses, pulses)) for stage in (first, second)]


def _residual(data: Observation, real: Any, imag: Any) -> tuple[Any, list[Any]]:
    """A variable equal to the residual over the mixing's norm, with the constraints that say so."""
    trials, rank, pulses = data.y.shape
    mixing = [sparse.diags_array(data.mixing.phase), data.mixing.matrix / data.mixing.norm]
    constraints, residuals = [], cp.Variable((trials, 2 * rank * pulses))
    for j, gain in enumerate(np.broadcast_to(data.gain, data.y.shape)):
        rows = slice(j * data.shape[1], (j + 1) * data.shape[1])
        x = cp.hstack([cp.vec(part[rows], order="C") for part in (real, imag)])
        y = data.y[j] / data.mixing.norm
        stages = [sparse.kron(factor, sparse.eye_array(pulses), "csr") for factor in mixing]
        if np.ptp(gain) == 0:  # the norm is the same in frequency, where no DFT is needed
            y, stages[1] = dft(y), gain[0, 0] * stages[1]
        else:
            stages += [sparse.kron(sparse.eye_array(rank), s, "csr") for s in _dft_stages(pulses)]
            stages[-1] = sparse.diags_array(gain.ravel()) @ stages[-1]
        for stage in stages[:-1]:  # a variable between stages keeps CVXPY from multiplying them
            x, before = cp.Variable(2 * stage.shape[0]), x
            constraints.append(x == real_form(stage) @ before)
        y = np.concatenate([y.real.ravel(), y.imag.ravel()])
        constraints.append(residuals[j] == y - real_form(stages[-1]) @ x)
    return residuals, constraints


def _check_size(model: Model) -> None:
    (trials, rank, pulses), (_, sources, bins) = model.data.y.shape, model.data.shape
    entries = model.data.mixing.matrix.size * pulses
    if np.ptp(model.data.gain) > 0:
        entries += rank * pulses * pulses  # the factorisation fills the DFT in
    if sources * bins > MAX_BINS or 4 * trials * entries > MAX_ENTRIES:
        raise ValueError(
            f"J={trials}, N={sources}, L={bins} is too large for a conic backend, which takes up to"
            f" {MAX_BINS:,} bins and {MAX_ENTRIES:,} matrix entries (this has {sources * bins:,}"
            f" and {4 * trials * entries:,}); use backend='admm'"
        )


def formulate(model: Model, lam: Any = None, numbers: Sequence[Any] | None = None) -> Formulation:
    """The model in the user's units. `lam` and `numbers`, as for `in_cvxpy`, may be parameters."""
    _check_size(model)
    trials, sources, pulses = model.data.shape
    sigma, quotient = cp.Variable((sources, pulses), nonneg=True), cp.Variable(sources * pulses)
    # Real and imaginary parts stay apart: CVXPY 1.9 mishandles complex input along an axis.
    real, imag = (cp.Variable((trials * sources, pulses)) for _ in range(2))
    residual, constraints = _residual(model.data, real, imag)
    flat = cp.vec(sigma, order="C")
    # ‖v‖² ≤ quotient · σ for each bin, as a second-order cone.
    rows = [2 * cp.reshape(part, (trials, sources * pulses), order="C") for part in (real, imag)]
    constraints.append(cp.SOC(quotient + flat, cp.vstack([*rows, (quotient - flat)[None]]), axis=0))
    cost = model.data.mixing.norm**2 / 2 * cp.sum_squares(residual) + model.data.outside
    relative = 1 if model.relative is None else model.relative.ravel()
    phi = cp.sum(cp.multiply(relative, quotient + trials * flat)) / 2
    costs, more = model.in_cvxpy(sigma, numbers)
    cost += (model.lam if lam is None else lam) * phi + costs
    return Formulation(cp.Problem(cp.Minimize(cost), constraints + more), sigma, real, imag)


def solve_each(
    models: Sequence[Model], backend: str, tol: float, max_iter: int | None
) -> Iterator[Solution]:
    """Solve models that differ only in their numbers, compiling once where λ has one shape."""
    first = None
    for model in models:
        began, values = time.perf_counter(), _numbers(model, first or model)
        if first is None or model.relative is not first.relative or values is None:
            first, values = model, _numbers(model, model)
            parameters = [cp.Parameter(np.shape(v), nonneg=True, value=v) for v in values or ()]
            problem, *watched = formulate(model, parameters[0], parameters[1:])
            # The last constraint of the model's own is φ's, and all their variables are like σ.
            core = problem.constraints[: 1 + [type(c) for c in problem.constraints].index(cp.SOC)]
            rest = {v.id: v for c in core for v in c.variables()}
            watched += [v for key, v in rest.items() if key not in {w.id for w in watched}]
            program = ConeProgram(
                problem.objective.expr, problem.constraints, watched, backend.upper()
            )
        for parameter, value in zip(parameters, values or (), strict=True):
            parameter.value = value
        # Every variable is measured in its own size, and the cost in units of λσ. Without this the
        # solvers misjudge very large or small data.
        unit, data = model.amplitude(), program.data()
        sizes, rows = np.full(len(data["c"]), unit), np.full(len(data["b"]), unit)
        if model.is_declared():
            data["b"] = data["b"] / unit
        else:
            whole = balanced(data, np.concatenate([c.ravel() for c in program.columns]), unit)
            (data["A"], data["b"], rows), sizes = whole.standard(), whole.sizes
        scale, worth = sparse.diags_array(sizes), model.lam * unit
        data |= {
            "c": data["c"] * sizes / worth,
            "P": sparse.csc_array(scale @ data["P"] @ scale / worth),
        }
        x, z, status, iterations, gap = _run(program, data, backend, tol, max_iter)
        sigma, real, imag = (unit * x[columns] for columns in program.columns[:3])
        u = (real + 1j * imag).reshape(model.data.shape)
        sigma, u = _into_domain(model, sigma, u, unit)
        history = (Progress(iterations, math.nan, time.perf_counter() - began),)
        unpacked = program.unpack(x * sizes, z * worth / rows)
        # `in_cvxpy` puts the bounds last.
        bounds = problem.constraints[len(problem.constraints) - len(model.bounds) :]
        multipliers = [np.maximum(unpacked.multipliers[each.id], 0) for each in bounds]
        own = [unpacked.values.get(each.id) for each in first.own_variables(watched[0])]
        origin = Origin(model, gap * worth, own)
        yield Solution(sigma, u, status, iterations, history, multipliers, origin)


def _numbers(model: Model, compiled: Model) -> list[Any] | None:
    """λ, then each bound or each cost's factor; None if the compiled model cannot take them."""
    found: list[Any] = [model.lam]
    for term, other in zip(model.terms, compiled.terms, strict=True):
        weight, before = (t.penalty.parts()[0][0] for t in (term, other))
        if term.each != other.each or (weight and not before):
            return None
        found.append((weight / before if before else 1.0) if term.alpha is None else term.alpha)
    return found


def _into_domain(model: Model, sigma: NDArray, u: NDArray, unit: float) -> tuple[NDArray, NDArray]:
    """A solver's zeros are only small, and φ is huge where σ is smaller still than u."""
    if model.is_zero():
        return 0 * sigma.clip(0), 0 * u
    floor = np.minimum(np.sqrt(energy(u) / len(u)), 1e-6 * unit)
    return np.maximum(sigma, floor), u


def _run(
    program: ConeProgram, data: dict[str, Any], backend: str, tol: float, max_iter: int | None
) -> tuple[NDArray, NDArray, str, int, float]:
    """The solution, its multipliers, the status, the iterations and the duality gap."""
    # Near the optimum the objective is quadratic in σ's error.
    solve = partial(program.chain.solve_via_data, program.problem, data)
    if backend == "clarabel":
        # It may stall near a cone's edge, and is then asked for its usual gap, in shorter steps.
        for eps, step in ((float(np.clip(tol**2, 1e-10, 1e-8)), 0.99), (1e-8, 0.9)):
            options = {"tol_gap_abs": eps, "tol_gap_rel": eps, "max_iter": max_iter or 200}
            found = solve(solver_opts=options | {"max_step_fraction": step})
            if (word := str(found.status)) not in _STALLED:
                break
        x, z, iterations, solved = found.x, found.z, found.iterations, word == "Solved"
        gap = abs(found.obj_val - found.obj_val_dual)
    else:
        eps = float(np.clip(tol * 1e-5, 1e-9, 1e-7))
        options = {"eps_abs": eps, "eps_rel": eps, "max_iters": max_iter or 200_000}
        found = solve(solver_opts=options)
        x, z = found["x"], found["y"]
        word, iterations, gap = map(found["info"].get, ("status", "iter", "gap"))
        solved = word == "solved"
        if word == "interrupted":
            raise KeyboardInterrupt
    short = iterations >= options.get("max_iter", options.get("max_iters"))
    refuse("" if short else word)
    status = "optimal" if solved else "max_iter" if short else "inaccurate"
    return np.nan_to_num(x), np.nan_to_num(z), status, iterations, gap


_DIAGNOSIS = 2500  # iterations, in which SCS finds a certificate if there is a clear one


def refuse_if_unsolvable(model: Model) -> None:
    """Raise if no σ meets the terms, or if their cost falls without end.

    The data play no part: with u = 0 any σ ≥ 0 is allowed, and φ costs λJ/2 for each unit of it.
    """
    sigma = cp.Variable(model.data.shape[1:], nonneg=True)
    slope = model.lams * model.data.shape[0] / 2 * np.ones(sigma.shape)
    cost, constraints = model.in_cvxpy(sigma)
    program = ConeProgram(cost + cp.sum(cp.multiply(slope, sigma)), constraints, [sigma], "SCS")
    data = program.data()
    whole = balanced(data, program.columns[0].ravel(), model.amplitude())
    (a, b, _), dims = whole.standard(), data["dims"]
    scale, worth = sparse.diags_array(whole.sizes), slope.mean() * model.amplitude()
    p = scale @ sparse.csc_array(data.get("P", scale.shape)) @ scale / worth
    found = scs.solve(
        {
            "A": sparse.csc_matrix(a),
            "b": b,
            "c": data["c"] * whole.sizes / worth,
            "P": sparse.csc_matrix(sparse.triu(p)),
        },
        {
            "z": dims.zero,
            "l": dims.nonneg,
            "q": dims.soc,
            "s": dims.psd,
            "ep": dims.exp,
            "p": dims.p3d,
        },
        max_iters=_DIAGNOSIS,
        eps_abs=1e-6,
        eps_rel=1e-6,
        verbose=False,
    )
    refuse(found["info"]["status"] if found["info"]["iter"] < _DIAGNOSIS else "")
