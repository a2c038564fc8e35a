"""The four steps of an iteration, prepared for one scaling."""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.backends.admm import prox
from cvxpsd.backends.admm.state import Block
from cvxpsd.backends.admm.step_sizes import PenaltyStep, State, sigma_weight
from cvxpsd.backends.admm.u_update import from_parts, u_update_for
from cvxpsd.model.objective import Model

# φ's curvature in σ is J / σ. With a step size for each bin, σ is held to its copy with
# _HOLD · J / (σ + _FAINT)^0.75, where σ is in its source's unit.
_HOLD, _FAINT = 0.2, 0.05
_AT_A_LIMIT = 10.0  # how much more firmly a bin is held while it rests on its floor or ceiling
_SETTLING = 50  # steps of the penalties alone, which cost about 20 whole iterations
_SINGLE_PRECISION = 5e-4  # the least `tol` that it is good for


class Splitting:
    """Source n is measured in `unit[n]` and held to its copy with ρ = λ / unit[n].

    φ is homogeneous, so that leaves one prox for every source.
    """

    def __init__(self, model: Model, penalties: PenaltyStep, state: State, tol: float) -> None:
        self.model, self.penalties, self.unit = model, penalties, state.unit
        form, trials, unit = penalties.form, model.data.shape[0], state.unit[:, None]
        weight = sigma_weight(trials)
        self.weight: NDArray | float = weight
        dtype = np.float32 if tol > _SINGLE_PRECISION and not state.stubborn else np.float64
        rho = np.append(np.ones(2 * trials), weight)[:, None, None]
        self.phi = phi = Block(state.phi, unit, rho, dtype)
        allowed = form.ceiling > 0
        self.purpose = model.data, model.lam, self.unit.tobytes(), allowed.tobytes(), dtype, tol
        if state.fit is not None and state.fit[0] == self.purpose:
            self.data = state.fit[1]
        else:
            self.data = u_update_for(model.data, model.lam, self.unit, allowed, dtype, tol / 10)
        penalties.restart(state.penalties, self.unit, weight, rough=dtype is np.float32)

        self.flat = [a.reshape(len(a), -1) for a in (phi.x, phi.carry, phi.target)]
        self.relative = None if model.relative is None else model.relative.ravel().astype(dtype)
        self.limits = None
        if form.floor.any() or np.isfinite(form.ceiling).any():
            limits = np.array([form.floor, form.ceiling]) / unit
            self.limits = limits.clip(max=1e30).reshape(2, -1).astype(dtype)
        self.base = 1 if self.relative is None else self.relative
        self.inverse = np.full(phi.x[-1].size, 1 / weight, dtype)
        self.root, self.newton_steps = self.base + self.flat[0][-1].clip(0), 8

    def fit_data(self) -> None:
        self.data(self.phi.target[:-1], self.phi.x[:-1])

    def fit_penalties(self) -> None:
        self.penalties.linear(self.phi.target[-1], self.phi.x[-1])

    def prox_phi(self) -> None:
        given = self.root, self.inverse, self.newton_steps, self.relative, self.limits
        prox.prox_phi(*self.flat, *given)
        self.newton_steps = 1  # from here on the last root is close

    def prox_penalties(self) -> None:
        self.penalties.prox()

    def find_multipliers(self) -> None:
        """Find the penalties' multipliers for a σ that came without them, while φ stands still."""
        for _ in range(_SETTLING):
            self.fit_penalties()
            self.prox_penalties()

    def refit_bins(self) -> None:
        """Fit the step sizes to each bin, if the linear step in σ allows that."""
        if not self.penalties.system.by_bin:
            return
        if self.penalties.form.cones is None:  # whose rows have one price, which suits one weight
            self.weight = self._weight_by_bin()
            self.inverse = 1 / self.weight.ravel()
            self.phi.set_rho(self.weight, -1)
            self.newton_steps = 3
        self.penalties.refit(self.weight)

    def _weight_by_bin(self) -> NDArray:
        root = np.sqrt(np.maximum(self.phi.x[-1], 0) + _FAINT)
        weight = _HOLD * self.model.data.shape[0] / (root * np.sqrt(root))
        if self.limits is not None:
            floor, ceiling = self.base + self.limits
            resting = (self.root >= ceiling) | ((self.root <= floor) & (self.limits[0] > 0))
            weight.ravel()[resting] *= _AT_A_LIMIT
        return weight

    def sigma(self) -> NDArray:
        return self.penalties.sigma.astype(float)

    def state(self) -> State:
        return State(
            self.phi.pair(), self.penalties.state(), self.unit, fit=(self.purpose, self.data)
        )

    def result(self) -> tuple[NDArray, NDArray]:
        """σ and u from the linear step, whose u fits the data and whose σ is smooth.

        Where σ is near zero it is raised, by no more than the distance between the copies, so that
        φ stays as small as it is at the prox's copy.
        """
        x, copy, unit = self.phi.x, self.phi.primal(), self.unit[:, None]
        if (self.root == self.base).all() and abs(x).max() < 1e-3:
            return np.zeros(x.shape[1:]), np.zeros(self.model.data.shape, complex)
        apart = np.sqrt(2 * ((x[:-1] - copy[:-1]) ** 2).mean(axis=0))
        sigma = np.maximum(self.sigma(), np.maximum(copy[-1] / 2, apart) * unit)
        sigma = sigma.clip(self.penalties.form.floor, self.penalties.form.ceiling)
        return sigma, from_parts(x[:-1] * (unit * (sigma > 0)), self.model.data)
