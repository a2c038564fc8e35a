"""One gate's samples, made ready for any estimator."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cvxpsd.gate.array import Array
from cvxpsd.gate.rest import Rest
from cvxpsd.model.mixing import Observation, apply


@dataclass(frozen=True, eq=False)
class Gate:
    """Samples `y` (J, M, L), which are zero where `valid` (J, L) is not."""

    array: Array
    y: NDArray
    valid: NDArray
    window: NDArray  # (L,)
    clutter: NDArray | None = None  # (J, L, K): orthonormal series that were projected out of y
    # (L,): the power on an element, at each bin, of echoes that no source explains. It is
    # spread over all directions, so an estimator does best to count it as noise.
    spill: NDArray | float = 0.0

    @cached_property
    def data(self) -> Observation:
        shape = (len(self.y), self.array.steering.shape[1], self.y.shape[-1])
        return Observation.of(self.y, self.array.mixing, self.valid / self.window, shape)

    @cached_property
    def modes(self) -> NDArray:
        """The samples in the array's modes, (J, r, L)."""
        return apply(self.array.turn, self.data.y)

    @cached_property
    def rest(self) -> Rest:
        """What no source can explain."""
        return Rest.of(self.y, self.array, self.modes, self.samples)

    @cached_property
    def samples(self) -> int:
        """How many independent samples each element has."""
        return int(self.valid.sum()) - (0 if self.clutter is None else self.clutter[:, 0].size)

    @cached_property
    def taper(self) -> NDArray:
        """The window, zero at missing pulses and scaled to keep white noise's level: (J, 1, L)."""
        taper = self.valid * self.window
        return (taper / np.sqrt((taper**2).mean()))[:, None]

    @cached_property
    def power(self) -> float:
        """The mean power of a sample."""
        return float(np.vdot(self.y, self.y).real) / (self.samples * self.y.shape[1])
