"""A cone program, as the ADMM starts, tunes and steps it."""

import numpy as np
from numpy.typing import DTypeLike, NDArray

from cvxpsd.backends.admm.block import Block, Pair
from cvxpsd.backends.admm.cones.program import Program
from cvxpsd.backends.admm.cones.step import ConeStep
from cvxpsd.backends.admm.scaling import FORBIDDEN
from cvxpsd.model.objective import Model

_EQUALITY = 100  # how much more firmly an equality is held, since it always binds
_SPREAD = 30  # the most steps from σ to an auxiliary variable
_BOOST = 1e3  # the most by which the solution may correct the balance of a rotated cone


class Cones:
    """The `Prior` of the general path."""

    def __init__(self, model: Model) -> None:
        self.program, self.trials = Program(model), model.data.shape[0]
        self.shape: tuple[int, ...] = self.program.b.shape
        self.relative, self.boost = model.relative, np.ones(self.shape)
        self.slope = model.lams * self.trials / 2 * np.ones(model.data.shape[1:])
        if self.program.forbidden.any():
            self.relative = np.where(self.program.forbidden, FORBIDDEN, model.lams / model.lam)

    def refuse_if_unsolvable(self) -> None:
        self.program.refuse_if_unsolvable(self.slope)

    def start(self, sigma: NDArray) -> Pair:
        program = self.program
        return Pair(program.b - program.a[:, program.sigma] @ sigma.ravel(), np.zeros(self.shape))

    def first_beta(self) -> NDArray:
        return np.array([3.0 * self.trials])

    def beta_range(self) -> tuple[float, float]:
        return 1e-2, 1e7

    def condition(self, beta: NDArray) -> float:
        return np.inf  # the sparse factors are float64 whatever it is

    def units(self, unit: NDArray) -> tuple[NDArray, NDArray]:
        """Scales for rows and columns that give each a norm of one, spreading out from σ."""
        program, groups = self.program, self.program.layout.groups()
        square = program.a.power(2) * self.boost[:, None] ** 2
        rows, columns = np.zeros(self.shape), np.zeros(len(program.c))
        columns[program.sigma] = np.repeat(unit, len(program.sigma) // len(unit))
        for _ in range(_SPREAD):
            found = np.where(rows > 0, rows, square @ columns)
            known = np.bincount(groups, found > 0).clip(1)  # the rows of one cone share a scale
            rows, last = (np.bincount(groups, found) / known)[groups], rows
            reach = square.T @ np.divide(1, rows, out=np.zeros(self.shape), where=rows > 0)
            np.divide(1, reach, out=columns, where=(columns == 0) & (reach > 0))
            if np.count_nonzero(rows) == np.count_nonzero(last):
                break
        apart = unit.mean() * (program.whole.sizes / program.size) ** 2
        return np.where(rows > 0, rows, unit.mean()), np.where(columns > 0, columns, apart)

    def balance(self, pair: Pair, unit: NDArray) -> tuple[NDArray, NDArray]:
        rows = self.units(unit)[0] / self.boost**2
        return np.array([(pair.primal**2 / rows).sum()]), np.array([(pair.dual**2 * rows).sum()])

    def step(
        self, lam: float, unit: NDArray, weight: float, beta: NDArray, start: Pair, _: DTypeLike
    ) -> ConeStep:
        self._rebalance(start)
        rows, columns = self.units(unit)
        rows[: self.program.layout.zero] /= _EQUALITY
        block = Block(start, rows / self.boost, beta[0] * self.boost, float)
        return ConeStep(self.program, lam, weight, columns, block)

    def _rebalance(self, pair: Pair) -> None:
        """Make u and v alike in each cone 2uv ≥ ‖x‖², now that their values are roughly known."""
        layout = self.program.layout
        if not len(tops := layout.rotated) or not pair.dual.any():
            return
        heights = np.diff(layout.edges)[np.searchsorted(layout.edges, tops)]
        kinds, sides = np.unique(heights, return_inverse=True)[1], []
        for side in abs(pair.primal[[tops, tops + 1]]):  # a cone at its tip follows those like it
            sides.append(side + (np.bincount(kinds, side) / np.bincount(kinds))[kinds] + 1e-300)
        factor = np.exp(np.diff(np.log(sides), axis=0)[0] / 2).clip(1 / _BOOST, _BOOST)
        self.boost[tops], self.boost[tops + 1] = factor, 1 / factor
