"""CVXPY expressions as sparse matrices, by the chain rule. Entries are in NumPy's order."""

import math
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cvxpsd.support import cvxpy_internals as internals

_MAX_PROBES = 20_000  # entries of an argument, if its atom has to be tried on each in turn


class Linear(NamedTuple):
    """Σ matrix @ leaf + offset. A leaf is a variable, or an atom that is not affine.

    Attributes:
        terms: each leaf with its matrix, by the leaf's Python `id`. A matrix may be complex.
        offset: one for each entry of the expression.
    """

    terms: dict[int, tuple[Any, sparse.csr_array]]
    offset: NDArray


def linearise(expression: Any) -> Linear | None:
    """None if an atom is too large to be read, or if a variable has more structure than a sign."""
    if expression.is_constant():
        return Linear({}, _dense(expression.value).ravel())
    if isinstance(expression, cp.Variable) and not is_plain(expression):
        return None
    if not isinstance(expression, internals.AffAtom):
        identity = sparse.eye_array(expression.size, format="csr")
        return Linear({id(expression): (expression, identity)}, np.zeros(expression.size))
    if isinstance(expression, cp.real | cp.imag | cp.conj):
        return _complex_part(expression)

    is_additive = isinstance(expression, (internals.AddExpression, *internals.REARRANGEMENTS))
    terms: dict[int, tuple[Any, sparse.csr_array]] = {}
    offset = np.zeros(expression.size)
    for position, argument in enumerate(expression.args):
        if argument.is_constant() and not is_additive:  # a factor, which the Jacobian holds
            continue
        inner = linearise(argument)
        jacobian = _jacobian(expression, position)
        if inner is None or jacobian is None:
            return None
        offset = offset + jacobian @ inner.offset
        for key, (leaf, matrix) in inner.terms.items():
            product = jacobian @ matrix
            terms[key] = leaf, terms[key][1] + product if key in terms else product
    return Linear(terms, offset)


def is_plain(variable: Any) -> bool:
    """Whether it is real, with no attribute but `nonneg`."""
    return all(
        value is None or value is False or name == "nonneg"
        for name, value in variable.attributes.items()
    )


def _complex_part(atom: Any) -> Linear | None:
    """The leaves are real, so the atom acts on the matrices."""
    inner = linearise(atom.args[0])
    if inner is None:
        return None
    part: Any = {cp.real: np.real, cp.imag: np.imag, cp.conj: np.conj}[type(atom)]
    terms = {}
    for key, (leaf, matrix) in inner.terms.items():
        entries = part(matrix.data), matrix.indices, matrix.indptr
        terms[key] = leaf, sparse.csr_array(entries, matrix.shape, copy=True)
    return Linear(terms, part(inner.offset))


def _jacobian(atom: Any, position: int) -> sparse.csr_array | None:
    """The matrix by which an affine atom acts on its argument at this position."""
    shape = atom.args[position].shape
    if isinstance(atom, internals.AddExpression):
        return _broadcast(shape, atom.shape)
    if isinstance(atom, internals.NegExpression):
        return _broadcast(shape, atom.shape, -1.0)
    if isinstance(atom, cp.multiply):
        return _broadcast(shape, atom.shape, _dense(atom.args[1 - position].value))
    if isinstance(atom, internals.DivExpression):
        return _broadcast(shape, atom.shape, 1 / _dense(atom.args[1].value))
    if isinstance(atom, internals.MulExpression) and atom.args[1 - position].ndim in (1, 2):
        return _product(shape, atom.args[1 - position].value, on_the_left=position == 1)
    if isinstance(atom, internals.SumAtom):
        kept = np.empty(shape, bool).any(atom.axis, keepdims=True).shape
        return _broadcast(kept, shape).T.tocsr()
    if isinstance(atom, internals.REARRANGEMENTS):
        return _rearrangement(atom, position)
    return _by_probing(atom, position)


def _broadcast(shape: tuple[int, ...], wider: tuple[int, ...], factor: Any = 1.0) -> Any:
    """Broadcasting to a `wider` shape, and then multiplying entry by entry."""
    size = math.prod(shape)
    wider = np.broadcast_shapes(shape, wider, np.shape(factor))
    columns = np.broadcast_to(np.arange(size).reshape(shape), wider).flatten()
    entries = np.broadcast_to(factor, wider).flatten(), columns, np.arange(len(columns) + 1)
    matrix = sparse.csr_array(entries, (len(columns), size))
    matrix.eliminate_zeros()
    return matrix


def _product(shape: tuple[int, ...], constant: Any, on_the_left: bool) -> sparse.csr_array:
    """`constant @ x` or `x @ constant`, for an x of this shape."""
    factor = constant if on_the_left else constant.T
    factor = sparse.csr_array(factor.reshape(-1, factor.shape[-1]))
    if on_the_left and len(shape) > 1:
        factor = sparse.kron(factor, sparse.eye_array(shape[-1]), "csr")
    repeats = math.prod(shape) // factor.shape[1]
    return sparse.kron(sparse.eye_array(repeats), factor, "csr")


def _rearrangement(atom: Any, position: int) -> sparse.csr_array:
    """Number the argument's entries from one, and see where the atom puts them."""
    argument = atom.args[position]
    values = [np.zeros(each.shape) for each in atom.args]
    values[position] = np.arange(1.0, argument.size + 1).reshape(argument.shape)
    numbers = _dense(atom.numeric(values)).ravel().astype(int)
    is_used = numbers > 0
    row_starts = np.append(0, is_used.cumsum())
    entries = np.ones(row_starts[-1]), numbers[is_used] - 1, row_starts
    return sparse.csr_array(entries, (atom.size, argument.size))


def _by_probing(atom: Any, position: int) -> sparse.csr_array | None:
    """For any other linear atom, such as a convolution: its response to each entry in turn."""
    argument = atom.args[position]
    if argument.size > _MAX_PROBES or sum(not each.is_constant() for each in atom.args) > 1:
        return None
    values = [each.value for each in atom.args]
    impulse = values[position] = np.zeros(argument.shape)
    columns = []
    for entry in range(argument.size):
        impulse.flat[entry] = 1
        columns.append(sparse.csr_array(_dense(atom.numeric(values)).reshape(1, -1)))
        impulse.flat[entry] = 0
    return sparse.vstack(columns).T.tocsr()


def _dense(value: Any) -> NDArray:
    return np.asarray(value.toarray() if sparse.issparse(value) else value) * 1.0
