"""Every use of a name that CVXPY does not document. pyproject.toml caps its version to match."""

import copy
from collections.abc import Iterator, Sequence
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

try:
    from cvxpy.atoms.affine.add_expr import AddExpression
    from cvxpy.atoms.affine.affine_atom import AffAtom
    from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
    from cvxpy.atoms.affine.concatenate import Concatenate
    from cvxpy.atoms.affine.diag import diag_mat, diag_vec
    from cvxpy.atoms.affine.hstack import Hstack
    from cvxpy.atoms.affine.index import index, special_index
    from cvxpy.atoms.affine.promote import Promote
    from cvxpy.atoms.affine.sum import Sum as SumAtom
    from cvxpy.atoms.affine.transpose import transpose
    from cvxpy.atoms.affine.unary_operators import NegExpression
    from cvxpy.atoms.affine.vstack import Vstack
    from cvxpy.atoms.elementwise.power import Power
    from cvxpy.atoms.pnorm import Pnorm
    from cvxpy.transforms.partial_optimize import PartialProblem

    HuberAtom = type(cp.huber(cp.Variable()))
    _save_value = cp.Variable.save_value
except (ImportError, AttributeError) as error:
    raise ImportError(
        f"cvxpsd does not work with CVXPY {cp.__version__}, whose inner names have changed"
        f" ({error}). Install the version that cvxpsd asks for"
    ) from error

__all__ = [
    "AddExpression",
    "AffAtom",
    "DivExpression",
    "HuberAtom",
    "MulExpression",
    "NegExpression",
    "PartialProblem",
    "Pnorm",
    "Power",
    "SumAtom",
]

# The atoms that only move or repeat their arguments' entries.
REARRANGEMENTS = (
    Concatenate,
    Hstack,
    Promote,
    Vstack,
    cp.broadcast_to,
    cp.reshape,
    diag_mat,
    diag_vec,
    index,
    special_index,
    transpose,
)


def nodes(node: Any) -> Iterator[Any]:
    """Every part of a CVXPY object, innermost first, even inside an indicator or a problem."""
    for child in node.args:
        for part in child if isinstance(child, list) else [child]:
            yield from nodes(part)
    yield node


def set_value(variable: Any, value: NDArray) -> None:
    """As a solve does, with no test of the variable's sign."""
    _save_value(variable, value)


def deep_copy(original: Any, copies: dict[Any, Any]) -> Any:
    """Copy CVXPY objects, and give each copy a new id.

    Args:
        original: an object, or a list of them.
        copies: what stands for some objects, by their Python `id`. It gains the new copies.
    """
    given = set(copies)
    copied = copy.deepcopy(original, copies)
    # What CVXPY has cached on an object names the old ids and the old Parameters.
    for key in copies.keys() - given:
        attributes = getattr(copies[key], "__dict__", {})
        for name in list(attributes):
            if name.startswith("_lazy") or name.endswith("__cache__"):
                del attributes[name]
    return copied


def with_flat_norms(built: Any, kept: Sequence[Any]) -> Any:
    """CVXPY cannot compile a norm along an axis of three or more, so make each argument a matrix.

    `built` is an expression or a constraint. Its leaves stay the same objects, as do those `kept`.
    """
    norms = [node for node in nodes(built) if isinstance(node, Pnorm) and node.args[0].ndim > 2]
    norms = [norm for norm in norms if norm.axis is not None]
    if not norms:
        return built
    leaves = [*kept, *built.variables(), *built.parameters()]
    copies: dict[Any, Any] = {id(leaf): leaf for leaf in leaves}
    for norm in norms:
        argument = deep_copy(norm.args[0], copies)
        entries = np.arange(argument.size).reshape(argument.shape)
        by_column = np.moveaxis(entries, norm.axis, 0).reshape(argument.shape[norm.axis], -1)
        flat = cp.pnorm(cp.vec(argument, order="C")[by_column], norm.p, axis=0)
        copies[id(norm)] = cp.reshape(flat, norm.shape, order="C")
    return deep_copy(built, copies)


def undo_reductions(chain: Any, inverse: Any, solver: str, x: NDArray, z: NDArray) -> Any:
    """Map a cone program's primal x and dual z back through `get_problem_data`'s chain."""
    solved: Any = SimpleNamespace(status="Solved", x=x, z=z, obj_val=0, iterations=0, solve_time=0)
    if solver == "SCS":
        info = {"status_val": 1, "pobj": 0, "iter": 0, "solve_time": 0, "setup_time": 0}
        solved = {"x": x, "y": z, "info": info}
    return chain.invert(solved, inverse)
