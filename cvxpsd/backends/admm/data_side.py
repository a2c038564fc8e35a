"""The u-update, together with the blocks that act on it alone: those of u and of the residual."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cvxpsd.backends.admm import tuning
from cvxpsd.backends.admm.compiler.form import StandardForm
from cvxpsd.backends.admm.splits import CopyBlock, EntrywiseBlock, Pools, SplitBlock
from cvxpsd.backends.admm.state import SplitState
from cvxpsd.backends.admm.u_update import (
    LeastSquares,
    SampleUpdate,
    UUpdate,
    sample_update_for,
    to_parts,
    u_update_for,
)
from cvxpsd.model.objective import Model
from cvxpsd.model.observation import Observation

_MOST = 0.995  # of the pools: a change of ρ in fewer than the rest can wait


class DataSide:
    """Finds u, and moves the blocks of any terms that take u or the residual.

    Attributes:
        splits: the block of "u" and that of the "residual", if there are such terms.
    """

    update: UUpdate

    def __init__(self, model: Model, form: StandardForm, accuracy: float) -> None:
        self.model = model
        self.allowed = form.ceiling > 0
        self.accuracy = accuracy
        self.splits: dict[str, SplitBlock] = {}
        for name, split in form.splits.items():
            if split.form is None:
                self.splits[name] = CopyBlock(split, self._pools(name))
            else:
                self.splits[name] = EntrywiseBlock(split, self._pools(name), model.lam)
        self.copies = [each for each in self.splits.values() if isinstance(each, CopyBlock)]

    def _pools(self, name: str) -> Pools:
        """ρ may differ wherever the u-update stays in closed form."""
        data = self.model.data
        trials, sources, bins = data.shape
        if name == "u":
            return Pools((2 * trials, sources, bins), [(1, sources, 1), (1, 1, 1)], 1, data.gates)
        _, gates, elements, pulses = data.y.shape
        choices = [(1, gates, 1, 1, 1), (1, 1, 1, 1, 1)]
        if self.allowed.all():
            choices.insert(0, (trials, gates, 1, pulses, 1))
            if data.synthesis.slots is not None:
                choices.insert(0, (trials, gates, elements, pulses, 1))
        return Pools((*data.y.shape, 2), choices, 1, gates)

    def without_outliers(self) -> Observation:
        """The data, with each sample shrunk if the loss weighs it less than most. For a start."""
        data = self.model.data
        split = self.splits.get("residual")
        if not isinstance(split, EntrywiseBlock):
            return data
        weights = split.weights_at(_flat(data.y)).reshape(*data.y.shape, 2).mean(axis=-1)
        usual = np.median(weights, axis=(0, 2, 3), keepdims=True)
        shrinkage = np.divide(weights, usual, out=np.ones_like(weights), where=weights < usual)
        return replace(data, y=data.y * shrinkage)

    def first_states(self, u: NDArray, scale: NDArray) -> dict[str, SplitState]:
        """Those of the blocks at this u (J, G·N, K), if the sources have this scale."""
        data = self.model.data
        by_gate = scale.reshape(data.gates, -1).mean(axis=1)
        states = {}
        if "u" in self.splits:
            rho = tuning.FIRST_U_RHO / by_gate
            states["u"] = self.splits["u"].first_state(to_parts(u, data).ravel(), rho)
        if "residual" in self.splits:
            rho = tuning.FIRST_RESIDUAL_RHO / (by_gate * data.mixing.norm**2)
            state = self.splits["residual"].first_state(_flat(data.y - data.forward(u)), rho)
            states["residual"] = state._replace(rho=self._limited("residual", state.rho, scale))
        return states

    def states(self) -> dict[str, SplitState]:
        return {name: split.state() for name, split in self.splits.items()}

    def restart(
        self, states: dict[str, SplitState], scale: NDArray, gamma: float, dtype: type
    ) -> None:
        """Go on from these states, with u in units of `scale` (G·N,) and in this precision."""
        data = self.model.data
        lam = self.model.lam
        self.scale = scale[:, None]
        self.dtype = dtype
        for name, split in self.splits.items():
            split.restart(states[name], gamma)

        rho = 1 / scale
        if "u" in self.splits:
            rho = rho + self.splits["u"].rho.ravel()
            self.phi_share = (1 / (scale * rho))[:, None]
        problem = LeastSquares(
            data, data.weights, 1 / (lam * rho), scale, self.allowed, dtype, self.accuracy
        )
        if "residual" in self.splits:
            weights = lam * self.splits["residual"].rho[..., 0]
            weights = np.broadcast_to(weights, (*weights.shape[:-1], data.y.shape[-1]))
            if not self.allowed.all():  # conjugate gradients can leave the holes out
                weights = weights * data.weights
            self.update = sample_update_for(problem._replace(weights=weights))
        else:
            self.update = u_update_for(problem)

    def refitted(self) -> dict[str, SplitState] | None:
        """The states with a better ρ; or None, if the present one will do."""
        states = self.states()
        largest_change = 1.0
        for name, split in self.splits.items():
            secant = split.secant(states[name].rows)
            near = secant.clip(
                split.rho / tuning.MAX_SPLIT_CHANGE, split.rho * tuning.MAX_SPLIT_CHANGE
            )
            rho = self._limited(name, np.where(secant > 0, near, 0), self.scale)
            log_change = abs(np.log(rho / split.rho))
            largest_change = max(largest_change, np.exp(np.quantile(log_change, _MOST)))
            states[name] = states[name]._replace(rho=rho)
        return states if largest_change > tuning.WORTHWHILE_CHANGE else None

    def _limited(self, name: str, rho: NDArray, scale: NDArray) -> NDArray:
        """Keep ρ in range. The elements share that of their pulse, unless theirs is far lower."""
        if name == "u":
            unit = 1 / (scale.reshape(rho.shape) if rho.size == scale.size else scale.mean())
            return rho.clip(*(limit * unit for limit in tuning.U_RHO_RANGE))
        data = self.model.data
        by_gate = scale.reshape(rho.shape[1], -1).mean(axis=1).reshape(1, -1, 1, 1, 1)
        unit = 1 / (by_gate * data.mixing.norm**2)
        rho = rho.clip(*(limit * unit for limit in tuning.RESIDUAL_RHO_RANGE))
        is_usual = rho >= tuning.OWN_RHO_BELOW * rho.mean(axis=2, keepdims=True)
        shared = np.mean(rho, axis=2, keepdims=True, where=is_usual)
        return np.where(is_usual, shared, rho)

    def update_u(self, target: NDArray, out: NDArray) -> None:
        """Write u to `out`, given φ's target. Both are (2J, G·N, K), in each source's scale."""
        if "u" in self.splits:
            own = self.splits["u"].target().reshape(target.shape) / self.scale
            target = (own + self.phi_share * (target - own)).astype(out.dtype)
        if "residual" in self.splits:
            assert isinstance(self.update, SampleUpdate)
            y = self.model.data.y
            wanted = self.splits["residual"].target().view(complex).reshape(y.shape)
            self.residual = y - self.update.fit(y - wanted, target, out)
        else:
            self.update(target, out)

    def prox(self, u: NDArray, x: NDArray) -> None:
        """Move the blocks, given the u from `update_u` and the x-update's flat x."""
        if "u" in self.splits:
            self.splits["u"].prox((u * self.scale).ravel(), x)
        if "residual" in self.splits:
            self.splits["residual"].prox(_flat(self.residual), x)


def _flat(residual: NDArray) -> NDArray:
    return residual.ravel().view(float)
