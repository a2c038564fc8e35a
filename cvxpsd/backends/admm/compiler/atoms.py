"""Recognise the CVXPY atoms that are a `ProxFunction`, and sums of them."""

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
    is_scalar = not expression.shape
    inner = expression.args[0] if is_scalar and isinstance(expression, Sum) else expression
    if is_scalar and _recognise(inner) is not None:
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

    linearised = linearise(with_stand_ins(expression))
    if linearised is None:
        return None
    matrices, offset = linearised
    summands = []
    for variable, entries in matrices.items():
        atom = atoms.get(variable.id, variable)
        summands.append(Summand(atom, entries.row, entries.col, weight * entries.data))
    return [each for each in summands if len(each.entry)], weight * offset


def as_prox_function(summand: Summand, bounds: NDArray, columns: Columns) -> ProxFunction | None:
    """Write a summand as a prox function of period one, or return None if it is not one.

    Args:
        summand: from `split`.
        bounds: (outputs,), the bound that each output of the sum counts towards, or COST.
        columns: of x.
    """
    recognised = _recognise(summand.atom)
    if recognised is None:
        return None
    argument = columns.affine(recognised.argument)
    if argument is None or not np.isfinite(argument.offset).all():
        return None
    # Each use of an entry of the atom has its own copy of the rows that make up that entry.
    members = _members(summand.atom, recognised.argument)[summand.entry]
    use = np.arange(members.size) // members.shape[1]
    rows = members.ravel()
    weight = summand.weight[use, None]
    lower, upper = np.sort(
        [weight * recognised.slopes.lower, weight * recognised.slopes.upper], axis=0
    )
    slopes = Slopes(lower, upper, recognised.slopes.smoothing / abs(weight))
    group = use[:, None] if recognised.grouped else UNGROUPED
    operator = Operator.of_matrix(argument.matrix[rows])
    return ProxFunction.of(
        operator, slopes, argument.offset[rows, None], group, bounds[summand.output[use]]
    )


class _Recognised(NamedTuple):
    """An atom as f(argument), for each entry or for each group of them."""

    argument: Any
    slopes: Slopes
    grouped: bool = False


def _recognise(atom: Any) -> _Recognised | None:
    """The atom's f and its argument, or None.

    `minimum` has the slopes of `maximum`. Its weight in a convex sum is negative, which swaps them.
    """
    if isinstance(atom, cp.Variable):
        return _Recognised(atom, Slopes(1.0, 1.0))
    if isinstance(atom, cp.abs | cp.norm1):
        return _Recognised(atom.args[0], Slopes(-1.0, 1.0))
    if isinstance(atom, cp.atoms.Pnorm) and atom.p == 2:
        return _Recognised(atom.args[0], Slopes(-1.0, 1.0), grouped=True)
    if isinstance(atom, Power) and atom.p.value == 2:
        return _Recognised(atom.args[0], Slopes(-np.inf, np.inf, 0.5))
    if isinstance(atom, cp.quad_over_lin) and atom.args[1].is_constant() and atom.args[1].value > 0:
        return _Recognised(atom.args[0], Slopes(-np.inf, np.inf, float(atom.args[1].value) / 2))
    if isinstance(atom, cp.huber):
        return _Recognised(atom.args[0], Slopes(-2 * atom.M.value, 2 * atom.M.value, 0.5))
    if isinstance(atom, cp.maximum | cp.minimum) and len(atom.args) == 2:
        argument, other = atom.args
        if other.is_constant() and not np.any(other.value) and argument.shape == atom.shape:
            return _Recognised(argument, Slopes(0.0, 1.0))
    return None


def _members(atom: Any, argument: Any) -> NDArray:
    """The entries of the argument that go into each entry of the atom: (atom.size, members)."""
    entries = np.arange(argument.size).reshape(argument.shape)
    if atom.size not in (1, argument.size):
        reduced = np.atleast_1d(atom.axis)
        entries = np.moveaxis(entries, reduced, range(-len(reduced), 0))
    return entries.reshape(atom.size, -1)
