"""One block of the splitting: a copy of some variables, with its multiplier."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from cvxpsd.backends.admm.prox import RELAXATION


class PrimalDual(NamedTuple):
    """A block's value, and its multiplier over λ, in the model's units: they outlast a scaling."""

    primal: NDArray
    dual: NDArray


class Block:
    """The linear step reads `target` and writes `x`; the prox reads `x` and writes the other two.

    With p the prox's output and d the scaled multiplier, `target` is p − d and `carry` is
    p + d − RELAX·p. The model's value is `unit`·p and its multiplier λ·`rho`·d.
    """

    def __init__(
        self, start: PrimalDual, unit: NDArray | float, rho: NDArray | float, dtype: DTypeLike
    ) -> None:
        self.unit, self.rho = unit, rho
        p, d = (start.primal * (1 / unit)).astype(dtype), (start.dual * (1 / rho)).astype(dtype)
        self.x, self.target, self.carry = p, p - d, d + (1 - RELAXATION) * p

    def cast(self, dtype: DTypeLike) -> None:
        self.x, self.target, self.carry = (
            each.astype(dtype, copy=False) for each in (self.x, self.target, self.carry)
        )

    def primal(self) -> NDArray:
        return (self.target + self.carry) * (1 / (2 - RELAXATION))

    def set_rho(self, rho: NDArray, rows: int | slice = slice(None)) -> None:
        """Change the step sizes of these rows, and keep the value and the multiplier."""
        if np.shape(self.rho) != self.x.shape:
            self.rho = np.broadcast_to(self.rho, self.x.shape).astype(self.x.dtype, "C")
        prices, target, carry = np.asarray(self.rho)[rows], self.target[rows], self.carry[rows]
        p = (target + carry) * (1 / (2 - RELAXATION))
        change = (p - target) * (prices / rho - 1)
        target -= change
        carry += change
        prices[:] = rho

    def norm(self, scaled: NDArray) -> float:
        """In the metric of the steps."""
        return float(np.sqrt(np.sum(np.square(scaled, dtype=float) * self.unit * self.rho)))

    def pair(self) -> PrimalDual:
        p = self.primal()
        return PrimalDual(p * np.asarray(self.unit), (p - self.target) * np.asarray(self.rho))
