"""Call a user's CVXPY function, and name the cause if it fails or is not convex."""

import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpsd.model.variables import SYMBOLS, handed_out
from cvxpsd.support.cvxpy_internals import nodes, with_flat_norms

_USE_CVXPY = (
    "use CVXPY's functions, such as cp.sum and cp.multiply, and cvxpsd.diff for differences"
)


def call(item: Any, arguments: Sequence[Any]) -> Any:
    """What the function f of a `Custom` or a `Constraint` builds on these arguments."""
    try:
        built = item.f(*arguments)
    except Exception as error:
        files = [Path(frame.filename) for frame in traceback.extract_tb(error.__traceback__)]
        in_numpy = any(file.is_relative_to(Path(np.__file__).parent) for file in files)
        if in_numpy or "numpy" in str(error).lower():
            advice = f". NumPy cannot work on a CVXPY expression: {_USE_CVXPY}"
        elif "Incompatible dimensions" in str(error):
            advice = ". In CVXPY, * and @ multiply matrices; cp.multiply works entry by entry"
        elif isinstance(error, TypeError) and len(files) == 1:
            advice = ". It must take one argument for each name in `of`"
        elif isinstance(error, ValueError | IndexError) or type(error) is Exception:
            advice = ""
        else:
            raise
        reason = str(error).strip().split("\n")[0].rstrip(".")
        pairs = zip(item.of, arguments, strict=True)
        given = " and ".join(f"{SYMBOLS[name]} of shape {each.shape}" for name, each in pairs)
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{item} failed on {given}: {reason}{advice}") from error

    def compilable(part: Any) -> Any:
        is_built = isinstance(part, cp.Expression | cp.Constraint)
        return with_flat_norms(part, arguments) if is_built else part

    return list(map(compilable, built)) if isinstance(built, list | tuple) else compilable(built)


def check_expression(item: Any, expression: Any, sigma_shape: tuple[int, ...]) -> None:
    """A penalty must be convex and real; and scalar, or have a value for each gate or source."""
    is_list = isinstance(expression, list | tuple) and len(expression) > 0
    if isinstance(expression[0] if is_list else expression, cp.Constraint):
        raise TypeError(f"{item} returns a constraint; write Constraint(f) in place of Custom(f)")
    if not isinstance(expression, cp.Expression):
        raise TypeError(f"{item} must return a CVXPY expression, got {type(expression).__name__}")
    if not expression.is_scalar() and expression.shape not in (sigma_shape[:1], sigma_shape[:-1]):
        raise ValueError(f"{item} is not scalar: it has shape {expression.shape}; sum it")
    if expression.is_complex() or not expression.is_convex():
        raise ValueError(
            f"{item} is not convex by CVXPY's rules (DCP): it is"
            f" {'complex' if expression.is_complex() else expression.curvature.lower()}"
        )
    _check_parts(item, expression)


def check_constraint(item: Any, constraint: Any) -> None:
    if not isinstance(constraint, cp.Constraint):
        raise TypeError(
            f"{item} must return CVXPY constraints, as in Constraint(lambda s: [s <= 40]);"
            f" got {type(constraint).__name__}. An expression is a penalty: use Custom(f)"
        )
    if not constraint.is_dcp():
        raise ValueError(f"{item} is not convex by CVXPY's rules (DCP)")
    _check_parts(item, constraint)


def _check_parts(item: Any, built: Any) -> None:
    """Refuse an expression or a constraint that CVXPY's rules pass, but that is of no use here."""
    if not built.variables():
        symbol = SYMBOLS[item.of[0]]
        raise ValueError(
            f"{item} does not depend on {symbol}. If it uses NumPy on {symbol}, {_USE_CVXPY}"
        )
    for node in nodes(built):
        if isinstance(node, cp.FiniteSet):
            raise ValueError(f"{item} is not convex: cp.FiniteSet needs integer variables")
        if isinstance(node, cp.Constant) and _has_nan(node.value):
            raise ValueError(f"{item} holds a NaN")
        if not isinstance(node, cp.Variable):
            continue
        if node.attributes["integer"] or node.attributes["boolean"]:
            raise ValueError(f"{item} is not convex: it has an integer variable")
        if handed_out.get(node.id) is node:
            raise ValueError(
                f"{item} uses a variable from to_cvxpy(), which belongs to that problem alone."
                " For a term in u, give of='u'"
            )


def _has_nan(value: Any) -> bool:
    return bool(np.isnan(value.data if hasattr(value, "nnz") else value).any())
