"""What the three factorisations have in common."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from cvxpsd.backends.admm.compiler.operator import Operator


class System(ABC):
    """Minimises Σ hold (x − anchor)² + Σ price (K x − goal)², for x (width, period).

    Attributes:
        by_bin: whether `hold` and `price` may differ from bin to bin.
        method: in words.
        dtype: the precision in which it solves, with the last factors.
    """

    by_bin: bool
    method: str
    dtype: type = np.float64

    def __init__(self, operator: Operator) -> None:
        self.operator = operator

    def factor(self, hold: NDArray, price: NDArray, rough: bool) -> None:
        """Prepare for these weights, shaped like x and K x. `rough` allows errors of 1e-5 in x."""
        self.hold, self.price = hold, price

    @abstractmethod
    def solve(self, x: NDArray, goal: NDArray, image: NDArray) -> None:
        """Overwrite x, which holds the anchor, with the minimum; and add K x to `image`."""


class NormalEquations(System):
    """By way of (hold + Kᵀ price K) x = hold · anchor + Kᵀ price · goal."""

    def solve(self, x: NDArray, goal: NDArray, image: NDArray) -> None:
        x *= self.hold
        self.operator.add_adjoint(goal, x, self.price)
        self.invert(x)
        self.operator.add_product(x, image)

    @abstractmethod
    def invert(self, x: NDArray) -> None:
        """Overwrite the right-hand side with the solution."""
