"""A number of the model may be a CVXPY Parameter, whose value at the time of a solve counts."""

import sys
from functools import wraps
from typing import Any


def is_cvxpy(value: Any) -> bool:
    """Whether it is a CVXPY expression. CVXPY is not imported to find out."""
    cvxpy = sys.modules.get("cvxpy")
    return cvxpy is not None and isinstance(value, cvxpy.Expression)


def is_parameter(name: str, value: Any) -> bool:
    """Whether it is a Parameter, or an expression of Parameters. A Variable is refused."""
    if is_cvxpy(value) and not value.is_constant():
        raise ValueError(f"{name} may be a CVXPY Parameter, but it may not hold a Variable")
    return is_cvxpy(value)


def current(name: str, value: Any) -> Any:
    """A Parameter's present value. Anything else is returned as it is."""
    if not is_cvxpy(value):
        return value
    if value.value is None:
        raise ValueError(
            f"{name} has a CVXPY Parameter with no value; set one first, as in"
            " cp.Parameter(nonneg=True, value=0.1)"
        )
    return value.value


def yield_products_to(kind: type) -> None:
    """Let `parameter * x` reach `x.__rmul__` for an x of this kind, if CVXPY is in use.

    CVXPY takes whatever it multiplies for an array, and has no way to opt out as NumPy has.
    """
    expression = getattr(sys.modules.get("cvxpy"), "Expression", None)
    if expression is None or getattr(expression.__mul__, "yields_to", None) is kind:
        return
    multiply = expression.__mul__

    @wraps(multiply)
    def product(self: Any, other: Any) -> Any:
        return NotImplemented if isinstance(other, kind) else multiply(self, other)

    vars(product)["yields_to"] = kind
    expression.__mul__ = product
