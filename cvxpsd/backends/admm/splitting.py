"""The four steps of an iteration, prepared for one scaling."""

import math

import numpy as np
from numpy.typing import NDArray

from cvxpsd.backends.admm import kernels
from cvxpsd.backends.admm.bin_step import BinStep
from cvxpsd.backends.admm.block import Block
from cvxpsd.backends.admm.certificate import duality_gap
from cvxpsd.backends.admm.data_step import DataStep, from_parts, residual_after
from cvxpsd.backends.admm.scaling import FORBIDDEN, Prior, State, sigma_weight
from cvxpsd.model.objective import Model
from cvxpsd.model.solution import Solution

_ZERO = 1e-3  # a solution this small, beside its multiplier, is judged by its absolute error
# φ's curvature in σ is J / σ. With a step size for each bin, σ is held to its copy with
# _HOLD · J / (σ + _FAINT)^0.75, where σ is in its source's unit.
_HOLD, _FAINT = 0.2, 0.05


class Splitting:
    """Source n is measured in `unit[n]` and held to its copy with ρ = λ / unit[n].

    φ is homogeneous, so that leaves one prox for every source.
    """

    def __init__(
        self, model: Model, prior: Prior, state: State, tol: float, last: "Splitting | None" = None
    ) -> None:
        self.model, self.unit, self.beta = model, state.unit, state.beta
        trials = model.data.shape[0]
        self.weight = sigma_weight(trials)
        # float32 rounds by 1e-7, and the linear step in σ multiplies that by its condition number.
        rounding = 1e-7 * max(prior.condition(state.beta) / 10, 1e3)
        dtype = np.float32 if rounding < tol and not state.stubborn else np.float64
        price = np.append(np.ones(2 * trials), self.weight)[:, None, None]
        self.phi = phi = Block(state.phi, self.unit[:, None], price, dtype)
        wanted = model.data, model.lam, self.unit, dtype, tol / 10
        self.data = state.fit if state.fit and state.fit.serves(*wanted) else DataStep(*wanted)
        self.smooth = prior.step(model.lam, self.unit, self.weight, self.beta, state.rough, dtype)
        if last and last.by_bin:
            self.smooth.inherit(last.smooth)
        self.by_bin: bool = isinstance(self.smooth, BinStep)
        self.prox_smoothness = self.smooth.prox
        self.flat = [a.reshape(len(a), -1) for a in (phi.x, phi.carry, phi.target)]
        self.relative = None if prior.relative is None else prior.relative.ravel().astype(dtype)
        self.base = 1 if self.relative is None else self.relative
        self.inverse = np.full(phi.x[-1].size, 1 / self.weight, dtype)
        self.root, self.newton_steps = self.base + self.flat[0][-1].clip(0), 8
        self.scale = self.unit[:, None].astype(dtype if 1e-15 < self.unit.max() < 1e15 else float)

    def fit_data(self) -> None:
        self.data(self.phi.target[:-1], self.phi.x[:-1])

    def fit_smoothness(self) -> None:
        self.smooth.linear(self.phi.target[-1], self.phi.x[-1])

    def prox_phi(self) -> None:
        kernels.prox_phi(*self.flat, self.root, self.inverse, self.newton_steps, self.relative)
        self.newton_steps = 1  # from here on the last root is close

    def refit_bins(self) -> None:
        """Fit the step sizes to each bin, if the linear step in σ allows that."""
        if self.by_bin:
            root = np.sqrt(np.maximum(self.phi.x[-1], 0) + _FAINT)
            inverse = root * np.sqrt(root) * (1 / (_HOLD * self.model.data.shape[0]))
            weight, self.inverse = 1 / inverse, inverse.ravel()
            self.phi.reprice(weight, -1)
            self.smooth.adapt(weight)
            self.newton_steps = 3

    def sigma(self) -> NDArray:
        return self.phi.x[-1] * self.scale

    def residual(self) -> float:
        """How far σ is from its copy."""
        copy = (self.root - self.base).reshape(len(self.unit), -1)
        return float(np.linalg.norm((self.phi.x[-1] - copy) * self.scale))

    def violation(self) -> float:
        """The residuals of feasibility and of the dual, over the size of φ's block and multiplier.

        Between the linear step and the prox, each block's distance from its copy bounds both.
        """
        phi = self.phi.pair()
        sizes = self.phi.norm(phi.primal / self.phi.unit), self.phi.norm(phi.dual / self.phi.price)
        apart = math.hypot(*(b.norm(b.x - b.primal()) for b in (self.phi, self.smooth.block)))
        return apart / (min(max(sizes[0], _ZERO * sizes[1]), sizes[1]) or 1.0)

    def state(self) -> State:
        return State(self.phi.pair(), self.smooth.block.pair(), self.unit, self.beta, fit=self.data)

    def result(self) -> tuple[NDArray, NDArray]:
        """σ and u from the linear step, whose u fits the data and whose σ is smooth.

        Where σ is near zero it is raised, by no more than the distance between the copies, so that
        φ stays as small as it is at the prox's copy.
        """
        x, copy, unit = self.phi.x, self.phi.primal(), self.unit[:, None]
        if (self.root == self.base).all() and abs(x).max() < 1e-3:
            return np.zeros(x.shape[1:]), np.zeros(self.model.data.shape, complex)
        apart = np.sqrt(2 * ((x[:-1] - copy[:-1]) ** 2).mean(axis=0))
        sigma = np.maximum(np.maximum(x[-1], copy[-1] / 2), apart)
        if self.relative is not None:
            sigma[self.relative.reshape(sigma.shape) > FORBIDDEN / 2] = 0
        return sigma * unit, from_parts(x[:-1] * (unit * (sigma > 0)), self.model.data)


def certify(model: Model, state: State, solution: Solution) -> float:
    """The duality gap; NaN with a `Custom` penalty, whose multipliers certify nothing."""
    if not model.is_declared():
        return math.nan
    target = from_parts((state.phi.primal - state.phi.dual * state.unit[:, None])[:-1], model.data)
    residual = residual_after(model.data, model.lam, state.unit, target)
    z = model.lam * state.rough.dual
    return duality_gap(model, solution.objective, solution._kept[1], residual, z)
