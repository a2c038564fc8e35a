"""The smoothness terms alone, as matrices."""

import cvxpy as cp
import numpy as np
import scs
from numpy.typing import NDArray
from scipy import sparse

from cvxpsd.backends.cone_program import ConeProgram, refuse
from cvxpsd.backends.cone_scaling import balanced
from cvxpsd.model.objective import Model

_DIAGNOSIS = 2500  # iterations, in which SCS finds a certificate if there is a clear one


class Program:
    """Minimise cᵀx + ½ xᵀPx with b − Ax in the cones, where x[sigma] is σ.

    Attributes:
        forbidden: (N, L), the bins that a constraint plainly holds at zero.
    """

    def __init__(self, model: Model) -> None:
        variable = cp.Variable(model.data.shape[1:], nonneg=True)
        program = ConeProgram(*model.in_cvxpy(variable), [variable], "SCS")
        data, self.sigma, self.size = program.data(), program.columns[0].ravel(), model.amplitude()
        self.whole = whole = balanced(data, self.sigma, self.size)
        self.c, layout = data["c"], whole.layout
        self.p = sparse.csc_array(data["P"] if "P" in data else (len(self.c),) * 2)

        row, own = np.arange(len(whole.b)), whole.a[:, self.sigma]
        terms = np.diff(whole.a.indptr)
        plain = (whole.b == 0) & (row < layout.edges[0]) & (terms > 0)
        rising, falling = (plain & (side.sum(axis=1) == terms) for side in (own > 0, own < 0))
        fixed = rising | (falling & (row < layout.zero))
        self.forbidden: NDArray = (abs(own[fixed]).sum(axis=0) > 0).reshape(variable.shape)
        keep = ~(rising | falling)  # φ sees to those, and to σ ≥ 0
        self.a, self.b, dropped = whole.a[keep], whole.b[keep], int((~keep).sum())
        self.layout = layout._replace(
            zero=int(keep[: layout.zero].sum()),
            edges=layout.edges - dropped,
            rotated=layout.rotated - dropped,
        )

    def refuse_if_unsolvable(self, slope: NDArray) -> None:
        """With u = 0 any σ ≥ 0 is allowed, and φ costs `slope` (N, L) for each unit of it."""
        layout, sizes, c = self.whole.layout, self.whole.sizes, self.c.copy()
        c[self.sigma] += slope.ravel()
        a, b = self.whole.standard()
        heights, scale = np.diff(layout.edges), sparse.diags_array(sizes)
        cones = {
            "z": layout.zero,
            "l": int(layout.edges[0] - layout.zero),
            "ep": layout.exponential,
        }
        triangles = heights[layout.second_order :][: layout.semidefinite]
        kinds = {
            "q": heights[: layout.second_order],
            "s": np.sqrt(2 * triangles).astype(int),
            "p": layout.powers,
        }
        unit = slope.mean() * self.size
        p = sparse.csc_matrix(sparse.triu(scale @ self.p @ scale / unit))
        found = scs.solve(
            {"A": sparse.csc_matrix(a), "b": b, "c": c * sizes / unit, "P": p},
            cones | {key: value.tolist() for key, value in kinds.items()},
            max_iters=_DIAGNOSIS,
            eps_abs=1e-6,
            eps_rel=1e-6,
            verbose=False,
        )
        refuse(found["info"]["status"] if found["info"]["iter"] < _DIAGNOSIS else "")
