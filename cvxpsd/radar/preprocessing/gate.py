"""A gate's samples, made ready for any estimator; or those of several gates that are alike."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.model.mixing import apply
from cvxpsd.radar.preprocessing.array import Array
from cvxpsd.radar.preprocessing.clutter import polynomial_basis
from cvxpsd.radar.preprocessing.noise_subspace import NoiseSubspace
from cvxpsd.radar.preprocessing.screen import Screened
from cvxpsd.radar.support.energy import row_energy
from cvxpsd.radar.timing import on_grid

_FOR_EACH_GATE = "modes", "beams", "residual", "power", "pulses", "samples"


@dataclass(frozen=True, eq=False)
class Gate:
    """Samples `y` (J, M, L), which are zero where `valid` (J, L) is not.

    Gates of the same array and pulse times are stacked. Then `y`, `valid`, `clutter_order` and all
    that is derived from them have a leading axis (G,), and indexing picks some of the gates.
    """

    array: Array
    y: NDArray
    valid: NDArray
    window: NDArray  # (bins,)
    clutter_order: NDArray  # how many polynomials in time were projected out of each segment
    times: NDArray | None = None  # (J, L): of uneven pulses, in steps. There are more bins than L
    # (L,): the power on an element, at each bin, of echoes that no source explains. It is
    # spread over all directions, so an estimator does best to count it as noise.
    leakage: NDArray | float = 0.0

    @classmethod
    def of(
        cls, screened: Screened, array: Array, elements: NDArray, gains: NDArray | None = None
    ) -> "Gate":
        """Take some `elements` (M,) of one polarisation, and divide each by its gain (M,)."""
        y = screened.y
        if gains is not None and (gains != 1).any():
            y = y / gains[:, None]
        if not elements.all():
            y = y[..., elements, :]
        return cls(
            array, y, screened.valid, screened.window, screened.clutter_order, screened.times
        )

    def __getitem__(self, rows: Any) -> "Gate":
        if isinstance(rows, np.ndarray):
            indices = np.flatnonzero(rows) if rows.dtype == bool else rows
            if np.array_equal(indices, np.arange(len(self.y))):
                return self
        own_leakage = np.ndim(self.leakage) == self.y.ndim - 2
        picked = replace(
            self,
            y=self.y[rows],
            valid=self.valid[rows],
            clutter_order=self.clutter_order[rows],
            leakage=np.asarray(self.leakage)[rows] if own_leakage else self.leakage,
        )
        cached = {name: value for name, value in vars(self).items() if name in _FOR_EACH_GATE}
        vars(picked).update({name: value[rows] for name, value in cached.items()})
        return picked

    def on_grid(self) -> "Gate":
        """The same with even pulses, of which those that were never sent are missing."""
        if self.times is None:
            return self
        bins = len(self.window)
        y = on_grid(self.y, self.times, bins)
        valid = on_grid(self.valid[..., None, :], self.times, bins)
        return Gate(self.array, y, valid[..., 0, :], self.window, self.clutter_order)

    @cached_property
    def clutter(self) -> NDArray:
        """Of one gate: the orthonormal polynomials (J, L, K) that were projected out."""
        times = [None] * len(self.valid) if self.times is None else self.times
        pairs = zip(self.valid, times, strict=True)
        return np.array(
            [polynomial_basis(valid, int(self.clutter_order), at) for valid, at in pairs]
        )

    @cached_property
    def _real_form(self) -> NDArray:
        return self.array.to_real_form(self.y)

    @cached_property
    def modes(self) -> NDArray:
        """The samples in the array's modes, (J, r, L)."""
        return apply(self.array.basis.conj().T, self._real_form)

    @cached_property
    def beams(self) -> NDArray:
        """The samples times each source's conjugate steering, (J, N, L)."""
        return apply(self.array.modes.conj().T, self.modes)

    @cached_property
    def residual(self) -> NoiseSubspace:
        """The part of the samples that no source can explain."""
        return NoiseSubspace.of(self._real_form, self.array, self.modes, self.beams, self.samples)

    @cached_property
    def power(self) -> NDArray:
        """The mean power of a sample."""
        return np.asarray(row_energy(self.y).mean(axis=-1) / self.samples)

    @cached_property
    def pulses(self) -> NDArray:
        """How many pulses are valid."""
        return np.count_nonzero(self.valid, axis=(-2, -1))

    @cached_property
    def samples(self) -> NDArray:
        """How many independent samples each element has."""
        return self.pulses - self.valid.shape[-2] * self.clutter_order

    @cached_property
    def taper(self) -> NDArray:
        """The window, zero at missing pulses and scaled to keep white noise's level: (J, 1, L)."""
        taper = self.valid * (self.window if self.times is None else self.window[self.times])
        return (taper / np.sqrt((taper**2).mean(axis=(-2, -1), keepdims=True)))[..., None, :]

    @cached_property
    def folds(self) -> int:
        """How many velocities give the same samples. It is one, unless pulses are missing.

        Stacked gates must agree on it, as those from `batches_with_same_blocks` do.
        """
        valid = self.valid.reshape(-1, *self.valid.shape[-2:])[0]
        times = np.indices(valid.shape)[1] if self.times is None else self.times
        gaps = [np.diff(at[known]) for at, known in zip(times, valid, strict=True)]
        return int(np.gcd.reduce(np.concatenate(gaps)))
