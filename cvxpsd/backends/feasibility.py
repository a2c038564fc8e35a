"""Ask SCS whether a model's terms leave any solution."""

import cvxpy as cp
import numpy as np
import scs
from scipy import sparse

from cvxpsd.backends.cone_program import ConeProgram
from cvxpsd.backends.cone_scaling import balanced
from cvxpsd.model.objective import Model
from cvxpsd.model.solution import refuse

_DIAGNOSIS = 2500  # iterations, in which SCS finds a certificate if there is a clear one


def refuse_if_unsolvable(model: Model) -> None:
    """Raise if no σ meets the terms, or if their cost falls without end.

    The data play no part: with u = 0 any σ ≥ 0 is allowed, and φ costs λJ/2 for each unit of it.
    """
    sigma = cp.Variable(model.data.shape[1:], nonneg=True)
    slope = model.lams * model.data.shape[0] / 2 * np.ones(sigma.shape)
    cost, constraints = model.in_cvxpy(sigma)
    program = ConeProgram(cost + cp.sum(cp.multiply(slope, sigma)), constraints, [sigma], "SCS")
    data = program.data()
    whole = balanced(data, program.columns[0].ravel(), model.amplitude())
    (a, b, _), dims = whole.standard(), data["dims"]
    scale, worth = sparse.diags_array(whole.sizes), slope.mean() * model.amplitude()
    p = scale @ sparse.csc_array(data.get("P", scale.shape)) @ scale / worth
    found = scs.solve(
        {
            "A": sparse.csc_matrix(a),
            "b": b,
            "c": data["c"] * whole.sizes / worth,
            "P": sparse.csc_matrix(sparse.triu(p)),
        },
        {
            "z": dims.zero,
            "l": dims.nonneg,
            "q": dims.soc,
            "s": dims.psd,
            "ep": dims.exp,
            "p": dims.p3d,
        },
        max_iters=_DIAGNOSIS,
        eps_abs=1e-6,
        eps_rel=1e-6,
        verbose=False,
    )
    refuse(found["info"]["status"] if found["info"]["iter"] < _DIAGNOSIS else "")
