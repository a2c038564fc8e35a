"""The terms that are no prox function, as CVXPY's cone program."""

from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cvxpsd.backends.admm import projections
from cvxpsd.backends.admm.compiler.columns import Columns
from cvxpsd.backends.admm.compiler.linear import is_plain
from cvxpsd.backends.admm.compiler.operator import Operator
from cvxpsd.backends.admm.compiler.prox_function import ProxFunction, Slopes
from cvxpsd.backends.cone_program import ConeProgram, Unpacked
from cvxpsd.backends.cone_scaling import balanced
from cvxpsd.model.objective import Model


class Cones:
    """Minimise cᵀx + ½ xᵀPx, with the rows of `function` in the cones of `layout`.

    Args:
        cost, constraints: in CVXPY.
        bounds: those of the constraints whose multipliers are wanted, by their term.
        columns: of x, which gains the program's own variables.
        model: that they are part of.

    Attributes:
        indices: where in x each of the program's variables is.
        sizes: how large each is expected to be, over the model's amplitude.
    """

    def __init__(
        self,
        cost: Any,
        constraints: list[Any],
        bounds: dict[Any, Any],
        columns: Columns,
        model: Model,
    ) -> None:
        amplitude = model.amplitude()
        parts = cost + 0 * cp.sum(model.variables["sigma"]), *constraints
        used = {variable.id for part in parts for variable in part.variables()}
        for variable in filter(is_plain, model.own_variables):
            if variable.id in used and not variable.is_nonneg():
                columns.indices(variable)
        shared = [variable for key, (variable, _) in columns.variables.items() if key in used]
        self.program = ConeProgram(cost, constraints, shared, "SCS")
        self.bounds = bounds
        self.basis: sparse.csr_array | None = None
        data = self.program.data()
        of_sigma = self.program.columns[0].ravel()
        pairs = zip(shared, self.program.columns, strict=True)
        known = [each.ravel() for variable, each in pairs if model.variables.holds(variable)]
        scaled = balanced(data, np.concatenate(known), amplitude)

        self.indices = np.full(len(data["c"]), -1)
        for variable, in_program in zip(shared, self.program.columns, strict=True):
            self.indices[in_program] = columns.indices(variable)
        own = np.flatnonzero(self.indices < 0)
        self.indices[own] = columns.allocate(len(own)) + np.arange(len(own))
        count = len(self.indices)
        select = sparse.csr_array(
            (np.ones(count), (np.arange(count), self.indices)), (count, columns.size)
        )
        self.c = select.T @ data["c"]
        self.sizes = scaled.sizes / amplitude
        self.p = select.T @ sparse.csr_array(data.get("P", (count, count))) @ select

        # φ already keeps σ from being negative, so the rows that say no more are dropped.
        layout = scaled.layout
        row = np.arange(len(scaled.b))
        is_inequality = (layout.zero <= row) & (row < layout.edges[0])
        rises_with_sigma = (scaled.a[:, of_sigma] < 0).sum(axis=1) == np.diff(scaled.a.indptr)
        self.kept = ~(is_inequality & rises_with_sigma & (scaled.b >= 0))
        dropped = int((~self.kept).sum())
        self.layout = layout._replace(
            edges=layout.edges - dropped, rotated=layout.rotated - dropped
        )
        operator = Operator.of_matrix(sparse.csr_array(-scaled.a[self.kept] @ select))
        offset = scaled.b[self.kept, None]
        groups = self.layout.groups()[:, None]
        self.function = ProxFunction.of(operator, Slopes(0.0, 0.0), offset, groups)

    def change_basis(self, basis: sparse.csr_array) -> None:
        """From now on, the variables' values are this times x."""
        self.basis = basis
        self.c = basis.T @ self.c
        self.p = basis.T @ self.p @ basis

    def project(self, rows: NDArray, roots: NDArray) -> None:
        """Move the rows to the nearest point of the cones, as `projections.project` does."""
        projections.project(rows, self.layout, roots)

    def unpack(self, x: NDArray, dual: NDArray) -> Unpacked:
        """Map the ADMM's x, and its multipliers `dual` of these rows, back to CVXPY's objects."""
        duals = np.zeros(len(self.kept))
        duals[self.kept] = -dual
        values = x.ravel() if self.basis is None else self.basis @ x.ravel()
        return self.program.unpack(values[self.indices], duals)
