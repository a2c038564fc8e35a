"""The two steps that see to the penalties: least squares in x, and the prox of K x."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.backends.admm.compiler.form import Form
from cvxpsd.backends.admm.linear.choice import system_for
from cvxpsd.backends.admm.piece_prox import aim_groups, prox_pieces
from cvxpsd.backends.admm.prox import RELAX
from cvxpsd.backends.admm.state import Block, Pair
from cvxpsd.backends.admm.step_sizes import StepSizes
from cvxpsd.support.jit import kernel

# An auxiliary variable is held to its last value, so that one that no term settles stays put. These
# are the firmness for one of unit size, and its share of the firmness of the rows that read it.
_HOLD, _HOLD_SHARE = 1e-6, 1e-11


class PenaltyState(NamedTuple):
    """Where the penalties stand.

    Attributes:
        x: (width, period), σ and the auxiliary variables, from the linear step.
        copy: of K x + offset, with its multiplier.
        levels: (bounds + 1,), the multipliers of the costs and of each bound, over λ.
        beta: (pieces,), as step_sizes.py has it.
    """

    x: NDArray
    copy: Pair
    levels: NDArray
    beta: NDArray


class PenaltyStep:
    """Its arrays are in the model's own units."""

    block: Block
    factored: bool

    def __init__(self, form: Form, lam: float, trials: int) -> None:
        self.form, self.lam = form, lam
        self.system, self.step_sizes = system_for(form, lam), StepSizes(form, trials)
        whole = form.whole
        self.low, self.high = whole.low.ravel().copy(), whole.high.ravel().copy()
        self.lengths = np.zeros(form.group_count)
        self.has_offset, self.refitted = whole.offset.any(), False
        if form.cones is not None:
            self.roots = np.zeros(form.cones.layout.exponential + len(form.cones.layout.powers))

    def first_state(self, sigma: NDArray) -> PenaltyState:
        """At this σ (N, L), with the auxiliary variables and the multipliers at zero."""
        x = self.form.as_x(sigma)
        image, levels = self.form.image(x), np.zeros(len(self.form.alphas) + 1)
        return PenaltyState(
            x, Pair(image, np.zeros_like(image)), levels, self.step_sizes.first_beta()
        )

    def restart(self, state: PenaltyState, unit: NDArray, weight: float, rough: bool) -> None:
        """Go on from `state`.

        Args:
            state: which is not changed.
            unit: (N,), the size of each source.
            weight: with which σ is held to its target, in that unit.
            rough: whether single precision is enough.
        """
        form, self.rough = self.form, rough
        self.x, self.beta, self.levels = state.x.copy(), state.beta, state.levels.copy()
        self.levels[0] = 1 / self.lam
        self.unit = unit[:, None]
        self.per_unit = 1 / self.unit
        self.step_sizes.rebalance_cones(state.copy)
        self.row_sizes, self.column_sizes = self.step_sizes.sizes(unit)
        price = np.repeat((self.beta[form.piece] / self.row_sizes)[:, None], form.period, axis=1)
        if self.refitted:
            price = np.where(self.step_sizes.never_refitted[:, None], price, self.block.price)
        self.block = Block(state.copy, 1.0, price, float)
        self._work_in(np.float64)
        self._hold(weight)

    def refit(self, weight: NDArray | float) -> None:
        """Give each entry its own price, and hold each bin of σ with `weight` (N, L)."""
        if self.form.edges[-1]:
            level = np.append(self.levels, 0)[
                self.form.whole.bound.clip(max=len(self.levels) - 1) + 1
            ]
            given = np.asarray(self.block.price), self.block.pair(), level, self.row_sizes
            self.block.reprice(self.step_sizes.refitted(*given))
        self.refitted = True
        self._hold(weight)

    def use_double_precision(self) -> None:
        self.rough, self.factored = False, self.factored and not self.rough

    def _work_in(self, dtype: type) -> None:
        """Keep the iterates no more precisely than they are solved for, so they fit the cache."""
        block, form = self.block, self.form
        block.cast(dtype)
        self.x = self.x.astype(dtype, copy=False)
        self.sigma = self.x[: form.sigma_width].reshape(form.floor.shape)
        self.flat = block.x.ravel(), block.carry.ravel(), block.target.ravel()

    def _hold(self, weight: NDArray | float) -> None:
        form, operator, price = self.form, self.form.whole.operator, np.asarray(self.block.price)
        firmness = operator.tap**2 * price.max(axis=1)[operator.row]
        hold = _HOLD / self.column_sizes + _HOLD_SHARE * np.bincount(
            operator.column, firmness, form.width
        )
        self.hold = np.repeat(hold[:, None], form.period, axis=1)
        self.hold[: form.sigma_width].reshape(self.sigma.shape)[:] = weight / self.unit
        self.give, self.factored = 1 / price.ravel(), False

    def linear(self, target: NDArray, out: NDArray) -> None:
        """Find the x whose σ is near `target`, and whose K x is near the copy's; write σ to `out`.

        Both are (N, L), in each source's unit.
        """
        block, offset = self.block, self.form.whole.offset
        if not self.factored:
            self.system.factor(self.hold, np.asarray(block.price), self.rough)
            self._work_in(self.system.dtype)
            self.factored = True
        _scale_rows(target, self.unit, self.sigma)
        goal = block.target - offset if self.has_offset else block.target
        block.x[:] = offset if self.has_offset else 0
        self.system.solve(self.x, goal, block.x)
        _scale_rows(self.sigma, self.per_unit, out)

    def prox(self) -> None:
        form, whole = self.form, self.form.whole
        x, carry, target = self.flat
        end = form.edges[-1]
        if form.group_count:
            groups = whole.group.ravel()[:end], whole.high.ravel(), self.lengths
            aim_groups(x, carry, *groups, self.low, self.high)
        functions = self.low, self.high, whole.softness.ravel()
        prox_pieces(x, carry, target, self.give, *functions, form.edges, form.alphas, self.levels)
        if form.cones is not None:
            v, boost = carry[end:] + RELAX * x[end:], self.step_sizes.boost[end:]
            form.cones.project(p := v * boost, self.roots)
            p /= boost
            target[end:], carry[end:] = 2 * p - v, v - RELAX * p

    def finish(self) -> None:
        """Repeat the prox in double precision, so that the multipliers are true slopes."""
        if self.x.dtype != np.float64:
            self._work_in(np.float64)
            self.prox()

    def state(self) -> PenaltyState:
        return PenaltyState(self.x.astype(float), self.block.pair(), self.levels.copy(), self.beta)


@kernel
def _scale_rows(values: NDArray, factors: NDArray, out: NDArray) -> None:
    """out = values · factors (N, 1). NumPy is slow at this when the precisions differ."""
    for n in range(len(values)):
        for k in range(values.shape[1]):
            out[n, k] = values[n, k] * factors[n, 0]
