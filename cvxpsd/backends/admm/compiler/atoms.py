"""Recognise the CVXPY atoms that are a `ProxFunction`, and sums of them."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

from cvxpsd.backends.admm.compiler.columns import Columns
from cvxpsd.backends.admm.compiler.linear import linearise
from cvxpsd.backends.admm.compiler.operator import Operator
from cvxpsd.backends.admm.compiler.prox_function import UNGROUPED, ProxFunction, Slopes
from cvxpsd.support.cvxpy_internals import HuberAtom, Pnorm, Power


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
    """Take weight · expression apart into weighted atoms and variables, and a constant."""
    linear = linearise(expression)
    if linear is None or np.isnan(linear.offset).any():
        return None
    summands = []
    for atom, matrix in linear.terms.values():
        entries = matrix.tocoo()
        entries.eliminate_zeros()
        if entries.nnz:
            summands.append(Summand(atom, entries.row, entries.col, weight * entries.data.real))
    return summands, weight * linear.offset.real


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
    group = use if recognised.grouped else np.full(len(rows), UNGROUPED)
    if recognised.argument.is_complex():  # f is of the modulus, which is the norm of two rows
        if not recognised.grouped and np.isfinite(recognised.slopes.upper):
            group = np.arange(len(rows))
        rows = np.column_stack([rows, rows + len(argument.offset)]).ravel()
        use = np.repeat(use, 2)
        group = np.repeat(group, 2)
    argument = argument.in_real_rows(recognised.argument.is_complex())

    weight = summand.weight[use, None]
    limits = weight * recognised.slopes.lower, weight * recognised.slopes.upper
    smoothing = recognised.slopes.smoothing / abs(weight)
    slopes = Slopes(np.minimum(*limits), np.maximum(*limits), smoothing)
    operator = Operator.of_matrix(argument.matrix[rows])
    bound = bounds[summand.output[use]]
    return ProxFunction.of(operator, slopes, argument.offset[rows, None], group[:, None], bound)


def zeros_of(expression: Any, sigma: Any) -> NDArray | None:
    """The bins of σ that are zero just when expression ≤ 0; or None if it says anything else."""
    return _zeros_of(expression, np.arange(expression.size), sigma)


def _zeros_of(expression: Any, entries: NDArray, sigma: Any) -> NDArray | None:
    """A sum with positive weights, of parts that cannot be negative, is zero if each part is."""
    linear = linearise(expression)
    if linear is None or linear.offset[entries].any():
        return None
    zeros = [np.zeros(0, int)]
    for leaf, matrix in linear.terms.values():
        used = matrix[entries]
        if np.iscomplexobj(used) or (used.data < 0).any():
            return None
        inner = np.unique(used.indices[used.data > 0])
        if leaf is sigma:
            zeros.append(inner)
            continue
        if not isinstance(leaf, cp.max | cp.norm_inf) and _slopes_of_an_even_function(leaf) is None:
            return None
        bins = _zeros_of(leaf.args[0], _members(leaf, leaf.args[0])[inner].ravel(), sigma)
        if bins is None:
            return None
        zeros.append(bins)
    return np.concatenate(zeros)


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
    if isinstance(atom, cp.maximum | cp.minimum) and len(atom.args) == 2:
        argument, other = atom.args
        if other.is_constant() and not np.any(other.value) and argument.shape == atom.shape:
            return _Recognised(argument, Slopes(0.0, 1.0))
    slopes = _slopes_of_an_even_function(atom)
    if slopes is None:
        return None
    argument = atom.args[0]
    if isinstance(argument, cp.abs):
        argument = argument.args[0]
    return _Recognised(argument, slopes, grouped=isinstance(atom, Pnorm))


def _slopes_of_an_even_function(atom: Any) -> Slopes | None:
    """For the atoms that depend only on the modulus of their argument."""
    if isinstance(atom, cp.abs | cp.norm1) or (isinstance(atom, Pnorm) and atom.p == 2):
        return Slopes(-1.0, 1.0)
    if isinstance(atom, Power) and atom.p.value == 2:
        return Slopes(-np.inf, np.inf, 0.5)
    if isinstance(atom, cp.quad_over_lin) and atom.args[1].is_constant() and atom.args[1].value > 0:
        return Slopes(-np.inf, np.inf, float(atom.args[1].value) / 2)
    if isinstance(atom, HuberAtom):
        return Slopes(-2 * atom.M.value, 2 * atom.M.value, 0.5)
    return None


def _members(atom: Any, argument: Any) -> NDArray:
    """The entries of the argument that go into each entry of the atom: (atom.size, members)."""
    entries = np.arange(argument.size).reshape(argument.shape)
    if atom.size not in (1, argument.size):
        reduced = np.atleast_1d(atom.axis)
        entries = np.moveaxis(entries, reduced, range(-len(reduced), 0))
    return entries.reshape(atom.size, -1)
