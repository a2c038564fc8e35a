"""A lower bound on the optimum, from any multipliers.

For a residual r, and multipliers z of the norms with |z| ≤ μ·weights (μ = 1 for a cost), the
objective is at least  Re⟨r, y⟩ − ½‖r‖² − Σ μα,  provided that z puts no force on an auxiliary
variable and that, in every bin,  ‖Gᴴ Aᴴ r‖² / (2λ) ≤ λJ/2 + Kᵀz.  Zero satisfies all of this, so
r and z are scaled down together until they do.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from cvxpsd.backends.admm.norms import Norms
from cvxpsd.model.mixing import energy
from cvxpsd.model.objective import Model
from cvxpsd.model.terms import Term


def duality_gap(
    model: Model, objective: float, sigma: NDArray, residual: NDArray, z: NDArray
) -> float:
    """The objective, plus the price of any excess over a bound, less the lower bound."""
    norms, trials = Norms(model), model.data.shape[0]
    z = _spare_auxiliaries(norms, z * (norms.weights > 0))
    most, cost_of_bounds = 1.0, 0.0
    stack = norms.start(sigma).primal if norms.variables == 1 else None
    for (span, alpha), term in zip(norms.spans, model.terms, strict=True):
        weights, size = norms.weights[span], abs(z[span])
        if size[weights == 0].any():
            most = 0.0
        axes = (0, 2) if term.each else None
        mu = np.max(size / np.where(weights > 0, weights, np.inf), axes, initial=0)
        if alpha is None:
            most = min(most, 1 / max(mu, 1))
            continue
        cost_of_bounds += np.sum(mu * alpha)
        if stack is not None:
            value = np.sum(weights * abs(stack[span]), axes)
        else:
            value = _each(term, sigma) if axes else term.penalty.value(sigma)
        objective += np.sum(mu * np.maximum(value - alpha, 0))
    lams = model.lams
    pull, push = energy(model.data.adjoint(residual)) / lams**2, norms.adjoint(z)[0] / lams
    # The largest t with t²·pull − 2t·push ≤ J in every bin is one over this.
    steepest = float(((np.sqrt(push**2 + trials * pull) - push) / trials).max())
    t = min(most, 1 / max(steepest, 1))
    fit = t * np.vdot(residual, model.data.y).real - t**2 * np.vdot(residual, residual).real / 2
    return max(objective - (model.data.outside + fit - t * cost_of_bounds), 0.0)


def _each(term: Term, sigma: NDArray) -> NDArray:
    """Each source's penalty. A sum of norms is zero on the rows that are."""
    return np.array([term.penalty.value(sigma * row[:, None]) for row in np.eye(len(sigma))])


def _spare_auxiliaries(norms: Norms, z: NDArray) -> NDArray:
    """The nearest multipliers that put no force on the auxiliary variables."""
    if norms.variables == 1:
        return z
    k = norms.symbol[:, 1:].transpose(2, 0, 1)
    return z - fft.irfft(np.einsum("fab,bnf->anf", k @ np.linalg.pinv(k), fft.rfft(z)), z.shape[-1])
