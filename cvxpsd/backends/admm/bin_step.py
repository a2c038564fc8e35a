"""Norms of σ's own differences along frequency, with a step size for every bin.

A difference that has settled at zero is held there firmly, and one at a kink is left free to move.
That saves a third of the iterations at 128 bins, and nine tenths at 1,280. The constants were
fitted, by iteration count, to 13 problems of 32 to 1,280 bins.
"""

import numpy as np
from numpy.typing import DTypeLike, NDArray

from cvxpsd.backends.admm.banded import Banded
from cvxpsd.backends.admm.norm_step import NormStep
from cvxpsd.support.jit import kernel

_FIRM = 0.35  # beta, in units of the multiplier's limit over the typical difference
_SLACK = 0.01  # of its limit: a multiplier closer to it than this gains no more freedom
_FLAT = 0.1  # of the typical difference: one smaller than this is held no more firmly
_LEAP = 30.0  # the most that one refit may change a step size; with more, the solve can cycle


class BinStep(NormStep):
    def _prepare(self, unit: NDArray, weight: float, beta: NDArray, dtype: DTypeLike) -> None:
        shape = self.block.x.shape
        self.banded = Banded(shape[1:], self.norms.table, self.norms.taps)
        self.block.price = prices = np.broadcast_to(self.block.price, shape).astype(dtype, "C")
        self.banded.factor(np.full(shape[1:], weight, dtype), prices)

    def linear(self, target: NDArray, out: NDArray) -> None:
        self.banded(target, self.block.target, out, self.block.x)

    def adapt(self, weight: NDArray) -> None:
        """Refit each beta to its bin. σ is now held to its own target with `weight` (N, L)."""
        block = self.block
        p, beta = block.primal(), np.array(block.price)
        for (span, _), term, level in zip(self.norms.spans, self.terms, self.levels, strict=True):
            size, units = abs(p[span]), np.asarray(block.unit)[span]
            typical = (size.mean(axis=2, keepdims=True) * units).sum(axis=1) / units.sum(axis=1)
            slope, levels = term[3].reshape(size.shape), level + np.zeros(len(weight))
            _refit(beta[span], size, abs(p - block.target)[span], slope, levels, typical[:, 0])
        self._reprice(beta)
        self.banded.factor(weight, beta)

    def inherit(self, old: "BinStep") -> None:
        """Go on with the step sizes of another scaling. `adapt` must follow."""
        self._reprice(np.asarray(old.block.price * (self.block.unit / old.block.unit)))
        self.levels = old.levels

    def _reprice(self, beta: NDArray) -> None:
        beta = beta.astype(self.block.x.dtype, copy=False)
        change = self.block.price / beta
        for (span, _), term in zip(self.norms.spans, self.terms, strict=True):
            term[3].reshape(beta[span].shape)[:] *= change[span]
        self.block.reprice(beta)


@kernel
def _refit(
    beta: NDArray, size: NDArray, dual: NDArray, slope: NDArray, levels: NDArray, typical: NDArray
) -> None:
    """Arrays are (norms, N, L). The scaled multiplier `dual` is at most level · slope."""
    for i in range(beta.shape[0]):
        usual = typical[i] + 1e-20
        for n in range(beta.shape[1]):
            for k in range(beta.shape[2]):
                limit = levels[n] * slope[i, n, k]
                slack = max(1 - dual[i, n, k] / (limit + 1e-30), 0) + _SLACK
                root = np.sqrt(size[i, n, k] / usual + _FLAT)
                change = _FIRM * limit / usual * np.sqrt(slack / root) / root
                change = min(max(change, 1 / _LEAP), _LEAP)
                beta[i, n, k] = min(max(beta[i, n, k] * change, 1e-3), 1e12)
