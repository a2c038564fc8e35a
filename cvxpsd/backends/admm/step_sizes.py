"""How firmly each entry of K x is held to its copy: its `rho`, which is the ADMM's ρ over λ.

A row's price is β / size. The size follows from the sizes of the sources that the row reads, and
each piece has one β. Where the linear step allows it, the prices are then refitted entry by entry.
Nothing here can make an answer wrong, only slow. The constants were fitted by iteration count.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.backends.admm.compiler.form import CONE, StandardForm
from cvxpsd.backends.admm.compiler.prox_function import UNGROUPED
from cvxpsd.backends.admm.prox import RELAXATION, prox_functions, set_group_slopes
from cvxpsd.backends.admm.state import Block, PrimalDual
from cvxpsd.backends.admm.u_update import to_parts
from cvxpsd.backends.admm.x_update import x_update_for
from cvxpsd.model.mixing import energy
from cvxpsd.model.objective import Model
from cvxpsd.support.jit import kernel

BETA_RANGE = 1e-3, 1e12  # the top leaves four digits of a double-precision factor
_CONE_BETA_RANGE = 1e-2, 1e7
# An equality is always met, so its β would grow for ever. More than this saves no iterations, and
# rounding then shakes any variable that the equality leaves free.
_EQUALITY_BETA = 100.0
_FIRST_BETA, _FIRST_CONE_BETA = 0.7, 3.0  # for each trial
_CYCLES = 7  # across the band: the waves up to this make up most of a smooth spectrum
_EQUALITY = 100  # how much more firmly an equality is held, since it always binds
_SPREAD = 30  # the most steps from σ to an auxiliary variable
_BOOST = 1e3  # the most by which the solution may correct the balance of a rotated cone

_FIRM = 0.35  # an entry's price, in units of its multiplier's limit over the typical value
_SLACK = 0.01  # of its limit: a multiplier closer to it than this gains no more freedom
_FLAT = 0.1  # of the typical value: one smaller than this is held no more firmly
_LEAP = 30.0  # the most that one refit may change a price; with more, the solve can cycle


class StepSizes:
    """The rules for one compiled form, in a model with this many trials."""

    def __init__(self, form: StandardForm, trials: int) -> None:
        self.form, self.trials = form, trials
        self.pieces = int(form.piece.max(initial=-1)) + 1
        self.in_cones = form.whole.bound == CONE
        self.is_cone = self._total(self.in_cones) > 0
        self.boost = np.ones(len(form.piece))
        self.equality = (np.isneginf(form.whole.low) & (form.whole.smoothing == 0)).any(axis=1)
        self.is_equality = self._total(self.equality) > 0
        if form.cones is not None:
            self.equality[np.flatnonzero(self.in_cones)[: form.cones.layout.zero]] = True
        self.never_refitted = self.in_cones | self.equality

    def _total(self, values: NDArray) -> NDArray:
        """Sum values (rows,) over each piece."""
        return np.bincount(self.form.piece, values, self.pieces)

    def sizes(self, unit: NDArray) -> tuple[NDArray, NDArray]:
        """Those of the rows and of the columns, if source n has the size unit[n].

        They spread out from σ as variances would: a row's is that of its terms together, and an
        auxiliary column's is what would give its rows theirs.
        """
        form, operator, family = self.form, self.form.whole.operator, self.form.family
        squares = (operator.tap * self.boost[operator.row]) ** 2
        rows, columns = np.zeros(operator.rows), np.zeros(form.width)
        columns[: form.sigma_width] = np.repeat(unit, form.sigma_width // len(unit))
        for _ in range(_SPREAD):
            reached = np.count_nonzero(rows)
            of_terms = np.bincount(operator.row, squares * columns[operator.column], operator.rows)
            rows = np.where(rows > 0, rows, of_terms)
            rows = (np.bincount(family, rows) / np.bincount(family, rows > 0).clip(1))[family]
            if columns.all() or np.count_nonzero(rows) == reached:
                break
            inverse = np.divide(1, rows, out=np.zeros_like(rows), where=rows > 0)
            weight = np.bincount(operator.column, squares * inverse[operator.row], form.width)
            np.divide(1, weight, out=columns, where=(columns == 0) & (weight > 0))

        unreached = np.full(form.width, unit.mean())
        if form.cones is not None:
            unreached[form.cones.places] *= form.cones.sizes**2
        rows = np.where(rows > 0, rows, unit.mean()) / self.boost**2
        return np.where(self.equality, rows / _EQUALITY, rows), np.where(
            columns > 0, columns, unreached
        )

    def first_beta(self) -> NDArray:
        """(pieces,). A stencil that leaves little of a smooth spectrum must be held more firmly."""
        kept = np.ones(self.pieces)
        if self.form.period > 1:
            links, factors = self.form.whole.operator.frequency_response
            power, piece = abs(factors) ** 2, self.form.piece[links.row]
            slow = power[:, : min(_CYCLES, max(self.form.period // 4, 1)) + 1]
            of_smooth = np.bincount(piece, slow.mean(axis=1), self.pieces)
            of_noise = np.bincount(piece, power.mean(axis=1), self.pieces)
            np.divide(of_smooth, of_noise, out=kept, where=of_noise > 0)
        beta = np.where(self.is_cone, _FIRST_CONE_BETA, _FIRST_BETA * kept.clip(1e-12) ** -0.75)
        return self.within_range(self.trials * beta)

    def within_range(self, beta: NDArray) -> NDArray:
        beta = np.where(self.is_equality, beta.clip(max=_EQUALITY_BETA), beta)
        return np.where(self.is_cone, beta.clip(*_CONE_BETA_RANGE), beta.clip(*BETA_RANGE))

    def balance(self, pair: PrimalDual, unit: NDArray) -> tuple[NDArray, NDArray]:
        """The squared sizes (pieces,) of the values and of the multipliers, if every β were one."""
        rows = self.sizes(unit)[0]
        primal, dual = (np.vecdot(each, each) for each in pair)
        return self._total(primal / rows), self._total(dual * rows)

    def rebalance_cones(self, pair: PrimalDual) -> None:
        """Make u and v alike in each cone 2uv ≥ ‖x‖², now that their values are roughly known."""
        if (
            self.form.cones is None
            or not len(self.form.cones.layout.rotated)
            or not pair.dual.any()
        ):
            return
        layout = self.form.cones.layout
        heights = np.diff(layout.edges)[np.searchsorted(layout.edges, layout.rotated)]
        kind = np.unique(heights, return_inverse=True)[1]
        tops = self.form.edges[-1] + layout.rotated
        # A cone at its tip follows those like it.
        u, v = (
            side + (np.bincount(kind, side) / np.bincount(kind))[kind] + 1e-300
            for side in abs(pair.primal[[tops, tops + 1], 0])
        )
        factor = np.exp((np.log(v) - np.log(u)) / 2).clip(1 / _BOOST, _BOOST)
        self.boost[tops], self.boost[tops + 1] = factor, 1 / factor

    def refitted(self, rho: NDArray, pair: PrimalDual, level: NDArray, rows: NDArray) -> NDArray:
        """A price for each entry: high if it has settled at f's kink, and low if it has left it.

        That saves a third of the iterations at 32 bins, and nine tenths at 1,280.

        Args:
            rho: (rows, period), as it is now.
            pair: the copy and its multiplier.
            level: (rows,), the multiplier on each row's f, over λ.
            rows: (rows,), their sizes.
        """
        form, whole = self.form, self.form.whole
        value, multiplier = abs(pair.primal), pair.dual
        if form.group_count:
            value, multiplier = self._by_group(value), self._by_group(multiplier)
        largest = np.zeros(self.pieces)
        np.maximum.at(largest, form.piece, abs(multiplier).max(axis=1))
        typical = self._total(value.mean(axis=1)) / self._total(rows).clip(1e-300)
        typical = (typical[form.piece] + 1e-20) * rows
        level = level + 1e-300  # a slack bound on a square would give 0 · ∞
        function = whole.low, whole.high, whole.smoothing
        wanted = _wanted_prices(value, multiplier, *function, level, typical, largest[form.piece])
        least, most = np.divide.outer(BETA_RANGE, rows[:, None])
        found = wanted.clip(rho / _LEAP, rho * _LEAP).clip(least, most)
        return np.where(self.never_refitted[:, None], rho, found)

    def _by_group(self, values: NDArray) -> NDArray:
        """Replace each grouped entry with the length of its group."""
        group = self.form.whole.group
        grouped = group != UNGROUPED
        lengths = np.sqrt(np.bincount(group[grouped], values[grouped] ** 2))
        return np.where(grouped, lengths[group], values)


@kernel
def _wanted_prices(
    value: NDArray,
    multiplier: NDArray,
    low: NDArray,
    high: NDArray,
    smoothing: NDArray,
    level: NDArray,
    typical: NDArray,
    largest: NDArray,
) -> NDArray:
    """The price (rows, period) that suits each entry.

    Args:
        value, multiplier: (rows, period), the size of each entry, and its multiplier.
        low, high, smoothing: (rows, period), of its f.
        level: (rows,), the weight on that f.
        typical: (rows,), the usual size of an entry.
        largest: (rows,), the limit of a multiplier, where f sets none.
    """
    wanted = np.empty(value.shape)
    for i in range(len(value)):
        for k in range(value.shape[1]):
            least, most = level[i] * low[i, k], level[i] * high[i, k]
            limit = max(most, -least)
            limit = largest[i] if limit == np.inf else limit
            room = min(multiplier[i, k] - least, most - multiplier[i, k])
            slack = min(max(room / (limit + 1e-300), 0.0), 1.0) + _SLACK
            root = np.sqrt(value[i, k] / typical[i] + _FLAT)
            at_a_kink = _FIRM * limit / typical[i] * np.sqrt(slack / root) / root
            curvature = level[i] / (smoothing[i, k] + 1e-300)  # the best price on a parabola
            wanted[i, k] = min(at_a_kink, curvature)
    return wanted


# An auxiliary variable is held to its last value, so that one that no term settles stays put. These
# are the firmness for one of unit size, and its share of the firmness of the rows that read it.
_HOLD, _HOLD_SHARE = 1e-6, 1e-11


class PenaltyState(NamedTuple):
    """Where the penalties stand.

    Attributes:
        x: (width, period), σ and the auxiliary variables, from the linear step.
        copy: of K x + offset, with its multiplier.
        multipliers: (bounds + 1,), the multipliers of the costs and of each bound, over λ.
        beta: (pieces,), as step_sizes.py has it.
    """

    x: NDArray
    copy: PrimalDual
    multipliers: NDArray
    beta: NDArray


class PenaltyStep:
    """Its arrays are in the model's own units."""

    block: Block
    factored: bool

    def __init__(self, form: StandardForm, lam: float, trials: int) -> None:
        self.form, self.lam = form, lam
        self.system, self.step_sizes = x_update_for(form, lam), StepSizes(form, trials)
        whole = form.whole
        self.low, self.high = whole.low.ravel().copy(), whole.high.ravel().copy()
        self.lengths = np.zeros(form.group_count)
        self.has_offset, self.refitted = whole.offset.any(), False
        if form.cones is not None:
            self.roots = np.zeros(form.cones.layout.exponential + len(form.cones.layout.powers))

    def first_state(self, sigma: NDArray) -> PenaltyState:
        """At this σ (N, L), with the auxiliary variables and the multipliers at zero."""
        x = self.form.as_x(sigma)
        image, multipliers = self.form.image(x), np.zeros(len(self.form.alphas) + 1)
        return PenaltyState(
            x, PrimalDual(image, np.zeros_like(image)), multipliers, self.step_sizes.first_beta()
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
        self.x, self.beta, self.multipliers = state.x.copy(), state.beta, state.multipliers.copy()
        self.multipliers[0] = 1 / self.lam
        self.unit = unit[:, None]
        self.per_unit = 1 / self.unit
        self.step_sizes.rebalance_cones(state.copy)
        self.row_sizes, self.column_sizes = self.step_sizes.sizes(unit)
        rho = np.repeat((self.beta[form.piece] / self.row_sizes)[:, None], form.period, axis=1)
        if self.refitted:
            rho = np.where(self.step_sizes.never_refitted[:, None], rho, self.block.rho)
        self.block = Block(state.copy, 1.0, rho, float)
        self._work_in(np.float64)
        self._hold(weight)

    def refit(self, weight: NDArray | float) -> None:
        """Give each entry its own price, and hold each bin of σ with `weight` (N, L)."""
        if self.form.edges[-1]:
            level = np.append(self.multipliers, 0)[
                self.form.whole.bound.clip(max=len(self.multipliers) - 1) + 1
            ]
            given = np.asarray(self.block.rho), self.block.pair(), level, self.row_sizes
            self.block.set_rho(self.step_sizes.refitted(*given))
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
        form, operator, rho = self.form, self.form.whole.operator, np.asarray(self.block.rho)
        firmness = operator.tap**2 * rho.max(axis=1)[operator.row]
        hold = _HOLD / self.column_sizes + _HOLD_SHARE * np.bincount(
            operator.column, firmness, form.width
        )
        self.hold = np.repeat(hold[:, None], form.period, axis=1)
        self.hold[: form.sigma_width].reshape(self.sigma.shape)[:] = weight / self.unit
        self.give, self.factored = 1 / rho.ravel(), False

    def linear(self, target: NDArray, out: NDArray) -> None:
        """Find the x whose σ is near `target`, and whose K x is near the copy's; write σ to `out`.

        Both are (N, L), in each source's unit.
        """
        block, offset = self.block, self.form.whole.offset
        if not self.factored:
            self.system.factor(self.hold, np.asarray(block.rho), self.rough)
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
            set_group_slopes(x, carry, *groups, self.low, self.high)
        functions = self.low, self.high, whole.smoothing.ravel()
        prox_functions(
            x, carry, target, self.give, *functions, form.edges, form.alphas, self.multipliers
        )
        if form.cones is not None:
            v, boost = carry[end:] + RELAXATION * x[end:], self.step_sizes.boost[end:]
            form.cones.project(p := v * boost, self.roots)
            p /= boost
            target[end:], carry[end:] = 2 * p - v, v - RELAXATION * p

    def finish(self) -> None:
        """Repeat the prox in double precision, so that the multipliers are true slopes."""
        if self.x.dtype != np.float64:
            self._work_in(np.float64)
            self.prox()

    def state(self) -> PenaltyState:
        return PenaltyState(
            self.x.astype(float), self.block.pair(), self.multipliers.copy(), self.beta
        )


@kernel
def _scale_rows(values: NDArray, factors: NDArray, out: NDArray) -> None:
    """out = values · factors (N, 1). NumPy is slow at this when the precisions differ."""
    for n in range(len(values)):
        for k in range(values.shape[1]):
            out[n, k] = values[n, k] * factors[n, 0]


# A warm start inherits a scaling, and its small movements would mislead a new one.
_FIRST_RETUNE, _FIRST_WARM_RETUNE = 36, 250
_MEASURED_FROM, _LATER = 0.84, 1.3  # of the iteration at which a retune is due


class State(NamedTuple):
    """All that a solve needs to go on."""

    phi: PrimalDual  # (2J + 1, N, L): u's real and imaginary parts, then σ
    penalties: PenaltyState
    unit: NDArray  # (N,)
    stubborn: bool = False  # it has run so long that rounding may be what holds it up
    fit: tuple[tuple, Any] | None = None  # the last linear step in u and its inputs, for reuse


class Guess(NamedTuple):
    """A start from elsewhere: σ (N, L), u (J, N, L), and the ADMM's state if it found them."""

    sigma: NDArray
    u: NDArray
    state: State | None = None


def sigma_weight(trials: int) -> float:
    """How firmly σ is held to its copy, relative to u; φ's curvature in σ grows with J."""
    return 0.8 * trials


def first_state(model: Model, penalties: PenaltyStep, start: Guess | State | None) -> State:
    data, trials = model.data, model.data.shape[0]
    old = start.state if isinstance(start, Guess) else start
    if old is not None and _fits(old.penalties, penalties):
        sizes, beta = penalties.step_sizes, old.penalties.beta
        balanced = 0.5 * _ratio(*sizes.balance(old.penalties.copy, old.unit)[::-1])
        beta = sizes.within_range(balanced.clip(beta / 10, beta * 10))
        return old._replace(penalties=old.penalties._replace(beta=beta), stubborn=False)
    if old is not None:
        sigma, phi = old.phi.primal[-1], old.phi
    elif isinstance(start, Guess) and start.sigma.any():  # the multiplier is φ's gradient
        sigma, parts = start.sigma, to_parts(start.u, data)
        slope = parts / (sigma + 1e-6 * sigma.max())
        dual = np.concatenate([slope, (trials - (slope**2).sum(axis=0))[None] / 2])
        phi = PrimalDual(np.concatenate([parts, sigma[None]]), dual * model.lams / model.lam)
    else:
        u = data.ridge(model.lam / model.amplitude())
        sigma = np.sqrt(energy(u).mean(axis=1, keepdims=True) / trials) + np.zeros(data.shape[1:])
        primal = np.concatenate([to_parts(u, data), sigma[None]])
        phi = PrimalDual(primal, np.zeros_like(primal))
    # φ's curvature in u is λ / σ, so a source's unit follows its amplitude.
    size = np.sqrt((sigma**2).mean(axis=1))
    size = np.maximum(size, 0.02 * size.max() or model.amplitude())
    typical = size @ size / size.sum()
    unit = 0.65 * typical * (size / typical) ** 0.85
    if model.relative is not None:
        unit /= np.exp(np.log(model.relative).mean(axis=1))
    return State(phi, penalties.first_state(sigma), unit)


def _fits(state: PenaltyState, penalties: PenaltyStep) -> bool:
    """Whether a state from another solve has the shapes that this one needs."""
    form = penalties.form
    shapes = state.x.shape, state.copy.primal.shape, len(state.multipliers) - 1, len(state.beta)
    wanted = (form.width, form.period), form.whole.offset.shape, len(form.alphas)
    return shapes == (*wanted, penalties.step_sizes.pieces)


def extrapolate(trail: list[tuple[float, State]], place: float) -> State | None:
    """The line through a path's last two states, at `place`; or the last state."""
    if len(trail) < 2 or trail[0][0] == trail[1][0]:
        return trail[-1][1] if trail else None
    (before, old), (last, new) = trail
    reach = (place - last) / (last - before)
    if not 0 < reach < 3 or old.penalties.copy.primal.shape != new.penalties.copy.primal.shape:
        return new
    return _ahead(new, *_moves(old, new), reach)


def _moves(old: State, new: State) -> tuple[PrimalDual, PrimalDual]:
    """How far φ's block has moved, and how far the penalties' has."""
    phi, copy = (
        PrimalDual(a.primal - b.primal, a.dual - b.dual)
        for a, b in ((new.phi, old.phi), (new.penalties.copy, old.penalties.copy))
    )
    return phi, copy


def _ahead(state: State, phi: PrimalDual, copy: PrimalDual, reach: float) -> State:
    """Go on by `reach` times the moves `phi` and `copy`."""
    phi, copy = (
        PrimalDual(start.primal + reach * move.primal, start.dual + reach * move.dual)
        for start, move in ((state.phi, phi), (state.penalties.copy, copy))
    )
    return state._replace(phi=phi, penalties=state.penalties._replace(copy=copy))


class Tuner:
    """Rebalances the step sizes a few times, at ever longer intervals, so convergence is kept.

    A block whose value is still moving more than its multiplier is held too firmly, and the
    reverse. The movement is measured over the last part of each interval.
    """

    def __init__(self, step_sizes: StepSizes, warm: bool) -> None:
        self.step_sizes = step_sizes
        self.before: State | None = None
        self.due = _FIRST_WARM_RETUNE if warm else _FIRST_RETUNE

    def is_due(self, iteration: int) -> bool:
        return iteration in (round(_MEASURED_FROM * self.due), self.due)

    def postpone(self) -> None:
        """Until a whole new measurement can be made."""
        self.before, self.due = None, round(_LATER * self.due)

    def retune(self, now: State) -> State | None:
        """A better scaled state, or None to go on as before."""
        before, self.before = self.before, None if self.before else now
        if before is None:
            return None
        stubborn, self.due = self.due > 400, self.due * (3 if self.due < 200 else 2)
        phi, copy = _moves(before, now)
        rho = np.append(np.ones(len(phi.primal) - 1), sigma_weight(len(phi.primal) // 2))
        primal = rho @ np.einsum("jnk,jnk->jn", phi.primal, phi.primal) / now.unit
        dual = 1 / rho @ np.einsum("jnk,jnk->jn", phi.dual, phi.dual) * now.unit
        overall = _ratio(primal.sum(), dual.sum())
        each = _ratio(primal + 1e-3 * primal.mean(), dual + 1e-3 * dual.mean()) / overall
        factor = np.clip(np.sqrt(3.8 * overall), 0.2, 5) * np.clip(each, 0.1, 10) ** 0.23
        unit = now.unit * factor
        moved, whole = (
            _ratio(*self.step_sizes.balance(pair, unit)[::-1])
            for pair in (copy, now.penalties.copy)
        )
        kept = now.penalties.beta * np.exp(np.log(factor).mean())
        beta = self.step_sizes.within_range(
            (0.75 * np.sqrt(moved * whole)).clip(kept / 100, kept * 100)
        )
        # What is still moving moves slowly and steadily, so a jump ahead saves some of the way.
        state = _ahead(now, phi, copy, 0.7)
        return state._replace(
            penalties=state.penalties._replace(beta=beta), unit=unit, stubborn=stubborn
        )


def _ratio(a: NDArray, b: NDArray) -> NDArray:
    """√(a / b), kept finite; 1 if both are zero."""
    pad = 1e-30 * (a + b) + 1e-300
    return np.sqrt((a + pad) / (b + pad))
