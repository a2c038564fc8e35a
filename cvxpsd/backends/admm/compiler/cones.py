"""Whatever is not a piece, as CVXPY's cone program."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cvxpsd.backends.admm import projections
from cvxpsd.backends.admm.compiler.columns import Columns
from cvxpsd.backends.admm.compiler.operator import Operator
from cvxpsd.backends.admm.compiler.prox_function import ProxFunction, Slopes
from cvxpsd.backends.cone_program import ConeProgram, Unpacked
from cvxpsd.backends.cone_scaling import balanced


class Cones:
    """Minimise cᵀx + ½ xᵀPx, with the rows of `piece` in the cones of `layout`.

    Args:
        cost, constraints: in CVXPY.
        bounds: those of the constraints whose multipliers are wanted, by their term's place.
        columns: of x, which gains the program's own variables.
        amplitude: about the size of σ.

    Attributes:
        places: where in x each of the program's variables is.
        sizes: how large each is expected to be, over `amplitude`.
    """

    def __init__(
        self,
        cost: Any,
        constraints: list[Any],
        bounds: dict[int, Any],
        columns: Columns,
        amplitude: float,
    ) -> None:
        used = {v.id for each in (cost + 0 * columns.sigma, *constraints) for v in each.variables()}
        shared = [variable for key, (variable, _) in columns.variables.items() if key in used]
        self.program, self.bounds = ConeProgram(cost, constraints, shared, "SCS"), bounds
        data, of_sigma = self.program.data(), self.program.columns[0].ravel()
        whole = balanced(data, of_sigma, amplitude)

        self.places = np.full(len(data["c"]), -1)
        for variable, there in zip(shared, self.program.columns, strict=True):
            self.places[there] = columns.places(variable)
        own = np.flatnonzero(self.places < 0)
        self.places[own] = columns.allocate(len(own)) + np.arange(len(own))
        count = len(self.places)
        select = sparse.csr_array(
            (np.ones(count), (np.arange(count), self.places)), (count, columns.size)
        )
        self.c, self.sizes = select.T @ data["c"], whole.sizes / amplitude
        self.p = select.T @ sparse.csr_array(data.get("P", (count, count))) @ select

        # φ already keeps σ from being negative.
        layout, row = whole.layout, np.arange(len(whole.b))
        falling = (whole.a[:, of_sigma] < 0).sum(axis=1) == np.diff(whole.a.indptr)
        self.kept = ~(falling & (whole.b >= 0) & (layout.zero <= row) & (row < layout.edges[0]))
        dropped = int((~self.kept).sum())
        self.layout = layout._replace(
            edges=layout.edges - dropped, rotated=layout.rotated - dropped
        )
        operator = Operator.of_matrix(sparse.csr_array(-whole.a[self.kept] @ select))
        offset, groups = whole.b[self.kept, None], self.layout.groups()[:, None]
        self.piece = ProxFunction.of(operator, Slopes(0.0, 0.0), offset, groups)

    def project(self, rows: NDArray, roots: NDArray) -> None:
        """Move the rows to the nearest point of the cones, as `projections.project` does."""
        projections.project(rows, self.layout, roots)

    def unpack(self, x: NDArray, z: NDArray) -> Unpacked:
        """Map the ADMM's x, and its multipliers z of these rows, back to CVXPY's objects."""
        duals = np.zeros(len(self.kept))
        duals[self.kept] = -z
        return self.program.unpack(x.ravel()[self.places], duals)
