"""The paper's estimator, with λ and α taken from the data where they are not given."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.model.frozen import freeze
from cvxpsd.model.mixing import apply, energy
from cvxpsd.model.objective import typical_lam
from cvxpsd.model.penalties import TV
from cvxpsd.model.smoothness import Smoothness, Terms, as_terms, is_bare, parts_of_loss
from cvxpsd.model.solution import Solution
from cvxpsd.model.terms import Term, bound
from cvxpsd.model.variables import Variables
from cvxpsd.model.window import dft
from cvxpsd.problem import BACKENDS, Problem
from cvxpsd.radar.method import Check, Cost, Estimate, Method, Shape, whole
from cvxpsd.radar.preprocessing.gate import Gate
from cvxpsd.radar.spectra import blur
from cvxpsd.support import checks

SECOND_ORDER = TV(order=2)
LAM = "weight of sparsity"
ALPHA = "bound on roughness"
_LAM_FACTOR = 0.5  # times the noise variance over a source's amplitude
_PILOT_WIDTHS = 28  # in the band, of the Gaussian that smooths a periodogram into a pilot estimate
_MIN_RIDGE = 1e-13  # of the sum of the mixing's squared singular values


def source_power(gate: Gate, noise: Any) -> NDArray:
    """The mean power of a source; no less than what the noise could hide."""
    elements = gate.y.shape[-2]
    hidden = noise / np.sqrt(gate.samples * elements)
    return np.maximum(gate.power - noise, hidden) * elements / gate.array.gain.sum()


def default_lam(gate: Gate, noise: Any) -> Any:
    return _LAM_FACTOR * noise / np.sqrt(source_power(gate, noise))


def pilot_sigma(gate: Gate, noise: Any) -> NDArray:
    """A σ (..., N, L) of about the right roughness, on which a bound can be measured.

    It is the smoothed periodogram of a ridge regression, which takes all sources to be equally
    strong, scaled to their mean power.
    """
    array = gate.array
    power = source_power(gate, noise)[..., None, None]
    eigenvalues = array.singular_values[:, None] ** 2
    ridge = np.asarray(noise)[..., None, None] / power
    damped = eigenvalues + ridge + _MIN_RIDGE * eigenvalues.sum()
    u = apply(array.modes.conj().T, dft(gate.modes * gate.window) / damped[..., None, :, :])
    periodogram = energy(np.moveaxis(u, -3, 0))
    periodogram = periodogram * (power / (periodogram.mean(axis=(-2, -1), keepdims=True) + 1e-300))
    return np.sqrt(blur(periodogram, periodogram.shape[-1] / _PILOT_WIDTHS))


def numbered(name: str, count: int) -> list[str]:
    """What the result calls each of several: alpha, alpha_2, alpha_3 …"""
    return [f"{name}_{i + 1}" if i else name for i in range(count)]


def terms_for(smoothness: Smoothness | Terms, shape: Shape) -> Terms:
    """The checked terms, for spectra of this shape."""
    given = smoothness if isinstance(smoothness, list | tuple) else [smoothness]
    if any("u" in getattr(item, "of", ()) for item in given):
        raise ValueError("estimate takes terms in σ alone; for a term in u, use Problem")
    return as_terms(smoothness, Variables({"sigma": shape}))


def samples_of(gate: Gate) -> NDArray:
    """Those (J, M, L) of one gate with even pulses. Missing pulses are masked."""
    return np.ma.array(gate.y, mask=np.broadcast_to(~gate.valid[:, None], gate.y.shape))


def problem_of(gate: Gate, lam: Any, smoothness: Smoothness = None, **options: Any) -> Problem:
    return Problem(samples_of(gate), gate.array.steering, lam, smoothness, gate.window, **options)


def solve(problem: Problem, **options: Any) -> Solution:
    """A solve that ends short is reported by its gate's status. Ctrl-C stops the whole job."""
    solution = problem.solve(warn=False, **options)
    if solution.status == "interrupted":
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
    loss: Smoothness = None,
) -> Estimate:
    """`alpha` bounds each bare penalty in `smoothness`. By default it is the pilot's own value."""
    gate = gate.on_grid()
    given = terms_for(smoothness, (gate.array.steering.shape[1], gate.y.shape[-1]))
    terms = list(given.terms)
    needs_pilot = alpha is None and any(map(is_bare, terms))
    pilot = pilot_sigma(gate, noise) if needs_pilot else None
    for i, term in enumerate(terms):
        if is_bare(term):
            terms[i] = Term(term.penalty, alpha if pilot is None else term.penalty.value(pilot))
    lam = default_lam(gate, noise) if lam is None else lam
    problem = problem_of(gate, lam, [*terms, *given.constraints], loss=loss)
    solution = solve(problem, backend=backend, tol=tol, max_iter=max_iter)

    bounds = [float(np.sum(term.alpha)) for term in terms if term.alpha is not None]
    outputs = dict(zip(numbered("alpha", len(bounds)), bounds, strict=True))
    outputs["lam"] = typical_lam(lam)
    return Estimate(solution.psd, outputs, solution.status == "optimal")


def _checked_loss(_: str, loss: Smoothness, shape: Shape) -> Smoothness:
    """Its convexity is checked at the first gate, where the residual's shape is known."""
    parts_of_loss(loss)
    return loss


def _outputs(parameters: dict[str, Any], shape: Shape) -> dict[str, str]:
    terms = terms_for(parameters["smoothness"], shape).terms
    alpha = parameters["alpha"]
    if alpha is not None and not any(map(is_bare, terms)):
        raise ValueError(f"alpha bounds a bare penalty such as TV(), got smoothness {list(terms)}")
    for term in filter(is_bare, terms):
        Term(term.penalty, None if alpha is None else term.penalty._bound("alpha", alpha)).check(
            Variables({"sigma": shape})
        )
    bounds = sum(term.alpha is not None or is_bare(term) for term in terms)
    return {"lam": LAM} | dict.fromkeys(numbered("alpha", bounds), ALPHA)


SOLVER_CHECKS: dict[str, Check] = {
    "smoothness": lambda _, terms, shape: freeze(
        terms_for(terms, shape), Variables({"sigma": shape})
    ),
    "backend": lambda name, backend, _: checks.choice(name, backend, BACKENDS),
    "max_iter": whole(),
    "loss": _checked_loss,
}
CONVEX = Method(
    convex,
    SOLVER_CHECKS | {"lam": checks.positive, "alpha": lambda name, alpha, _: bound(name, alpha)},
    _outputs,
    uneven=True,
    thins_angles=True,
    cost=Cost(0.02, 1.2, 2.0),
)
