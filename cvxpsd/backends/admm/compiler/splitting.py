"""Compile a whole model, and choose how its terms reach u and the residual."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cvxpsd.backends.admm.compiler.assembly import Compiler
from cvxpsd.backends.admm.compiler.columns import Columns
from cvxpsd.backends.admm.compiler.form import Split, StandardForm
from cvxpsd.backends.admm.compiler.operator import Operator
from cvxpsd.backends.admm.compiler.prox_function import ProxFunction, Slopes
from cvxpsd.model.objective import Model
from cvxpsd.model.smoothness import Constraint
from cvxpsd.model.terms import Term


def compile_model(model: Model) -> StandardForm:
    """Terms of u's or the residual's own entries get a form of their own. Others need a copy."""
    items = list(model.items)
    splits = {}
    for name in filter(model.takes, ("u", "residual")):
        taking = [item for item in model.items if name in item.of]
        split = _entrywise(model, name, taking)
        if split is not None:
            splits[name] = split
            items = [item for item in items if item not in taking]

    compiler = Compiler(model, "sigma")
    for name in filter(model.takes, ("u", "residual")):
        if name not in splits:
            splits[name] = Split(_order(model, name, compiler.columns))
    for item in items:
        compiler.add(item)
    form = compiler.finish(try_stencils="residual" not in splits or bool(splits["residual"].form))

    data = model.data
    needs_imputing = data.is_scattered and data.synthesis.slots is None and form.ceiling.all()
    if needs_imputing and "residual" not in splits:
        splits["residual"] = _squares_of_known_samples(model)
    return replace(form, splits=splits)


def _entrywise(model: Model, name: str, items: Sequence[Term | Constraint]) -> Split | None:
    """None, unless each row of the items' prox functions reads one entry of this variable."""
    if any(item.of != (name,) for item in items):
        return None
    compiler = Compiler(model, name)
    order = _order(model, name, compiler.columns)
    for item in items:
        compiler.add(item)
    if compiler.needs_cones or compiler.columns.size > len(order) or not compiler.functions:
        return None
    if any(np.bincount(each.operator.row).max(initial=0) > 1 for each in compiler.functions):
        return None
    return Split(order, compiler.finish(try_stencils=False))


def _order(model: Model, name: str, columns: Columns) -> NDArray:
    """Where each real number of u or the residual is in x, in the order of the u-update."""
    parts = [columns.indices(variable) for variable in model.variables.parts(name)]
    as_in_backends = [model.data.from_user(name, indices) for indices in parts]
    return np.stack(as_in_backends, axis=1 if name == "u" else -1).ravel()


def _squares_of_known_samples(model: Model) -> Split:
    """Least squares as a loss, so that the u-update can fill the holes with its own last fit."""
    data = model.data
    known = np.broadcast_to(data.known[..., None], (*data.y.shape, 2)).ravel()
    compiler = Compiler(model, "residual")
    compiler.columns.allocate(len(known))
    rows = sparse.eye_array(len(known), format="csr")[known]
    compiler.functions.append(ProxFunction.of(Operator.of_matrix(rows), Slopes(-np.inf, np.inf, 1)))
    return Split(np.arange(len(known)), compiler.finish(try_stencils=False))
