"""The ADMM's iterates: as one block holds them, and as a later solve can start from them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from cvxpsd.backends.admm.compiler.form import Split
from cvxpsd.support.memory import aligned


class PrimalDual(NamedTuple):
    """A block's copy z, and its dual variable over λ. They are unscaled, so ρ may change."""

    primal: NDArray
    dual: NDArray

    def minus(self, other: "PrimalDual") -> "PrimalDual":
        return PrimalDual(self.primal - other.primal, self.dual - other.dual)


class Block:
    """One constraint x = z of the splitting, with its scaled dual variable w.

    z and w are stored as the two combinations that the updates need, for the relaxation γ:

        target = z − w              which the least-squares update pulls x towards
        carry  = w + (1 − γ) z      so that the prox is taken at v = carry + γ x

    In the model's own units, the copy is `scale` · z and the dual variable is λ · `rho` · w.
    """

    def __init__(
        self,
        start: PrimalDual,
        scale: NDArray | float,
        rho: NDArray | float,
        gamma: float,
        dtype: DTypeLike,
    ) -> None:
        self.gamma = gamma
        self.scale = scale
        self.rho = rho
        z = aligned(start.primal * (1 / scale), dtype)
        w = aligned(start.dual * (1 / rho), dtype)
        self.x = z
        self.target = aligned(z - w, dtype)
        w += (1 - gamma) * z
        self.carry = w

    def cast(self, dtype: DTypeLike) -> None:
        if self.x.dtype != dtype:
            self.x = aligned(self.x, dtype)
            self.target = aligned(self.target, dtype)
            self.carry = aligned(self.carry, dtype)

    def z(self, rows: int | slice = slice(None)) -> NDArray:
        z = self.target[rows] + self.carry[rows]
        z *= 1 / (2 - self.gamma)
        return z

    def set_rho(self, rho: NDArray, rows: int | slice = slice(None)) -> None:
        """Change ρ on these rows, and rescale w so that the dual variable stays the same."""
        if np.shape(self.rho) != self.x.shape:
            self.rho = np.broadcast_to(self.rho, self.x.shape).astype(self.x.dtype, "C")
        old_rho = np.asarray(self.rho)[rows]
        w = self.z(rows) - self.target[rows]
        change = w * (old_rho / rho - 1)
        self.target[rows] -= change
        self.carry[rows] += change
        old_rho[:] = rho

    def unscaled(self) -> PrimalDual:
        """In the block's own precision."""
        z = self.z()
        w = z - self.target
        z *= np.asarray(self.scale, z.dtype)
        w *= np.asarray(self.rho, z.dtype)
        return PrimalDual(z, w)


class SplitState(NamedTuple):
    """That of a block on u or on the residual, as splits.py describes it."""

    rows: PrimalDual
    values: NDArray
    rho: NDArray
    multipliers: NDArray

    def pull(self, split: Split) -> NDArray:
        """Kᵀ times the dual variable: the terms' slope on each entry of u or the residual."""
        if split.form is None:
            return self.rows.dual
        x = np.zeros((split.form.width, 1))
        return split.form.gradient(x, self.rows.dual[:, None]).ravel()[split.order]


class State(NamedTuple):
    """All that a solve needs to go on.

    Attributes:
        phi: (2J + 1, N, L), the copy of u's real and imaginary parts, and of σ.
        x: (width, period), σ and the auxiliary variables, from the least-squares update.
        penalties: the copy of K x + offset.
        multipliers: (bounds + 1,), on the costs and on each bound, over λ.
        scale: (N,), the unit in which each source is measured.
        beta: (prox functions,), as step_sizes.py defines it.
        splits: for "u" and for the "residual", if any term takes them.
        gamma: the relaxation.
        needs_double: whether single precision may be what holds the solve up.
    """

    phi: PrimalDual
    x: NDArray
    penalties: PrimalDual
    multipliers: NDArray
    scale: NDArray
    beta: NDArray
    splits: dict[str, SplitState]
    gamma: float
    needs_double: bool = False

    def shapes(self) -> list[tuple[int, ...]]:
        """Those of all its arrays. A state can start any problem whose own have the same."""
        arrays = [self.x, self.penalties.primal, self.multipliers, self.beta]
        for split in self.splits.values():
            arrays += [split.rows.primal, split.values, split.rho, split.multipliers]
        return [each.shape for each in arrays]
