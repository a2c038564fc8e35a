"""The linear step in u, where some bins are held at zero or scattered samples are missing.

A bin that is held at zero must be left out of this step. Otherwise the step would go on putting
the data's echo there, until a multiplier had grown by the whole signal-to-noise ratio.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike, NDArray

from cvxpsd.backends.admm.u_update import DataStep, from_parts, to_parts
from cvxpsd.model.mixing import Observation
from cvxpsd.model.ridge import Ridge
from cvxpsd.model.window import dft, idft

# By which conjugate gradients cut their error: from nothing, and from the last iteration's answer.
_FIRST_REDUCTION, _REDUCTION = 1e-10, 0.1


def data_step_for(
    data: Observation,
    lam: float,
    unit: NDArray,
    allowed: NDArray,
    dtype: DTypeLike,
    accuracy: float,
) -> "DataStep | MaskedBins | IterativeStep":
    """The fastest step that is exact. `allowed` (N, L) is false in the bins held at zero."""
    if allowed.all() and data.gain.shape[1] == 1:
        return DataStep(data, lam, unit, dtype, accuracy)
    if np.ptp(data.gain) == 0:
        return MaskedBins(data, lam, unit, allowed, dtype, accuracy)
    return IterativeStep(data, lam, unit, allowed)


class MaskedBins:
    """With no window the bins do not mix, so those with the same mask share one `DataStep`."""

    method = "a matrix for each pattern of bins held at zero"

    def __init__(
        self,
        data: Observation,
        lam: float,
        unit: NDArray,
        allowed: NDArray,
        dtype: DTypeLike,
        accuracy: float,
    ) -> None:
        self.shape = 2 * len(data.y), -1, data.y.shape[-1]
        masks, which = np.unique(allowed.reshape(self.shape[1:]), axis=1, return_inverse=True)
        self.allowed, self.steps = allowed.astype(dtype), []
        y_by_bin = dft(data.y)
        for i in np.flatnonzero(masks.any(axis=0)):
            bins = np.flatnonzero(which == i)
            mixing = replace(data.mixing, matrix=data.mixing.matrix * masks[:, i])
            part = replace(
                data, mixing=mixing, y=idft(y_by_bin[..., bins]), gain=data.gain[..., bins]
            )
            self.steps.append((bins, DataStep(part, lam, unit, dtype, accuracy)))

    def __call__(self, target: NDArray, out: NDArray) -> None:
        for bins, step in self.steps:
            given = target.reshape(self.shape).take(bins, axis=2)
            step(given, found := np.empty_like(given))
            out.reshape(self.shape)[..., bins] = found
        out *= self.allowed


class IterativeStep:
    """For any gain and any mask, by `Ridge`."""

    method = "conjugate gradients"

    def __init__(self, data: Observation, lam: float, unit: NDArray, allowed: NDArray) -> None:
        self.data, self.unit, self.allowed = data, unit[:, None], allowed
        self.ridge = Ridge(data, allowed * self.unit / lam)
        self.residual: NDArray | None = None

    def __call__(self, target: NDArray, out: NDArray) -> None:
        u = from_parts(target * (self.allowed * self.unit), self.data)
        reduction = _FIRST_REDUCTION if self.residual is None else _REDUCTION
        self.residual, _ = self.ridge.residual(
            self.data.y - self.data.forward(u), reduction, self.residual
        )
        out[:] = to_parts(u + self.ridge.u(self.residual), self.data) / self.unit
