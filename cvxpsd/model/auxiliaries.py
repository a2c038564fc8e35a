"""The terms' values at a given σ, when any other variables are at their best.

A variable of one term's own is minimised over inside that term. One that several terms share must
suit them all, which takes one conic solve for those terms together.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.model.smoothness import Constraint
from cvxpsd.model.terms import Term

# Times λ: the penalty on moving σ, which is paid only if the other variables cannot be feasible.
_EXACT_PENALTY = 1e4
_SOLVER_NOISE = 1e-7  # of σ: a conic solve cannot tell a smaller distance from zero


def costs(
    terms: Sequence[Term], constraints: Sequence[Constraint], sigma: NDArray, lam: float
) -> float:
    """The sum of the costs at σ (N, L), in a model with this λ."""
    coupled = _coupled(terms, constraints, sigma.shape)
    alone = [term for term in terms if term.alpha is None and term not in coupled]
    total = sum(term.penalty.value(sigma) for term in alone)
    if any(isinstance(each, Term) and each.alpha is None for each in coupled):
        total += _solve_near(coupled, sigma, _EXACT_PENALTY * lam)[0]
    return total


def violation(
    terms: Sequence[Term], constraints: Sequence[Constraint], sigma: NDArray, scale: float
) -> float:
    """The largest excess at σ (N, L): over α for a bound, and over `scale` for the rest."""
    coupled = _coupled(terms, constraints, sigma.shape)
    excesses = [0.0]
    for term in terms:
        if term.alpha is not None and term not in coupled:
            values = term.penalty.values(sigma) if term.each else term.penalty.value(sigma)
            alpha = np.asarray(term.alpha)
            finite = np.isfinite(alpha)
            unit = np.where(alpha > 0, alpha, scale)
            excess = (np.asarray(values)[finite] - alpha[finite]) / unit[finite]
            excesses.append(excess.max(initial=0))
    for constraint in constraints:
        if constraint not in coupled:
            import cvxpy as cp

            variable = cp.Variable(sigma.shape, nonneg=True, value=sigma)
            excesses += [
                np.max(each.violation()) / scale for each in constraint.constraints(variable)
            ]
    limits = [each for each in coupled if not isinstance(each, Term) or each.alpha is not None]
    if limits:
        distance = _solve_near(limits, sigma, 1.0)[1] / scale
        excesses.append(distance if distance > _SOLVER_NOISE else 0.0)
    return float(max(excesses))


def _coupled(
    terms: Sequence[Term], constraints: Sequence[Constraint], shape: tuple[int, ...]
) -> list[Term | Constraint]:
    """The terms that share a variable with another, and the constraints that have any but σ."""
    if not constraints and all(term.penalty.norms() is not None for term in terms):
        return []
    import cvxpy as cp

    sigma = cp.Variable(shape, nonneg=True)

    def other_variables(built: list[Any]) -> list[int]:
        return [v.id for part in built for v in part.variables() if v is not sigma]

    others: dict[Term | Constraint, list[int]] = {}
    for term in terms:
        written = [part for _, part in term.penalty.parts() if part.norms() is None]
        others[term] = other_variables([part.expression(sigma) for part in written])
    for constraint in constraints:
        others[constraint] = other_variables(constraint.constraints(sigma))
    uses = Counter(key for keys in others.values() for key in keys)
    return [
        item
        for item, keys in others.items()
        if any(uses[key] > 1 or isinstance(item, Constraint) for key in keys)
    ]


def _solve_near(
    items: Sequence[Term | Constraint], sigma: NDArray, weight: float
) -> tuple[float, float]:
    """Minimise the items' costs, under their limits, plus `weight` times σ's ℓ1 distance.

    Returns:
        The costs, and the furthest that a bin moved.
    """
    import cvxpy as cp

    variable = cp.Variable(sigma.shape, nonneg=True)
    total = cp.Constant(0.0)
    limits = list[Any]()
    for item in items:
        if isinstance(item, Term):
            cost, bounds = item.in_cvxpy(variable, item.alpha)
            total = total + cost
            limits += bounds
        else:
            limits += item.constraints(variable)
    moved = cp.norm1(cp.vec(variable - sigma, order="C"))
    cp.Problem(cp.Minimize(total / weight + moved), limits).solve("CLARABEL")
    if variable.value is None:
        return np.inf, np.inf
    return float(total.value), float(abs(variable.value - sigma).max())
