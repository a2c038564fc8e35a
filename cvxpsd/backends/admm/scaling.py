"""Where a solve starts, and how it chooses and revises its own step sizes.

The constants were fitted, by iteration count, to 56 problems of varied scene, size and order.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.backends.admm.penalty_step import PenaltyState, PenaltyStep
from cvxpsd.backends.admm.state import Pair
from cvxpsd.backends.admm.step_sizes import StepSizes
from cvxpsd.backends.admm.u_update import to_parts
from cvxpsd.model.mixing import energy
from cvxpsd.model.objective import Model

# A warm start inherits a scaling, and its small movements would mislead a new one.
_FIRST_RETUNE, _FIRST_WARM_RETUNE = 36, 250
_MEASURED_FROM, _LATER = 0.84, 1.3  # of the iteration at which a retune is due


class State(NamedTuple):
    """All that a solve needs to go on."""

    phi: Pair  # (2J + 1, N, L): u's real and imaginary parts, then σ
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
        phi = Pair(np.concatenate([parts, sigma[None]]), dual * model.lams / model.lam)
    else:
        u = data.ridge(model.lam / model.amplitude())
        sigma = np.sqrt(energy(u).mean(axis=1, keepdims=True) / trials) + np.zeros(data.shape[1:])
        primal = np.concatenate([to_parts(u, data), sigma[None]])
        phi = Pair(primal, np.zeros_like(primal))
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
    shapes = state.x.shape, state.copy.primal.shape, len(state.levels) - 1, len(state.beta)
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


def _moves(old: State, new: State) -> tuple[Pair, Pair]:
    """How far φ's block has moved, and how far the penalties' has."""
    phi, copy = (
        Pair(a.primal - b.primal, a.dual - b.dual)
        for a, b in ((new.phi, old.phi), (new.penalties.copy, old.penalties.copy))
    )
    return phi, copy


def _ahead(state: State, phi: Pair, copy: Pair, reach: float) -> State:
    """Go on by `reach` times the moves `phi` and `copy`."""
    phi, copy = (
        Pair(start.primal + reach * move.primal, start.dual + reach * move.dual)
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
        price = np.append(np.ones(len(phi.primal) - 1), sigma_weight(len(phi.primal) // 2))
        primal = price @ np.einsum("jnk,jnk->jn", phi.primal, phi.primal) / now.unit
        dual = 1 / price @ np.einsum("jnk,jnk->jn", phi.dual, phi.dual) * now.unit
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
