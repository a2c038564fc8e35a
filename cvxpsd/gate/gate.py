"""One gate's samples, made ready for any estimator."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.model.mixing import Mixing, Observation, apply


class Array:
    """A steering matrix (M, N), with all that depends on it alone, worked out once."""

    def __init__(self, steering: NDArray, order: NDArray | None = None) -> None:
        self.steering, self.mixing = steering, Mixing.factor(steering)
        # The sources, arranged so that neighbours in space are neighbours.
        self.order = np.arange(steering.shape[1]) if order is None else order
        turn, self.strength, rows = np.linalg.svd(self.mixing.matrix, full_matrices=False)
        self.modes = self.strength[:, None] * rows  # (r, N): orthogonal rows, strongest first
        self.turn = np.ascontiguousarray(turn.conj().T)  # from the mixing's range to the modes
        gram = abs(self.modes.conj().T @ self.modes)
        self.gain = gram.diagonal().copy()  # ‖a_n‖²
        # The power that beam n collects if every source has a power of one.
        self.beam_gain = (gram**2).sum(axis=1) / np.where(self.gain > 0, self.gain, 1)
        self.per_beam = max(float(self.beam_gain.sum() / self.gain.sum()), 1.0)
        self.beams = self.order[:: int(self.per_beam)]  # sources about a beam apart
        self._subarrays: dict[bytes, Array] = {}

    @cached_property
    def outer(self) -> NDArray:
        """The lower triangle of a_n a_nᴴ in the modes, row after row: (r(r+1)/2, N)."""
        i, j = np.tril_indices(len(self.modes))
        return self.modes[i] * self.modes[j].conj()

    def without(self, dead: NDArray) -> "Array":
        if not dead.any():
            return self
        if (found := self._subarrays.get(dead.tobytes())) is None:
            found = Array(self.steering[~dead], self.order)
            self._subarrays = {dead.tobytes(): found}  # the same elements are dead at every gate
        return found


@dataclass(frozen=True, eq=False)
class Gate:
    """Samples `y` (J, M, L), which are zero where `valid` (J, L) is not."""

    array: Array
    y: NDArray
    valid: NDArray
    window: NDArray  # (L,)
    clutter: NDArray | None = None  # (J, L, K): orthonormal series that were projected out of y

    @cached_property
    def data(self) -> Observation:
        shape = (len(self.y), self.array.steering.shape[1], self.y.shape[-1])
        return Observation.of(self.y, self.array.mixing, self.valid / self.window, shape)

    @cached_property
    def modes(self) -> NDArray:
        """The samples in the array's modes, (J, r, L)."""
        return apply(self.array.turn, self.data.y)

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


class Estimate(NamedTuple):
    spectrum: NDArray  # (N, L): σ², whose mean over the bins is the source's power
    chosen: dict[str, float]  # the parameters that were used
    converged: bool = True
