"""Small problems with random scenes, scales, stencils and structures, to test the ADMM's stop."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

from cvxpsd import TGV, TV, Constraint, Custom, Norm, Penalty, Problem, Stencil, diff

Generator = np.random.Generator


class Declared(Penalty):
    def __init__(self, *norms: Norm) -> None:
        self.given = list(norms)

    def norms(self) -> list[Norm]:
        return self.given


def _taps(rng: Generator, longest: int) -> tuple[float, ...]:
    """A few taps, maybe far apart. Most sum to zero, as a difference does."""
    taps = np.zeros(rng.integers(2, longest + 1))
    places = np.unique([0, len(taps) - 1, *rng.integers(len(taps), size=rng.integers(3))])
    taps[places] = rng.normal(size=len(places))
    if rng.random() < 0.8:
        taps[places] -= taps[places].mean()
    return tuple(taps * 10 ** rng.uniform(-2, 2))


def _stencils(rng: Generator, shape: tuple[int, int]) -> Penalty:
    axis = str(rng.choice(["frequency", "frequency", "source"]))
    stencil = Stencil(_taps(rng, shape[1] if axis == "frequency" else 3), axis)
    weights = rng.uniform(0, 2, shape[1]).round(1) if rng.random() < 0.3 else 1.0
    return Declared(Norm((stencil,), weights))


def _two_parts(rng: Generator, shape: tuple[int, int]) -> Penalty:
    """σ is split into parts, and each pays a norm of its own."""
    first = np.array(_taps(rng, 4))
    first /= abs(first).max()
    axis = str(rng.choice(["frequency", "source"]))
    second = np.array(_taps(rng, 3))
    return Declared(
        Norm((Stencil(tuple(first)), Stencil(tuple(-first), variable=1))),
        Norm((Stencil(tuple(second / abs(second).max()), axis, 1),), rng.uniform(0.5, 3)),
    )


def _built_in(rng: Generator, shape: tuple[int, int]) -> Penalty:
    order = int(rng.integers(1, 5))
    choices = TV(order), TV(axis="both"), TGV(3), TGV(2, "source"), TV(order) + TV(axis="source")
    return choices[rng.integers(len(choices))]


def _written(rng: Generator, shape: tuple[int, int]) -> Penalty:
    """A norm of a linear map, both written in CVXPY."""
    matrix, weights = rng.normal(size=(shape[1], 5)), rng.uniform(0.2, 3, shape)
    maps: list[Callable] = [
        lambda s: diff(s, 2),
        lambda s: cp.diff(s, axis=1),
        lambda s: cp.multiply(weights, diff(s)),
        lambda s: s[1:] - s[:-1] + diff(s)[1:],
        lambda s: s @ matrix,
        lambda s: s - s[:, ::-1],
        lambda s: s - cp.Variable((shape[0], 1)) @ np.ones((1, shape[1])),
    ]
    norms: list[Callable] = [
        lambda v: cp.sum(cp.abs(v)),
        lambda v: cp.sum(cp.norm(v, 2, axis=0)),
        lambda v: cp.sum(cp.norm(v, 2, axis=1)),
        lambda v: cp.sum(cp.pos(v)) + 2 * cp.sum(cp.neg(v)),
        lambda v: cp.norm(v, "fro"),
        lambda v: cp.max(cp.abs(v)),
    ]
    linear, norm = maps[rng.integers(len(maps))], norms[rng.integers(len(norms))]
    return Custom(lambda s: norm(linear(s)))


def _limits(rng: Generator, root: NDArray) -> Callable[[float], Constraint]:
    """A mask, a ceiling, a floor or a limit on the slope, for any scale of σ."""
    mask, top = rng.random(root.shape) < 0.1, root.max() * rng.uniform(0.3, 0.8)
    choices: list[Callable] = [
        lambda s, top: [s[mask] == 0] * bool(mask.any()),
        lambda s, top: [s[:, :2] == 0, s <= top],
        lambda s, top: s <= top,
        lambda s, top: diff(s) <= top / 4,
        lambda s, top: cp.sum(s) <= top * root.size / 10,
    ]
    limit = choices[rng.integers(len(choices))]
    return lambda scale: Constraint(lambda s: limit(s, scale * top))


def _scene(rng: Generator) -> tuple[NDArray, NDArray, NDArray, float]:
    """The samples, the mixing, the true σ and the noise's amplitude."""
    sources, pulses, trials = rng.integers(3, 9), rng.integers(8, 41), rng.integers(1, 4)
    elements = rng.integers(sources // 2 + 2, sources + 5)
    sines = np.sort(rng.uniform(-0.05, 0.05, sources) + np.linspace(-0.7, 0.7, sources))
    mixing = np.exp(1j * np.pi * np.outer(np.arange(elements), sines))
    apart = (np.fft.fftfreq(pulses) - rng.uniform(0, 1, (sources, 1)) + 0.5) % 1 - 0.5
    amplitude = 10 ** -(rng.uniform(0, 2.5) * rng.random((sources, 1)))
    root = amplitude * np.exp(-((apart / rng.uniform(0.04, 0.3)) ** 2))

    def white(*shape: int) -> NDArray:
        return rng.normal(0, 0.5**0.5, (*shape, 2)) @ (1, 1j)

    noise = 10 ** rng.uniform(-2, -0.3)
    signals = np.fft.ifft(root * white(trials, sources, pulses), norm="ortho")
    y = mixing @ signals + noise * white(trials, elements, pulses)
    if rng.random() < 0.15:
        y = np.ma.array(y, mask=rng.random(y.shape) < 0.1)
    return y, mixing, np.fft.fftshift(root, axes=1), noise


def random_problem(seed: int) -> tuple[Problem, Problem, float]:
    """A problem of unit scale; the same one with y, and so σ, scaled by a factor; and that."""
    rng = np.random.default_rng(seed)
    y, mixing, root, noise = _scene(rng)
    lam, window = noise * 10 ** rng.uniform(-1, 0.3), str(rng.choice(["boxcar", "hamming"]))
    kinds = _stencils, _two_parts, _built_in, _written
    penalty = kinds[seed % len(kinds)](rng, root.shape)
    rough = penalty.value(root * rng.rayleigh(0.8, root.shape))
    alpha, weight = (
        rough * 10 ** rng.uniform(-1, -0.2),
        lam * root.sum() / rough * rng.uniform(0.1, 2),
    )
    is_bound = rng.random() < 0.5
    limits = [_limits(rng, root)] if rng.random() < 0.3 else []

    def at(scale: float) -> Problem:
        term = penalty <= scale * alpha if is_bound else scale * weight * penalty
        return Problem(scale * y, mixing, scale * lam, [term, *(f(scale) for f in limits)], window)

    scale = 10 ** rng.uniform(-8, 8)
    return at(1.0), at(scale), scale
