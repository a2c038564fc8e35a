"""The value at a point of one expression or constraint that is written in CVXPY."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

from cvxpsd.model.plain import PlainCopier
from cvxpsd.model.variables import Point, Variables
from cvxpsd.support.cvxpy_internals import set_value


def least_values(name: str, built: Any, variables: Variables, point: Point) -> NDArray:
    """An expression's values at the point, when its own variables make their sum least."""
    expression, constraints = PlainCopier(variables).copy(name, built)
    if not variables.others([expression]):
        _set_values(variables, point, [expression])
        return np.asarray(expression.value)
    pairs = variables.paired_with(point, [expression, *constraints])
    constraints += [variable == value for variable, value in pairs]
    least = minimise(cp.sum(expression), constraints)
    return np.asarray(expression.value if np.isfinite(least) else least)


def excess(constraints: Sequence[Any], variables: Variables, point: Point) -> float:
    """By how much constraints with no variables of their own are broken at the point."""
    _set_values(variables, point, constraints)
    return float(max((np.max(each.violation()) for each in constraints), default=0.0))


def minimise(cost: Any, constraints: list[Any]) -> float:
    return cp.Problem(cp.Minimize(cost), constraints).solve("CLARABEL", canon_backend="SCIPY")


def _set_values(variables: Variables, point: Point, built: Sequence[Any]) -> None:
    for variable, value in variables.paired_with(point, built):
        set_value(variable, value)
