"""A CVXPY problem as plain matrices, for solving at a scale of our own choosing."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray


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
        found = np.argsort(numbers)[len(numbers) - starts[-1] + 1 :]
        self.columns: list[NDArray] = [
            part.reshape(variable.shape)
            for part, variable in zip(np.split(found, starts[1:-1] - 1), watched, strict=True)
        ]

    def data(self) -> dict[str, Any]:
        """The matrices at the parameters' present values. Only the first call compiles."""
        data, self.chain, _ = self.problem.get_problem_data(self.solver, canon_backend="SCIPY")
        return dict(data)


def refuse(status: str) -> None:
    """Raise if a solver's status says that there is no solution."""
    status, start = status.lower(), "smoothness leaves the problem with no solution: it is"
    if "unbounded" in status or "dualinfeasible" in status:
        raise ValueError(f"{start} unbounded, since a cost falls faster than φ rises")
    if "infeasible" in status:
        raise ValueError(f"{start} infeasible, since no σ >= 0 meets every bound and constraint")
