"""The blocks for terms that take u or the residual. Call either d, as a flat array of real parts.

A block adds ρ/2 ‖d − target‖² to the u-update. On u that narrows the variance. On the residual it
is the whole data term, with ρ as the samples' weights. So the u-update stays a least-squares fit,
and stays in closed form while ρ is the same throughout each *pool* of entries.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.backends.admm import tuning
from cvxpsd.backends.admm.compiler.form import Split
from cvxpsd.backends.admm.compiler.prox_function import COST, UNGROUPED, group_lengths
from cvxpsd.backends.admm.prox import Proximal
from cvxpsd.backends.admm.state import Block, PrimalDual, SplitState

_TINY = 1e-300


class Pools(NamedTuple):
    """The shape of d, and the shapes that its ρ may have, from the finest to the coarsest.

    Attributes:
        gate_axis: of these shapes. Its length is a multiple of the number of `gates`.
    """

    shape: tuple[int, ...]
    choices: Sequence[tuple[int, ...]]
    gate_axis: int
    gates: int

    def labels(self, choice: tuple[int, ...]) -> NDArray:
        """The number of the pool that each entry of d is in."""
        numbers = np.arange(np.prod(choice)).reshape(choice)
        return np.broadcast_to(numbers, self.shape).ravel()

    def gate_of_pool(self, choice: tuple[int, ...]) -> NDArray:
        along = np.indices(choice)[self.gate_axis]
        return (along * self.gates // choice[self.gate_axis]).ravel()


class SplitBlock(ABC):
    """The constraint K d + offset = z, where each row of K reads at most one entry of d.

    Attributes:
        rho: over λ, with one value for each pool.
        values: d, as the last u-update left it.
        multipliers: (bounds + 1,), on the costs and on each bound, over λ.
    """

    block: Block
    rho: NDArray
    values: NDArray
    multipliers: NDArray

    def __init__(self, pools: Pools, choice: tuple[int, ...], entry_of_row: NDArray) -> None:
        self.rho_shape = choice
        self.pool_of_entry = pools.labels(choice)
        self.pool_of_row = self.pool_of_entry[entry_of_row]
        self.gate_of_pool = pools.gate_of_pool(choice)
        self.reads_d = np.ones(len(entry_of_row), bool)
        self.uses = 1.0

    def restart(self, state: SplitState, gamma: float) -> None:
        self.rho = state.rho
        self.values = state.values
        self.multipliers = state.multipliers.copy()
        rho_of_row = state.rho.ravel()[self.pool_of_row] / self.uses
        self.block = Block(state.rows, 1.0, rho_of_row, gamma, float)
        self.block.x = self.image(state.values)

    def state(self) -> SplitState:
        return SplitState(self.block.unscaled(), self.values, self.rho, self.multipliers.copy())

    def first_state(self, values: NDArray, rho: NDArray) -> SplitState:
        """At this d, with no dual variable yet. `rho` is a guess for each gate."""
        rows = self.image(values)
        by_pool = rho[self.gate_of_pool].reshape(self.rho_shape)
        return SplitState(PrimalDual(rows, np.zeros_like(rows)), values, by_pool, self.multipliers)

    def secant(self, rows: PrimalDual) -> NDArray:
        """The ρ that suits each pool: the dual variable over z, as in reweighted least squares.

        That is exactly the curvature of a square, and it falls as 1 / |z| on an outlier.
        """
        pool = self.pool_of_row[self.reads_d]
        gate = self.gate_of_pool[pool]
        primal, dual = (self.lengths(each)[self.reads_d] for each in rows)
        typical_primal = _geometric_mean(primal, gate, self.gate_of_pool.max() + 1)
        typical_dual = _geometric_mean(dual, gate, len(typical_primal))
        primal = primal + tuning.SECANT_PADDING * typical_primal[gate]
        dual = dual + tuning.SECANT_PADDING * typical_dual[gate]
        count = np.bincount(pool, minlength=len(self.gate_of_pool))
        log_ratio = np.bincount(pool, np.log(dual) - np.log(primal), len(count)) / count.clip(1)
        return np.where(count > 0, np.exp(log_ratio.clip(-300, 300)), 0).reshape(self.rho_shape)

    def primal_residual(self) -> tuple[NDArray, NDArray]:
        """K d + offset − z; and the dual variable."""
        rows = self.block.unscaled()
        return self.block.x - rows.primal, rows.dual

    def lengths(self, rows: NDArray) -> NDArray:
        return abs(rows)

    @abstractmethod
    def image(self, values: NDArray) -> NDArray:
        """K d + offset."""

    @abstractmethod
    def target(self) -> NDArray:
        """What the next u-update pulls d towards."""

    @abstractmethod
    def prox(self, values: NDArray, x: NDArray) -> None:
        """Update z and the dual variable, given the new d and the x-update's flat x."""


def _geometric_mean(values: NDArray, label: NDArray, count: int) -> NDArray:
    """Of the values with each label, so that outliers have little say. Zeros count as small."""
    members = np.bincount(label, minlength=count).clip(1)
    floor = tuning.SECANT_FLOOR * np.bincount(label, values, count) / members + _TINY
    return np.exp(np.bincount(label, np.log(values + floor[label]), count) / members)


class EntrywiseBlock(SplitBlock):
    """For terms that are prox functions of d's own entries, such as Huber's loss or ‖u‖₁."""

    def __init__(self, split: Split, pools: Pools, lam: float) -> None:
        assert split.form is not None
        form = split.form
        self.matrix = form.function.operator.matrix(form.columns.size)[:, split.order]
        self.offset = form.function.offset.ravel()
        self.group = form.function.group.ravel()
        reads_d = np.diff(self.matrix.indptr) > 0
        entry_of_row = np.zeros(len(reads_d), int)
        entry_of_row[reads_d] = self.matrix.indices
        # A row that reads nothing, as at a hole, still has to share its group's ρ.
        grouped = self.group != UNGROUPED
        entry_of_group = np.zeros(form.group_count, int)
        entry_of_group[self.group[grouped & reads_d]] = entry_of_row[grouped & reads_d]
        entry_of_row[grouped & ~reads_d] = entry_of_group[self.group[grouped & ~reads_d]]

        def keeps_groups_whole(choice: tuple[int, ...]) -> bool:
            pool = pools.labels(choice)
            return (pool[entry_of_row[grouped]] == pool[entry_of_group[self.group[grouped]]]).all()

        super().__init__(pools, next(filter(keeps_groups_whole, pools.choices)), entry_of_row)
        self.reads_d = reads_d
        self.uses = float(self.matrix.power(2).sum(axis=0).max()) or 1.0
        self.transposed = (self.matrix.T / self.uses).tocsr()
        self.proximal = Proximal(form)
        self.multipliers = np.append(1 / lam, np.zeros(len(form.alphas)))
        self.lam = lam

    def first_state(self, values: NDArray, rho: NDArray) -> SplitState:
        """A cost has a slope at this d, which gives a better ρ than the guess."""
        state = super().first_state(values, rho)
        rows = state.rows.primal
        slopes = self._weights(rows) * rows / self.lam
        return state._replace(rho=self.secant(PrimalDual(rows, slopes))) if slopes.any() else state

    def weights_at(self, values: NDArray) -> NDArray:
        """The weight that reweighted least squares would give each entry of this d."""
        return abs(self.transposed) @ self._weights(self.image(values))

    def _weights(self, rows: NDArray) -> NDArray:
        """Each cost's slope over its argument. Bounds and constraints have none."""
        function = self.proximal.form.function
        limit = np.maximum(function.upper, -function.lower).ravel()
        inverse = np.maximum(function.smoothing.ravel(), self.lengths(rows) / (limit + _TINY))
        is_cost = (function.bound == COST) & (inverse > 0)
        return np.divide(1, inverse, out=np.zeros(len(rows)), where=is_cost)

    def restart(self, state: SplitState, gamma: float) -> None:
        super().restart(state, gamma)
        self.multipliers[0] = 1 / self.lam
        self.proximal.set_rho(np.asarray(self.block.rho), float)

    def lengths(self, rows: NDArray) -> NDArray:
        return group_lengths(rows, self.group)

    def image(self, values: NDArray) -> NDArray:
        return self.matrix @ values + self.offset

    def target(self) -> NDArray:
        """An entry that fewer rows read is also pulled towards its last value."""
        return self.values + self.transposed @ (self.block.target - self.block.x)

    def prox(self, values: NDArray, x: NDArray) -> None:
        block = self.block
        self.values = values
        block.x = self.image(values)
        self.proximal(block.x, block.carry, block.target, block.gamma, self.multipliers)


class CopyBlock(SplitBlock):
    """For any other terms. x holds a copy of d, and both must equal z (Boyd et al., section 7.1).

    Attributes:
        order: where in the flat x each entry of d has its copy.
        copy: the block that ties that copy to z. Its dual variable is minus that of `block`.
    """

    def __init__(self, split: Split, pools: Pools) -> None:
        super().__init__(pools, pools.choices[0], np.arange(len(split.order)))
        self.order = split.order
        self.multipliers = np.zeros(1)

    def restart(self, state: SplitState, gamma: float) -> None:
        super().restart(state, gamma)
        opposite = PrimalDual(state.rows.primal, -state.rows.dual)
        self.copy = Block(opposite, 1.0, self.block.rho, gamma, float)

    def primal_residual(self) -> tuple[NDArray, NDArray]:
        return self.block.x - self.copy.x, self.block.unscaled().dual

    def image(self, values: NDArray) -> NDArray:
        return values

    def target(self) -> NDArray:
        return self.block.target

    def prox(self, values: NDArray, x: NDArray) -> None:
        self.values = self.block.x = values
        self.copy.x = x[self.order]
        gamma = self.block.gamma
        own = self.block.carry + gamma * values
        other = self.copy.carry + gamma * self.copy.x
        z = (own + other) / 2
        self.block.target = other
        self.copy.target = own
        self.block.carry = own - gamma * z
        self.copy.carry = other - gamma * z
