"""CVXPY's convex atoms that are a `ProxFunction`, and sums of them."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.elementwise.power import Power
from numpy.typing import NDArray

from cvxpsd.backends.admm.compiler.columns import Columns, linearise
from cvxpsd.backends.admm.compiler.operator import Operator
from cvxpsd.backends.admm.compiler.prox_function import UNGROUPED, ProxFunction, Slopes


class Summand(NamedTuple):
    """Entry `output[i]` of a sum gains `weight[i]` times entry `entry[i]` of `atom`."""

    atom: Any
    output: NDArray
    entry: NDArray
    weight: NDArray

    def total(self) -> Any:
        """In CVXPY, summed over the outputs."""
        return self.weight @ cp.vec(self.atom, order="C")[self.entry]


def split(expression: Any, weight: float) -> tuple[list[Summand], NDArray] | None:
    """Take weight · expression apart into weighted atoms and variables, and a constant.

    A new variable stands in for each outermost atom that is not affine. What is left is affine,
    and its matrices hold the weights.
    """
    # The commonest penalty, one atom summed, is spared the millisecond that a gradient takes.
    inner = (
        expression.args[0] if isinstance(expression, Sum) and not expression.shape else expression
    )
    if not expression.shape and _read(inner) is not None:
        entry = np.arange(inner.size)
        return [Summand(inner, 0 * entry, entry, np.full(inner.size, weight))], np.zeros(1)
    atoms: dict[Any, Any] = {}

    def with_stand_ins(node: Any) -> Any:
        if node.is_affine():
            return node
        if isinstance(node, cp.atoms.affine.affine_atom.AffAtom):
            return node.copy([with_stand_ins(each) for each in node.args])
        stand_in = cp.Variable(node.shape)
        atoms[stand_in.id] = node
        return stand_in

    found = linearise(with_stand_ins(expression))
    if found is None:
        return None
    summands = []
    for variable, entries in found[0].items():
        atom = atoms.get(variable.id, variable)
        summands.append(Summand(atom, entries.row, entries.col, weight * entries.data))
    return [each for each in summands if len(each.entry)], weight * found[1]


def as_prox_function(summand: Summand, bounds: NDArray, columns: Columns) -> ProxFunction | None:
    """Write a summand as a piece of period one, or return None if it is none.

    Args:
        summand: from `split`.
        bounds: (outputs,), the bound that each output of the sum counts towards, or COST.
        columns: of x.
    """
    reading = _read(summand.atom)
    if reading is None or (argument := columns.affine(reading.argument)) is None:
        return None
    if not np.isfinite(argument.offset).all():
        return None
    # Each use of an entry of the atom has its own copy of the rows that make up that entry.
    members = _members(summand.atom, reading.argument)[summand.entry]
    use, rows = np.arange(members.size) // members.shape[1], members.ravel()
    weight = summand.weight[use, None]
    low, high = np.sort([weight * reading.function.low, weight * reading.function.high], axis=0)
    function = Slopes(low, high, reading.function.smoothing / abs(weight))
    group = use[:, None] if reading.grouped else UNGROUPED
    operator = Operator.of_matrix(argument.matrix[rows])
    return ProxFunction.of(
        operator, function, argument.offset[rows, None], group, bounds[summand.output[use]]
    )


class _Reading(NamedTuple):
    """An atom as f(argument), for each entry or for each group of them."""

    argument: Any
    function: Slopes
    grouped: bool = False


def _read(atom: Any) -> _Reading | None:
    """`minimum` has the slopes of `maximum`. Its weight is negative, which swaps them."""
    if isinstance(atom, cp.Variable):
        return _Reading(atom, Slopes(1.0, 1.0))
    if isinstance(atom, cp.abs | cp.norm1):
        return _Reading(atom.args[0], Slopes(-1.0, 1.0))
    if isinstance(atom, cp.atoms.Pnorm) and atom.p == 2:
        return _Reading(atom.args[0], Slopes(-1.0, 1.0), grouped=True)
    if isinstance(atom, Power) and atom.p.value == 2:
        return _Reading(atom.args[0], Slopes(-np.inf, np.inf, 0.5))
    if isinstance(atom, cp.quad_over_lin) and atom.args[1].is_constant() and atom.args[1].value > 0:
        return _Reading(atom.args[0], Slopes(-np.inf, np.inf, float(atom.args[1].value) / 2))
    if isinstance(atom, cp.huber):
        return _Reading(atom.args[0], Slopes(-2 * atom.M.value, 2 * atom.M.value, 0.5))
    if isinstance(atom, cp.maximum | cp.minimum) and len(atom.args) == 2:
        argument, other = atom.args
        if other.is_constant() and not np.any(other.value) and argument.shape == atom.shape:
            return _Reading(argument, Slopes(0.0, 1.0))
    return None


def _members(atom: Any, argument: Any) -> NDArray:
    """The entries of the argument that go into each entry of the atom: (atom.size, members)."""
    entries = np.arange(argument.size).reshape(argument.shape)
    if atom.size not in (1, argument.size):
        reduced = np.atleast_1d(atom.axis)
        entries = np.moveaxis(entries, reduced, range(-len(reduced), 0))
    return entries.reshape(atom.size, -1)
