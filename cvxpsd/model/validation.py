"""Call a user's CVXPY function, and name the cause if it fails or is not convex."""

import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

_USE_CVXPY = (
    "use CVXPY's functions, such as cp.sum and cp.multiply, and cvxpsd.diff for differences"
)


def call(item: object, f: Callable[[Any], Any], sigma: Any) -> Any:
    """f(σ), where f belongs to `item`, a `Custom` or a `Constraint`."""
    try:
        return f(sigma)
    except Exception as error:
        files = [Path(frame.filename) for frame in traceback.extract_tb(error.__traceback__)]
        in_numpy = any(file.is_relative_to(Path(np.__file__).parent) for file in files)
        if in_numpy or "numpy" in str(error).lower():
            advice = f". NumPy cannot work on a CVXPY expression: {_USE_CVXPY}"
        elif "Incompatible dimensions" in str(error):
            advice = ". In CVXPY, * and @ multiply matrices; cp.multiply works entry by entry"
        elif isinstance(error, ValueError | IndexError) or type(error) is Exception:
            advice = ""
        else:
            raise
        reason = str(error).strip().split("\n")[0].rstrip(".")
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{item} failed on σ of shape {sigma.shape}: {reason}{advice}") from error


def check_built(item: object, built: Any) -> None:
    """Refuse an expression or a constraint that CVXPY's rules pass, but that is of no use here."""
    import cvxpy as cp

    if not built.variables():
        raise ValueError(f"{item} does not depend on σ. If it uses NumPy on σ, {_USE_CVXPY}")
    for node in _nodes(built):
        if isinstance(node, cp.FiniteSet):
            raise ValueError(f"{item} is not convex: cp.FiniteSet needs integer variables")
        if isinstance(node, cp.Variable) and (
            node.attributes["integer"] or node.attributes["boolean"]
        ):
            raise ValueError(f"{item} is not convex: it has an integer variable")
        if isinstance(node, cp.Constant) and _has_nan(node.value):
            raise ValueError(f"{item} holds a NaN")


def _nodes(node: Any) -> Iterator[Any]:
    """Every part of a CVXPY object, even inside an indicator or a partial optimisation."""
    yield node
    for child in node.args:
        for part in child if isinstance(child, list) else [child]:
            yield from _nodes(part)


def _has_nan(value: Any) -> bool:
    return bool(np.isnan(value.data if hasattr(value, "nnz") else value).any())
