"""The paper's estimator, with λ and α taken from the data where they are not given."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from cvxpsd.backends.admm import loop
from cvxpsd.backends.admm.scaling import Prior
from cvxpsd.estimators.method import Estimate, Method, whole
from cvxpsd.gate.gate import Gate
from cvxpsd.model.mixing import energy
from cvxpsd.model.objective import Model
from cvxpsd.model.penalties import TV
from cvxpsd.model.solution import Solution
from cvxpsd.model.terms import Smoothness, Term, as_terms, is_bare
from cvxpsd.support import checks

SECOND_ORDER = TV(order=2)
LAM, ALPHA = "weight of sparsity", "bound on roughness"


def source_power(gate: Gate, noise: float) -> float:
    """The mean power of a source; no less than what the noise could hide."""
    hidden = noise / np.sqrt(gate.samples * gate.y.shape[1])
    return max(gate.power - noise, hidden) * gate.y.shape[1] / gate.array.gain.sum()


def default_lam(gate: Gate, noise: float) -> float:
    return 0.5 * noise / np.sqrt(source_power(gate, noise))


def rough_guess(gate: Gate, noise: float) -> NDArray:
    """A σ of about the right roughness: the root of a ridge estimate's blurred periodogram."""
    power = source_power(gate, noise)
    periodogram = energy(gate.data.ridge(noise / power))
    periodogram *= power / (periodogram.mean() or 1.0)
    return np.sqrt(ndimage.gaussian_filter1d(periodogram, periodogram.shape[1] / 28, mode="wrap"))


def bound_name(index: int) -> str:
    """What the result calls each bound: alpha, alpha_2, alpha_3 …"""
    return f"alpha_{index + 1}" if index else "alpha"


def solve(model: Model, tol: float, max_iter: int | None, prior: Prior | None = None) -> Solution:
    solution = loop.solve(model, tol, max_iter, prior=prior)
    if solution.status == "interrupted":  # the user wants the whole job to stop
        raise KeyboardInterrupt
    return solution


def convex(
    gate: Gate,
    noise: float,
    lam: float | None = None,
    alpha: float | None = None,
    smoothness: Smoothness = SECOND_ORDER,
    tol: float = 1e-3,
    max_iter: int | None = None,
) -> Estimate:
    """`alpha` bounds each bare penalty in `smoothness`."""
    terms = list(as_terms(smoothness, *gate.data.shape[1:]))
    guess = rough_guess(gate, noise) if alpha is None and any(map(is_bare, terms)) else None
    for i, term in enumerate(terms):
        if is_bare(term):
            terms[i] = Term(term.penalty, alpha if guess is None else term.penalty.value(guess))
    chosen = {"lam": default_lam(gate, noise) if lam is None else lam}
    bounds = [term.alpha for term in terms if term.alpha is not None]
    chosen |= {bound_name(i): bound for i, bound in enumerate(bounds)}
    solution = solve(Model(gate.data, chosen["lam"], tuple(terms)), tol, max_iter)
    return Estimate(solution.psd, chosen, solution.status == "optimal")


def _outputs(parameters: dict[str, Any], sources: int, pulses: int) -> dict[str, str]:
    terms = as_terms(parameters["smoothness"], sources, pulses)
    if parameters["alpha"] is not None and not any(map(is_bare, terms)):
        raise ValueError(f"alpha bounds a bare penalty such as TV(), got smoothness {list(terms)}")
    bounds = sum(term.alpha is not None or is_bare(term) for term in terms)
    return {"lam": LAM} | dict.fromkeys(map(bound_name, range(bounds)), ALPHA)


CONVEX = Method(
    convex,
    {
        "alpha": lambda name, x, _: checks.number(name, x, zero=True),
        "smoothness": lambda _, terms, __: terms,
        "max_iter": whole(),
    },
    _outputs,
)
