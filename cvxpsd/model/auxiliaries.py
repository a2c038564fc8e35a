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

_STIFF = 1e4  # times λ: the price of moving σ, which is paid only if no choice would be feasible
_SOLVER_NOISE = 1e-7  # of σ: a conic solve cannot tell a smaller distance from zero


def costs(
    terms: Sequence[Term], constraints: Sequence[Constraint], sigma: NDArray, lam: float
) -> float:
    """The sum of the costs at σ (N, L), in a model with this λ."""
    linked = _linked(terms, constraints, sigma.shape)
    alone = [term for term in terms if term.alpha is None and term not in linked]
    total = sum(term.penalty.value(sigma) for term in alone)
    if any(isinstance(each, Term) and each.alpha is None for each in linked):
        total += _solve_near(linked, sigma, _STIFF * lam)[0]
    return total


def violation(
    terms: Sequence[Term], constraints: Sequence[Constraint], sigma: NDArray, scale: float
) -> float:
    """The largest excess at σ (N, L): over α for a bound, and over `scale` for the rest."""
    linked, excesses = _linked(terms, constraints, sigma.shape), [0.0]
    for term in terms:
        if term.alpha is not None and term not in linked:
            values = term.penalty.values(sigma) if term.each else term.penalty.value(sigma)
            alpha = np.asarray(term.alpha)
            finite = np.isfinite(alpha)
            excess = (np.asarray(values)[finite] - alpha[finite]) / np.where(
                alpha > 0, alpha, scale
            )[finite]
            excesses.append(excess.max(initial=0))
    for constraint in constraints:
        if constraint not in linked:
            import cvxpy as cp

            variable = cp.Variable(sigma.shape, nonneg=True, value=sigma)
            excesses += [
                np.max(each.violation()) / scale for each in constraint.constraints(variable)
            ]
    if limits := [each for each in linked if not isinstance(each, Term) or each.alpha is not None]:
        distance = _solve_near(limits, sigma, 1.0)[1] / scale
        excesses.append(distance if distance > _SOLVER_NOISE else 0.0)
    return float(max(excesses))


def _linked(
    terms: Sequence[Term], constraints: Sequence[Constraint], shape: tuple[int, ...]
) -> list[Term | Constraint]:
    """The terms that share a variable with another, and the constraints that have any but σ."""
    if not constraints and all(term.penalty.norms() is not None for term in terms):
        return []
    import cvxpy as cp

    sigma, others = cp.Variable(shape, nonneg=True), dict[Term | Constraint, list[int]]()
    for term in terms:
        parts = [part.expression(sigma) for _, part in term.penalty.parts() if part.norms() is None]
        others[term] = [v.id for part in parts for v in part.variables() if v is not sigma]
    for each in constraints:
        others[each] = [
            v.id for c in each.constraints(sigma) for v in c.variables() if v is not sigma
        ]
    uses = Counter(key for keys in others.values() for key in keys)
    return [
        item
        for item, keys in others.items()
        if any(uses[key] > 1 or isinstance(item, Constraint) for key in keys)
    ]


def _solve_near(
    items: Sequence[Term | Constraint], sigma: NDArray, price: float
) -> tuple[float, float]:
    """Minimise the items' costs, under their limits, while moving σ at this price for each unit.

    Returns:
        The costs, and the furthest that a bin moved.
    """
    import cvxpy as cp

    variable = cp.Variable(sigma.shape, nonneg=True)
    total, limits = cp.Constant(0.0), list[Any]()
    for item in items:
        if isinstance(item, Term):
            cost, bounds = item.in_cvxpy(variable, item.alpha)
            total, limits = total + cost, limits + bounds
        else:
            limits += item.constraints(variable)
    moved = cp.norm1(cp.vec(variable - sigma, order="C"))
    cp.Problem(cp.Minimize(total / price + moved), limits).solve("CLARABEL")
    if variable.value is None:
        return np.inf, np.inf
    return float(total.value), float(abs(variable.value - sigma).max())
