"""The values of terms that share variables of the user's own.

A variable of one term's own is minimised over inside that term. One that several terms share must
suit them all, which takes one conic solve for those terms together.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpsd.model.smoothness import Constraint
from cvxpsd.model.terms import Term
from cvxpsd.model.values import minimise
from cvxpsd.model.variables import Point, Variables

Item = Term | Constraint


def own_variables(items: Sequence[Item], variables: Variables) -> dict[Item, list[int]]:
    """The ids of each item's variables, other than the model's. Each part counts its own."""
    ids: dict[Item, list[int]] = {}
    for item in items:
        if isinstance(item, Constraint):
            groups = [[each] for each in item._on(variables)]
        else:
            written = [part for _, part in item.penalty.parts() if part.norms() is None]
            groups = [[part._on(variables)] for part in written]
        ids[item] = [variable.id for group in groups for variable in variables.others(group)]
    return ids


def coupled(items: Sequence[Item], variables: Variables) -> list[Item]:
    """The terms that share a variable with another, and the constraints that have their own."""
    ids = own_variables(items, variables)
    uses = Counter(key for keys in ids.values() for key in keys)
    return [
        item
        for item, keys in ids.items()
        if any(uses[key] > 1 or isinstance(item, Constraint) for key in keys)
    ]


def solve_near(items: Sequence[Item], point: Point, weight: float) -> tuple[float, float]:
    """Minimise the items' costs, under their limits, plus `weight` times the ℓ1 distance moved.

    Returns:
        The costs, and the furthest that any entry moved from the point.
    """
    variables = Variables.like(point)
    total = cp.Constant(0.0)
    limits = list[Any]()
    for item in items:
        if isinstance(item, Term):
            cost, bounds = item.in_cvxpy(variables, item.alpha)
            total = total + cost
            limits += bounds
        else:
            limits += item._on(variables)
    pairs = variables.paired_with(point, [total, *limits])
    moves = [cp.abs(variable - value) for variable, value in pairs]
    if not np.isfinite(minimise(total / weight + sum(map(cp.sum, moves)), limits)):
        return np.inf, np.inf
    return float(total.value), float(max((move.value.max() for move in moves), default=0.0))
