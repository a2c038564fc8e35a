"""The paper's estimator, with λ and α taken from the data where they are not given."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.backends.admm import solver
from cvxpsd.backends.dispatch import BACKENDS, solve_each
from cvxpsd.model.frozen import freeze
from cvxpsd.model.mixing import apply, energy
from cvxpsd.model.objective import Model
from cvxpsd.model.penalties import TV
from cvxpsd.model.smoothness import Smoothness, Terms, as_terms, is_bare
from cvxpsd.model.solution import Solution
from cvxpsd.model.terms import Term, bound
from cvxpsd.model.window import dft
from cvxpsd.radar.method import Check, Cost, Estimate, Method, Shape, whole
from cvxpsd.radar.preprocessing.gate import Gate
from cvxpsd.radar.spectra import blur
from cvxpsd.support import checks

SECOND_ORDER = TV(order=2)
LAM, ALPHA = "weight of sparsity", "bound on roughness"


def source_power(gate: Gate, noise: Any) -> NDArray:
    """The mean power of a source; no less than what the noise could hide."""
    hidden = noise / np.sqrt(gate.samples * (elements := gate.y.shape[-2]))
    return np.maximum(gate.power - noise, hidden) * elements / gate.array.gain.sum()


def default_lam(gate: Gate, noise: Any) -> Any:
    return 0.5 * noise / np.sqrt(source_power(gate, noise))


def ridge_periodogram(gate: Gate, noise: Any) -> NDArray:
    """(..., N, L), of the signals that best explain the samples if all sources are equally strong.

    It is scaled to their mean power.
    """
    array, power = gate.array, source_power(gate, noise)[..., None, None]
    strength = array.strength[:, None] ** 2
    damped = strength + np.asarray(noise)[..., None, None] / power + 1e-13 * strength.sum()
    u = apply(array.modes.conj().T, dft(gate.modes * gate.window) / damped[..., None, :, :])
    periodogram = energy(np.moveaxis(u, -3, 0))
    return periodogram * (power / (periodogram.mean(axis=(-2, -1), keepdims=True) + 1e-300))


def rough_guess(periodogram: NDArray) -> NDArray:
    """A σ of about the right roughness, from the `ridge_periodogram`."""
    return np.sqrt(blur(periodogram, periodogram.shape[-1] / 28))


def automatic(gate: Gate, noise: Any, periodogram: NDArray) -> dict[str, NDArray]:
    """The λ and α that `convex` would choose, for one gate or stacked ones."""
    guess = rough_guess(periodogram)
    curvature = np.roll(guess, 1, -1) - 2 * guess + np.roll(guess, -1, -1)
    return {"lam": default_lam(gate, noise), "alpha": abs(curvature).sum(axis=(-2, -1))}


def numbered(name: str, count: int) -> list[str]:
    """What the result calls each of several: alpha, alpha_2, alpha_3 …"""
    return [f"{name}_{i + 1}" if i else name for i in range(count)]


def solve(
    model: Model, tol: float, max_iter: int | None, backend: str = "admm", **admm: Any
) -> Solution:
    if backend == "admm":
        solution = solver.solve(model, tol, max_iter, **admm)
    else:
        solution = next(solve_each([model], [0], backend, tol, max_iter))
    if solution.status == "interrupted":  # the user wants the whole job to stop
        raise KeyboardInterrupt
    return solution


def convex(
    gate: Gate,
    noise: float,
    lam: float | NDArray | None = None,
    alpha: float | NDArray | None = None,
    smoothness: Smoothness | Terms = SECOND_ORDER,
    tol: float = 1e-3,
    max_iter: int | None = None,
    backend: str = "admm",
) -> Estimate:
    """`alpha` bounds each bare penalty in `smoothness`."""
    gate = gate.on_grid()
    given = as_terms(smoothness, *gate.data.shape[1:])
    terms = list(given.terms)
    wanted = alpha is None and any(map(is_bare, terms))
    guess = rough_guess(ridge_periodogram(gate, noise)) if wanted else None
    for i, term in enumerate(terms):
        if is_bare(term):
            terms[i] = Term(term.penalty, alpha if guess is None else term.penalty.value(guess))
    lam = default_lam(gate, noise) if lam is None else lam
    model = Model.of(gate.data, lam, given._replace(terms=tuple(terms)))
    bounds = [float(np.sum(term.alpha)) for term in terms if term.alpha is not None]
    chosen = {"lam": model.lam} | dict(zip(numbered("alpha", len(bounds)), bounds, strict=True))
    solution = solve(model, tol, max_iter, backend)
    return Estimate(solution.psd, chosen, solution.status == "optimal")


def _outputs(parameters: dict[str, Any], shape: Shape) -> dict[str, str]:
    terms, alpha = as_terms(parameters["smoothness"], *shape).terms, parameters["alpha"]
    if alpha is not None and not any(map(is_bare, terms)):
        raise ValueError(f"alpha bounds a bare penalty such as TV(), got smoothness {list(terms)}")
    for term in filter(is_bare, terms):
        Term(term.penalty, alpha).check(*shape)
    bounds = sum(term.alpha is not None or is_bare(term) for term in terms)
    return {"lam": LAM} | dict.fromkeys(numbered("alpha", bounds), ALPHA)


SOLVER_CHECKS: dict[str, Check] = {
    "smoothness": lambda _, terms, shape: freeze(as_terms(terms, *shape), shape),
    "backend": lambda name, backend, _: checks.choice(name, backend, BACKENDS),
    "max_iter": whole(),
}
CONVEX = Method(
    convex,
    SOLVER_CHECKS | {"lam": checks.positive, "alpha": lambda name, alpha, _: bound(name, alpha)},
    _outputs,
    uneven=True,
    cost=Cost(0.02, 1.2, 2.0),
)
