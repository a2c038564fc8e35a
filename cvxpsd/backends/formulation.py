"""The model in CVXPY, with φ's cones in one batch."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxpsd.backends.conic_forward import matrix_entries, reduced_residual, whole_residual
from cvxpsd.model.objective import Model

# Clarabel takes 2 GB and ten minutes at the paper's largest size, which this just admits.
MAX_BINS = 20_000
MAX_ENTRIES = 20_000_000


class Formulation(NamedTuple):
    """The CVXPY problem, σ, and u's real and imaginary parts, with one row for each source."""

    problem: Any
    sigma: Any
    u_real: Any
    u_imag: Any


def is_small_enough(model: Model) -> bool:
    _, sources, bins = model.data.shape
    entries = matrix_entries(model.data, model.takes("residual"))
    return sources * bins <= MAX_BINS and entries <= MAX_ENTRIES


def formulate(model: Model, lam: Any, numbers: Sequence[Any] | None = None) -> Formulation:
    """The model in the user's units. `lam` and `numbers`, as for `in_cvxpy`, may be Parameters.

    The forward model's constraints come first, then φ's cones, and the bounds last.
    """
    data = model.data
    trials, sources, bins = data.shape
    if not is_small_enough(model):
        raise ValueError(
            f"{data.shapes} is too large for a conic backend, which takes up to {MAX_BINS:,} bins"
            f" and {MAX_ENTRIES:,} matrix entries (this has {sources * bins:,} and"
            f" {matrix_entries(data, model.takes('residual')):,}); use backend='admm'"
        )
    sigma = model.variables["sigma"]
    real, imag = model.variables.parts("u")
    if model.takes("residual"):
        residual, constraints, _ = whole_residual(data, real, imag)
        parts = [cp.vec(part, order="C") for part in model.variables.parts("residual")]
        constraints.append(cp.hstack(parts) / data.mixing.norm == residual)
        cost = 0
    else:
        residual, constraints, outside = reduced_residual(data, real, imag)
        cost = data.mixing.norm**2 / 2 * cp.sum_squares(residual) + outside

    # ‖v‖² ≤ quotient · σ for each bin, as a second-order cone.
    quotient = cp.Variable(sigma.size)
    flat = cp.vec(sigma, order="C")
    by_trial = data.from_user("u", np.arange(real.size)).reshape(trials, -1)
    rows = [2 * cp.vec(part, order="C")[by_trial] for part in (real, imag)]
    constraints.append(cp.SOC(quotient + flat, cp.vstack([*rows, (quotient - flat)[None]]), axis=0))
    phi = cp.reshape(quotient + trials * flat, sigma.shape, order="C") / 2

    costs, limits = model.in_cvxpy(numbers)
    cost += cp.sum(cp.multiply(lam, phi)) + costs
    return Formulation(cp.Problem(cp.Minimize(cost), constraints + limits), sigma, real, imag)
