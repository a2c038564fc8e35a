"""Weighted ℓ1 norms of stencils: a way to declare a penalty that needs no CVXPY."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cvxpsd.support import checks

AXES = "frequency", "source"


@dataclass(frozen=True)
class Stencil:
    """A weighted sum of neighbouring values, Σ_i taps[i] x[k + i], taken at every k.

    Attributes:
        taps: the factors. (-1, 1) is the first difference.
        axis: "frequency", where k wraps around; or "source", where it does not, so that N sources
            give N − len(taps) + 1 rows.
        variable: what x is. 0 is σ, and 1, 2 … are auxiliary (N, L) variables of the penalty.
    """

    taps: tuple[float, ...]
    axis: str = "frequency"
    variable: int = 0

    def __post_init__(self) -> None:
        taps = checks.array("a Stencil's taps", self.taps, float)
        if taps.ndim != 1:
            raise ValueError(f"a Stencil's taps must be a row of numbers, got shape {taps.shape}")
        object.__setattr__(self, "axis", checks.choice("a Stencil's axis", self.axis, AXES))
        checks.count("a Stencil's variable", self.variable, least=0)

    @property
    def lost_rows(self) -> int:
        """How many fewer rows the result has than x."""
        return len(self.taps) - 1 if self.axis == "source" else 0

    def matrix(self, size: int) -> sparse.csr_array:
        """The operator on `size` values along its axis."""
        rows = size - self.lost_rows
        taps = len(self.taps)
        columns = (np.arange(rows)[:, None] + np.arange(taps)).ravel() % size
        values = np.tile(np.array(self.taps, float), rows)
        matrix = sparse.csr_array((values, columns, taps * np.arange(rows + 1)), (rows, size))
        matrix.sum_duplicates()
        return matrix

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
        stencils: those that are summed. They must give the same number of rows, so pad the taps
            of a shorter one along "source" with zeros.
        weights: a factor ≥ 0 on each term.
    """

    stencils: tuple[Stencil, ...]
    weights: NDArray | float = 1.0

    def __post_init__(self) -> None:
        given = self.stencils if isinstance(self.stencils, tuple | list) else ()
        if not given or not all(isinstance(each, Stencil) for each in given):
            raise TypeError(
                "a Norm needs a tuple of stencils, as in Norm((Stencil((-1, 1)),));"
                f" got {self.stencils!r}"
            )
        if len({each.lost_rows for each in given}) > 1:
            raise ValueError(
                "a Norm's stencils must give the same number of rows, and along the source axis n"
                f" taps give n − 1 fewer; got {', '.join(map(str, given))}"
            )
        least = checks.array("a Norm's weights", self.weights, float).min()
        if least < 0:
            raise ValueError(f"a Norm's weights must be >= 0, got {least:g}")

    def __call__(self, variables: Sequence[Any]) -> Any:
        return sum(stencil(variables) for stencil in self.stencils)

    def shape(self, sources: int, pulses: int) -> tuple[int, int]:
        return sources - self.stencils[0].lost_rows, pulses


def is_by_source(norms: Sequence[Norm]) -> bool:
    """Whether each source has a value of its own, to which no other source adds."""
    return not any(norm.stencils[0].lost_rows for norm in norms)


def variable_count(norms: Sequence[Norm]) -> int:
    """σ and the auxiliary variables."""
    return 1 + max((s.variable for norm in norms for s in norm.stencils), default=0)


def renumber(norms: Sequence[Norm], taken: int, weight: float = 1.0) -> list[Norm]:
    """The norms times `weight`, with their auxiliary variables placed after `taken` variables."""

    def moved(stencil: Stencil) -> Stencil:
        is_sigma = stencil.variable == 0
        return stencil if is_sigma else replace(stencil, variable=stencil.variable + taken - 1)

    return [
        Norm(tuple(map(moved, norm.stencils)), weight * np.asarray(norm.weights)) for norm in norms
    ]
