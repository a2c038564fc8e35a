"""A CVXPY problem as plain matrices, for solving at a scale of our own choosing."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cvxpsd.model.solution import refuse
from cvxpsd.support.cvxpy_internals import undo_reductions


class Unpacked(NamedTuple):
    """A solution as CVXPY's objects have it.

    Attributes:
        values: of the variables, by id.
        multipliers: of the constraints, by id.
        constant: the part of the cost that the matrices leave out.
    """

    values: dict[int, NDArray]
    multipliers: dict[int, NDArray]
    constant: float


class ConeProgram:
    """Minimise cᵀx + ½ xᵀPx subject to b − Ax in a cone.

    `columns[i]` says where in x the entries of `watched[i]` lie.
    """

    def __init__(
        self, cost: Any, constraints: list[Any], watched: Sequence[Any], solver: str
    ) -> None:
        # CVXPY has no public map from variables to columns. A cost that numbers the entries, and
        # that a parameter switches on and off, reveals it.
        switch = cp.Parameter(value=1.0)
        starts = np.cumsum([1] + [variable.size for variable in watched])
        numbered = sum(
            np.arange(first, first + variable.size) @ cp.vec(variable, order="C")
            for first, variable in zip(starts, watched, strict=False)
        )
        self.problem = cp.Problem(cp.Minimize(cost + switch * numbered), constraints)
        self.solver = solver
        marked = self.data()["c"].copy()
        switch.value = 0.0
        numbers = np.rint(marked - self.data()["c"])
        order = np.argsort(numbers)[len(numbers) - starts[-1] + 1 :]
        self.columns: list[NDArray] = [
            part.reshape(variable.shape)
            for part, variable in zip(np.split(order, starts[1:-1] - 1), watched, strict=True)
        ]

    def data(self) -> dict[str, Any]:
        """The matrices at the parameters' present values. Only the first call compiles."""
        data, self.chain, self.inverse = self.problem.get_problem_data(
            self.solver, canon_backend="SCIPY", solver_opts={}
        )
        data = dict(data)
        dims = data["dims"]
        # An infinite limit is no limit, so its row is emptied, and has no multiplier.
        linear = np.zeros(len(data["b"]), bool)
        linear[dims.zero : dims.zero + dims.nonneg] = True
        unlimited = linear & np.isposinf(data["b"])
        self.unlimited = unlimited
        if unlimited.any():
            data["A"] = sparse.csc_array(sparse.diags_array(1.0 - unlimited) @ data["A"])
            typical = abs(data["b"][~unlimited]).max(initial=0) or 1
            data["b"] = np.where(unlimited, typical, data["b"])
        if (linear & np.isneginf(data["b"])).any():
            refuse("infeasible")
        if not all(np.isfinite(each).all() for each in (data["A"].data, data["b"], data["c"])):
            raise ValueError("a term holds a NaN, or an infinite number that is not a limit")
        return data

    def unpack(self, x: NDArray, z: NDArray) -> Unpacked:
        """Undo the compilation for a solution x, with the multipliers z of the rows."""
        z = np.where(self.unlimited, 0, z)
        solution = undo_reductions(self.chain, self.inverse, self.solver, x, z)
        return Unpacked(solution.primal_vars, solution.dual_vars, float(solution.opt_val))
