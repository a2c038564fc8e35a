"""Weighted ℓ1 norms of stencils: a way to declare a penalty that needs no CVXPY."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from cvxpsd.model.parameters import current, is_cvxpy, is_parameter
from cvxpsd.support import checks

AXES = {"frequency": -1, "source": -2, "gate": -3}  # of σ


@dataclass(frozen=True)
class Stencil:
    """A weighted sum of neighbouring values, Σ_i taps[i] x[k + i], taken at every k.

    Attributes:
        taps: the factors. (-1, 1) is the first difference.
        axis: "frequency", where k wraps around; or "source" or "gate", where it does not, so that
            N of them give N − len(taps) + 1 rows.
        variable: what x is. 0 is σ, and 1, 2 … are auxiliary variables of σ's shape.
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
        """How much shorter the result is than x, along the axis."""
        return 0 if self.axis == "frequency" else len(self.taps) - 1

    def shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """That of the result, for an x of this shape."""
        sizes = list(shape)
        sizes[AXES[self.axis]] -= self.lost_rows
        return tuple(sizes)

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
        axis = AXES[self.axis]
        return along(axis, self.matrix(x.shape[axis]), x)


def along(axis: int, matrix: sparse.csr_array, x: Any) -> Any:
    """The matrix applied along one axis (< 0) of a NumPy array or a CVXPY expression."""
    shape = list(x.shape)
    shape[axis] = matrix.shape[0]
    if axis == -1:
        product = x.reshape((-1, x.shape[-1]), order="C") @ matrix.T
    else:
        each = sparse.kron(sparse.eye_array(math.prod(x.shape[:axis])), matrix, "csr")
        product = each @ x.reshape((each.shape[1], -1), order="C")
    return product.reshape(tuple(shape), order="C")


def checked_weights(name: str, weights: Any) -> Any:
    """Numbers >= 0; or a Parameter, which is checked when its value is taken."""
    if is_parameter(name, weights):
        return weights
    values = checks.array(name, weights, float)
    if values.min() < 0:
        raise ValueError(f"{name} must be >= 0, got {values.min():g}")
    return values


@dataclass(frozen=True, eq=False)
class Norm:
    """One weighted ℓ1 norm in a `Penalty`: Σ |weights ⊙ (the sum of the stencils)|.

    Attributes:
        stencils: those that are summed. They must give the same number of rows, so pad the taps
            of a shorter one along "source" or "gate" with zeros.
        weights: a factor ≥ 0 on each term. It may be a CVXPY Parameter.
    """

    stencils: tuple[Stencil, ...]
    weights: Any = 1.0

    def __post_init__(self) -> None:
        given = self.stencils if isinstance(self.stencils, tuple | list) else ()
        if not given or not all(isinstance(each, Stencil) for each in given):
            raise TypeError(
                "a Norm needs a tuple of stencils, as in Norm((Stencil((-1, 1)),));"
                f" got {self.stencils!r}"
            )
        if len({each.shape((0, 0, 0)) for each in given}) > 1:
            raise ValueError(
                "a Norm's stencils must give the same number of rows, and along the source axis n"
                f" taps give n − 1 fewer; got {', '.join(map(str, given))}"
            )
        checked_weights("a Norm's weights", self.weights)

    def __call__(self, variables: Sequence[Any]) -> Any:
        return sum(stencil(variables) for stencil in self.stencils)

    def shape(self, sources: int, pulses: int) -> tuple[int, ...]:
        """That of its terms, for one gate."""
        return self.shape_for((sources, pulses))

    def shape_for(self, sigma_shape: tuple[int, ...]) -> tuple[int, ...]:
        """The same for a σ of this shape, which may have an axis of gates."""
        return self.stencils[0].shape(sigma_shape)

    def frozen(self) -> "Norm":
        """With a copy of its weights as they are now."""
        return Norm(self.stencils, checked_weights("weights", current("weights", self.weights)))


def separate_axes(norms: Sequence[Norm], ndim: int) -> int:
    """Along how many of σ's first axes no stencil runs, so that each place has its own value."""
    crossed = [AXES[s.axis] for norm in norms for s in norm.stencils if s.lost_rows]
    return ndim + min(crossed, default=-1)


def total(values: Any, kept: int = 0) -> Any:
    """Sum an array or a CVXPY expression over all but its first `kept` axes."""
    if values.ndim <= kept:
        return values
    if not kept:
        return values.sum()
    shape = values.shape[:kept]
    return values.reshape((math.prod(shape), -1), order="C").sum(axis=1).reshape(shape, order="C")


def variable_count(norms: Sequence[Norm]) -> int:
    """σ and the auxiliary variables."""
    return 1 + max((s.variable for norm in norms for s in norm.stencils), default=0)


def renumber(norms: Sequence[Norm], taken: int, weight: Any = 1.0) -> list[Norm]:
    """The norms times `weight`, with their auxiliary variables placed after `taken` variables."""

    def moved(stencil: Stencil) -> Stencil:
        is_sigma = stencil.variable == 0
        return stencil if is_sigma else replace(stencil, variable=stencil.variable + taken - 1)

    def weighted(weights: Any) -> Any:
        return weight * (weights if is_cvxpy(weights) else np.asarray(weights))

    return [Norm(tuple(map(moved, norm.stencils)), weighted(norm.weights)) for norm in norms]
