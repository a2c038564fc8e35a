"""Where a solve starts, and how it chooses and revises its own step sizes.

The constants were fitted, by iteration count, to 56 problems of varied scene, size and order.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import DTypeLike, NDArray

from cvxpsd.backends.admm.block import Pair
from cvxpsd.backends.admm.data_step import DataStep, to_parts
from cvxpsd.model.mixing import energy
from cvxpsd.model.objective import Model
from cvxpsd.model.solution import Solution

# A warm start inherits a scaling, and its small movements would mislead a new one.
_FIRST_RETUNE, _FIRST_WARM_RETUNE = 36, 250
FORBIDDEN = 1e9  # a weight on φ that holds its bin at zero


class Prior(Protocol):
    """What the ADMM needs of the smoothness terms."""

    shape: tuple[int, ...]  # of their block
    relative: NDArray | None  # (N, L): φ's weight in each bin

    def start(self, sigma: NDArray) -> Pair: ...

    def refuse_if_unsolvable(self) -> None:
        """Raise if no σ meets the terms, or if their cost falls without end."""

    def first_beta(self) -> NDArray:
        """How firmly each part of the block is held to its copy, relative to u."""

    def beta_range(self) -> tuple[float, NDArray | float]: ...

    def condition(self, beta: NDArray) -> float:
        """The condition number of the linear step."""

    def balance(self, pair: Pair, unit: NDArray) -> tuple[NDArray, NDArray]:
        """The squared sizes of each part's value and multiplier, in the scaled metric."""

    def step(
        self, lam: float, unit: NDArray, weight: float, beta: NDArray, start: Pair, dtype: DTypeLike
    ) -> Any:
        """An object with a `block`, `linear(target, out)` and `prox()`."""


class State(NamedTuple):
    """All that a solve needs to go on."""

    phi: Pair  # (2J + 1, N, L): u's real and imaginary parts, then σ
    rough: Pair  # the smoothness block
    unit: NDArray  # (N,)
    beta: NDArray
    stubborn: bool = False  # it has run so long that rounding may be what holds it up
    fit: DataStep | None = None  # the last linear step in u, in case it can serve again


def sigma_weight(trials: int) -> float:
    """How firmly σ is held to its copy, relative to u; φ's curvature in σ grows with J."""
    return 0.8 * trials


def first_state(model: Model, prior: Prior, start: Solution | State | None) -> State:
    if isinstance(start, State):
        whole = _ratio(*prior.balance(start.rough, start.unit)[::-1])
        beta = np.clip(0.5 * whole, start.beta / 10, start.beta * 10)
        return start._replace(beta=np.clip(beta, *prior.beta_range()), stubborn=False)
    data, trials = model.data, model.data.shape[0]
    if start is None or not start.sigma.any():
        u = data.ridge(model.lam / model.amplitude())
        sigma = np.sqrt(energy(u).mean(axis=1, keepdims=True) / trials) + np.zeros(data.shape[1:])
        primal = np.concatenate([to_parts(u, data), sigma[None]])
        phi = Pair(primal, np.zeros_like(primal))
    elif (old := start._state) and np.array_equal(
        start._model.data.mixing.phase, data.mixing.phase
    ):
        if (old.rough.primal.shape, old.beta.shape) == (prior.shape, prior.first_beta().shape):
            return first_state(model, prior, old)
        sigma, phi = start.sigma, old.phi
    else:  # the multiplier is φ's gradient
        sigma, parts = start.sigma, to_parts(start.u, data)
        slope = parts / (sigma + 1e-6 * sigma.max())
        dual = np.concatenate([slope, (trials - (slope**2).sum(axis=0))[None] / 2])
        phi = Pair(np.concatenate([parts, sigma[None]]), dual * model.lams / model.lam)
    # φ's curvature in u is λ / σ, so a source's unit follows its amplitude.
    size = np.sqrt((sigma**2).mean(axis=1))
    size = np.maximum(size, 0.02 * size.max() or model.amplitude())
    typical = size @ size / size.sum()
    unit = 0.65 * typical * (size / typical) ** 0.85
    if model.relative is not None:
        unit /= np.exp(np.log(model.relative).mean(axis=1))
    return State(phi, prior.start(sigma), unit, prior.first_beta())


def extrapolate(trail: list[tuple[float, State]], place: float) -> State | None:
    """The line through a path's last two states, at `place`; or the last state."""
    if len(trail) < 2 or trail[0][0] == trail[1][0]:
        return trail[-1][1] if trail else None
    (before, old), (last, new) = trail
    reach = (place - last) / (last - before)
    if not 0 < reach < 3:
        return new
    return _ahead(old, new, reach)


def _ahead(old: State, new: State, reach: float) -> State:
    phi, rough = (
        Pair(*(y + reach * (y - x) for x, y in zip(a, b, strict=True)))
        for a, b in ((old.phi, new.phi), (old.rough, new.rough))
    )
    return new._replace(phi=phi, rough=rough)


class Tuner:
    """Rebalances the step sizes a few times, at ever longer intervals, so convergence is kept.

    A block whose value is still moving more than its multiplier is held too firmly, and the
    reverse. The movement is measured over the last part of each interval.
    """

    def __init__(self, prior: Prior, warm: bool) -> None:
        self.prior = prior
        self.before: State | None = None
        self.due = _FIRST_WARM_RETUNE if warm else _FIRST_RETUNE

    def is_due(self, iteration: int) -> bool:
        return iteration in (round(0.84 * self.due), self.due)

    def retune(self, now: State) -> State | None:
        """A better scaled state, or None to go on as before."""
        before, self.before = self.before, None if self.before else now
        if before is None:
            return None
        stubborn, self.due = self.due > 400, self.due * (3 if self.due < 200 else 2)
        phi, rough = (
            Pair(a.primal - b.primal, a.dual - b.dual)
            for a, b in ((now.phi, before.phi), (now.rough, before.rough))
        )
        price = np.append(np.ones(len(phi.primal) - 1), sigma_weight(len(phi.primal) // 2))
        primal = price @ np.einsum("jnk,jnk->jn", phi.primal, phi.primal) / now.unit
        dual = 1 / price @ np.einsum("jnk,jnk->jn", phi.dual, phi.dual) * now.unit
        overall = _ratio(primal.sum(), dual.sum())
        each = _ratio(primal + 1e-3 * primal.mean(), dual + 1e-3 * dual.mean()) / overall
        factor = np.clip(np.sqrt(3.8 * overall), 0.2, 5) * np.clip(each, 0.1, 10) ** 0.23
        unit = now.unit * factor
        moved, whole = (_ratio(*self.prior.balance(x, unit)[::-1]) for x in (rough, now.rough))
        kept = now.beta * np.exp(np.log(factor).mean())
        beta = np.clip(
            np.clip(0.75 * np.sqrt(moved * whole), kept / 100, kept * 100), *self.prior.beta_range()
        )
        # What is still moving moves slowly and steadily, so a jump ahead saves some of the way.
        return _ahead(before, now, 0.7)._replace(unit=unit, beta=beta, stubborn=stubborn)


def _ratio(a: NDArray, b: NDArray) -> NDArray:
    """√(a / b), kept finite; 1 if both are zero."""
    pad = 1e-30 * (a + b) + 1e-300
    return np.sqrt((a + pad) / (b + pad))
