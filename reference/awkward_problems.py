"""Small random problems, each stated twice: in an awkward way, and plainly, with the same solution.

A seed picks a part of the model and a kind of awkwardness, so consecutive seeds cover every pair.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

from cvxpsd import TV, Constraint, Custom, Huber, Problem, diff

Generator = np.random.Generator


class Statement(NamedTuple):
    """Terms for the awkward problem and for the plain one, a factor on y, and a start."""

    awkward: list[Any]
    plain: list[Any]
    gain: float = 1.0
    start: NDArray | None = None


class Twins(NamedTuple):
    name: str
    awkward: Problem
    plain: Problem
    start: NDArray | None


def _l1(x: cp.Expression) -> cp.Expression:
    return cp.sum(cp.abs(x))


def _white(rng: Generator, *shape: int) -> NDArray:
    return rng.normal(0, 0.5**0.5, (*shape, 2)) @ (1, 1j)


def _a_start_of_any_size(rng: Generator, sigma: NDArray) -> Statement:
    start = 10 ** rng.uniform(-12, 8) * rng.random(sigma.shape) ** 4
    return Statement([0.2 * TV()], [0.2 * TV()], start=start)


def _a_basis_of_powers(rng: Generator, sigma: NDArray) -> Statement:
    bins = sigma.shape[-1]
    powers = np.vander(np.arange(bins, dtype=float), rng.integers(3, 6))

    def off_a_polynomial(basis: NDArray) -> Custom:
        def f(s: cp.Expression) -> cp.Expression:
            rows = cp.reshape(s, (-1, bins), order="C")
            return cp.sum_squares(rows - cp.Variable((rows.shape[0], basis.shape[1])) @ basis.T)

        return Custom(f)

    return Statement(
        [0.4 * off_a_polynomial(powers)], [0.4 * off_a_polynomial(np.linalg.qr(powers).Q)]
    )


def _huge_weights(rng: Generator, sigma: NDArray) -> Statement:
    """Past some size, a weight on an absolute value is a constraint."""
    is_flat = rng.random(sigma.shape) < 0.4
    weights = np.where(is_flat, 10 ** rng.uniform(4, 9), 0.2)
    flat = Constraint(lambda s: cp.multiply(is_flat, diff(s)) == 0)
    return Statement([1 * TV(weights=weights)], [0.2 * TV(), flat])


def _a_prior_far_above_the_data(rng: Generator, sigma: NDArray) -> Statement:
    terms = [0.1 * TV(2), Custom(lambda s: cp.sum_squares(s - sigma))]
    return Statement(terms, terms, gain=10 ** -rng.uniform(2, 7))


def _zeros_through_a_norm(rng: Generator, sigma: NDArray) -> Statement:
    first = rng.integers(sigma.shape[-1] - 2)
    notch = np.zeros(sigma.shape)
    notch[..., first : first + 2] = 1
    norm = (_l1, cp.sum_squares, cp.max)[rng.integers(3)]
    awkward = Custom(lambda s: norm(cp.multiply(notch, s))) <= 0
    return Statement(
        [0.2 * TV(), awkward], [0.2 * TV(), Constraint(lambda s: s <= 1e3 * (1 - notch))]
    )


def _a_penalty_in_other_units(rng: Generator, sigma: NDArray) -> Statement:
    unit = 10 ** rng.uniform(-8, 8)
    alpha = TV().value(sigma) / 2
    return Statement([Custom(lambda s: _l1(unit * diff(s))) <= unit * alpha], [TV() <= alpha])


AWKWARD: list[Callable[[Generator, NDArray], Statement]] = [
    _a_start_of_any_size,
    _a_basis_of_powers,
    _huge_weights,
    _a_prior_far_above_the_data,
    _zeros_through_a_norm,
    _a_penalty_in_other_units,
]
PARTS = "least squares", "Huber's loss", "an l1 loss", "a term in u", "coupled gates", "any times"
PAIRS = len(AWKWARD) * len(PARTS)


def twins(seed: int) -> Twins:
    rng = np.random.default_rng(seed)
    awkwardness = AWKWARD[seed % len(AWKWARD)]
    part = PARTS[seed // len(AWKWARD) % len(PARTS)]
    gates = (3,) if part == "coupled gates" else ()
    sources = rng.integers(1, 4)
    pulses = rng.integers(8, 15)
    centres = rng.uniform(0, 1, (*gates, sources, 1))
    sigma = 0.3 + 3 * np.cos(np.pi * (np.arange(pulses) / pulses - centres)) ** 8
    mixing = _white(rng, sources + rng.integers(1, 3), sources)
    y = mixing @ np.fft.ifft(sigma * _white(rng, *sigma.shape), norm="ortho")
    y += 0.2 * _white(rng, *y.shape)

    shared: list[Any] = []
    options: dict[str, Any] = {"gates": bool(gates)}
    if part.endswith("loss"):
        y += 30 * (rng.random(y.shape) < 0.04)
        options["loss"] = Huber(0.7) if part == "Huber's loss" else Custom(_l1)
    elif part == "a term in u":
        shared = [0.1 * Custom(_l1, of="u")]
    elif part == "coupled gates":
        shared = [0.05 * TV(axis="gate")]
    elif part == "any times":
        options["times"] = np.arange(pulses) + rng.uniform(-0.3, 0.3, pulses)

    stated = awkwardness(rng, sigma)
    lam = 10 ** rng.uniform(-1.3, -0.3)
    awkward, plain = (
        Problem(stated.gain * y, mixing, lam, [*terms, *shared], **options)
        for terms in (stated.awkward, stated.plain)
    )
    name = f"{awkwardness.__name__.strip('_').replace('_', ' ')}, with {part}"
    return Twins(name, awkward, plain, stated.start)
