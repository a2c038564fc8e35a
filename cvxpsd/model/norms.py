"""The form that the ADMM runs fastest: weighted ℓ1 norms of stencils."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse


@dataclass(frozen=True)
class Stencil:
    """A weighted sum of neighbouring values, Σ_i taps[i] x[k + i], taken at every k.

    Attributes:
        taps: the factors. (-1, 1) is the first difference.
        axis: "frequency", where k wraps around; or "source", where it does not.
        variable: what x is. 0 is σ, and 1, 2 … are auxiliary (N, L) variables of the penalty.
    """

    taps: tuple[float, ...]
    axis: str = "frequency"
    variable: int = 0

    def matrix(self, size: int) -> sparse.csr_array:
        """The operator on `size` values along its axis."""
        rows = size if self.axis == "frequency" else size - len(self.taps) + 1
        row, tap = np.indices((rows, len(self.taps))).reshape(2, -1)
        values = np.array(self.taps, float)[tap]
        return sparse.csr_array((values, (row, (row + tap) % size)), (rows, size))

    def __call__(self, variables: Sequence[Any]) -> Any:
        """Apply to NumPy arrays or CVXPY expressions."""
        x = variables[self.variable]
        if self.axis == "frequency" and isinstance(x, np.ndarray):
            return sum(tap * np.roll(x, -i, axis=1) for i, tap in enumerate(self.taps))
        if self.axis == "frequency":
            return x @ self.matrix(x.shape[1]).T
        return self.matrix(x.shape[0]) @ x


@dataclass(frozen=True, eq=False)
class Norm:
    """One weighted ℓ1 norm in a `Penalty`: Σ |weights ⊙ (the sum of the stencils)|.

    Attributes:
        stencils: those that are summed. A stencil along "source" must stand alone, and act on σ.
        weights: a factor ≥ 0 on each term.
    """

    stencils: tuple[Stencil, ...]
    weights: NDArray | float = 1.0

    def __call__(self, variables: Sequence[Any]) -> Any:
        return sum(stencil(variables) for stencil in self.stencils)

    def shape(self, sources: int, pulses: int) -> tuple[int, int]:
        first = self.stencils[0]
        return sources - (len(first.taps) - 1) * (first.axis == "source"), pulses


def variable_count(norms: Sequence[Norm]) -> int:
    """σ and the auxiliary variables."""
    return 1 + max((s.variable for norm in norms for s in norm.stencils), default=0)


def renumber(norms: Sequence[Norm], taken: int, weight: float = 1.0) -> list[Norm]:
    """The norms times `weight`, with their auxiliary variables placed after `taken` variables."""
    return [
        Norm(
            tuple(replace(s, variable=s.variable and s.variable + taken - 1) for s in n.stencils),
            weight * n.weights,
        )
        for n in norms
    ]
