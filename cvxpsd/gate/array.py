"""What an array can tell apart, worked out once for all its gates."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cvxpsd.model.mixing import Mixing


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
