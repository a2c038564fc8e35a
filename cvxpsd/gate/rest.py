"""The part of a gate's samples that no source can explain. It should be white noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cvxpsd.gate.array import Array
from cvxpsd.model.mixing import apply, energy
from cvxpsd.model.window import dft

_QUIET = 0.2  # of the noise: a mode that the sources can fill no more than this counts as outside
_SURE = 5.0  # standard deviations by which the rest must differ from white noise
_RARE = 7.0  # minus the log of the chance that white noise seems correlated in time
_COLOURED = 0.05  # a correlation that a receiver's own filter may give
_ROUNDING = 1e-10  # of a gate's energy
_UNEVEN = 0.1  # the squared relative spread of the elements' noise that still passes for white


@dataclass(frozen=True, eq=False)
class Rest:
    """Samples `y` (J, M, L) that span `modes` directions in space, and `samples` in time."""

    y: NDArray
    modes: int
    samples: int
    rounding: float  # an energy that is too small, beside the gate's, to mean anything

    @classmethod
    def of(cls, y: NDArray, array: Array, modes: NDArray, samples: int) -> "Rest":
        """What lies outside the array's modes, or in those too weak to hold an echo."""
        found = energy(modes).sum(axis=1)
        # No source is stronger than a beam that points at it.
        most = energy(apply(array.modes.conj().T, modes)).sum(axis=1) / array.gain**2
        echo = abs(array.modes) ** 2 @ most
        total = np.vdot(y, y).real
        outside = max(total - found.sum(), 0) * (y.shape[1] > len(found))
        level = (outside + np.cumsum(found[::-1])[::-1]) / (y.shape[1] - np.arange(len(found)))
        loud = int(np.flatnonzero(echo > _QUIET * level).max(initial=0)) + 1
        rest = y - array.basis[:, :loud] @ modes[:, :loud]
        return cls(rest, y.shape[1] - loud, samples, _ROUNDING * total)

    @cached_property
    def energy(self) -> float:
        return float(np.vdot(self.y, self.y).real)

    @property
    def level(self) -> float:
        """The noise variance, if that is all there is."""
        return self.energy / (self.modes * self.samples)

    def periodogram(self, taper: NDArray) -> NDArray:
        """(L,), on the scale of `level`."""
        return energy(dft(self.y * taper)).sum(axis=0) / (self.modes * len(self.y))

    @cached_property
    def structure(self) -> float:
        """At least this share of it is not white, across the array or in time. Zero if unsure.

        The greater of two tests gives it. One is the correlation of each pulse with the last. The
        other is John's test of sphericity: the sum of the squared eigenvalues of the covariance,
        over their squared sum, has a known mean and variance for white noise.
        """
        d, n = self.modes, self.samples
        if d < 1 or n < 2 or self.energy <= self.rounding:
            return 0.0
        alike = abs(np.vdot(self.y[..., 1:], self.y[..., :-1])) / self.energy
        # A clutter filter colours the noise, by no more than the share of samples that it takes.
        alike -= np.sqrt(_RARE / (d * n)) + self.y[:, 0].size / n - 1 + _COLOURED
        x = np.concatenate(self.y, axis=1) / np.sqrt(self.energy)
        gram = x.conj().T @ x if x.shape[1] < len(x) else x @ x.conj().T
        mean, size = (d + n) / (d * n + 1), d * n + 1.0
        variance = 2 * (d**2 - 1.0) * (n**2 - 1.0) / (size**2 * (size + 1) * (size + 2))
        excess = np.vdot(gram, gram).real - mean - _SURE * np.sqrt(variance) - _UNEVEN / len(x)
        return float(max(np.sqrt(max(excess, 0)), alike))
