"""A gate's samples, made ready for any estimator; or those of several gates that are alike."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.array.response import Array
from cvxpsd.array.rest import Rest
from cvxpsd.model.mixing import Observation, apply, row_energy
from cvxpsd.radar.timing import on_grid
from cvxpsd.screening.screen import Screened

_FOR_EACH_GATE = "modes", "beams", "rest", "power"


@dataclass(frozen=True, eq=False)
class Gate:
    """Samples `y` (J, M, L), which are zero where `valid` (J, L) is not.

    Gates that share all the rest are stacked, as (G, J, M, L). What is derived from `y` then has
    that leading axis too, and indexing picks some of them.
    """

    array: Array
    y: NDArray
    valid: NDArray
    window: NDArray  # (bins,)
    clutter: NDArray | None = None  # (J, L, K): orthonormal series that were projected out of y
    times: NDArray | None = None  # (J, L): of uneven pulses, in steps. There are more bins than L
    # (L,): the power on an element, at each bin, of echoes that no source explains. It is
    # spread over all directions, so an estimator does best to count it as noise.
    spill: NDArray | float = 0.0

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
        return cls(array, y, screened.valid, screened.window, screened.clutter, screened.times)

    def __getitem__(self, rows: Any) -> "Gate":
        if isinstance(rows, np.ndarray) and np.array_equal(
            np.flatnonzero(rows) if rows.dtype == bool else rows, np.arange(len(self.y))
        ):
            return self
        found = replace(self, y=self.y[rows], spill=self.spill)
        if np.ndim(self.spill) == self.y.ndim - 2:
            object.__setattr__(found, "spill", np.asarray(self.spill)[rows])
        vars(found).update({k: vars(self)[k][rows] for k in _FOR_EACH_GATE if k in vars(self)})
        return found

    def on_grid(self) -> "Gate":
        """With even pulses, of which those that were never sent are missing."""
        if self.times is None:
            return self
        y, valid = (on_grid(x, self.times, len(self.window)) for x in (self.y, self.valid[:, None]))
        series = self.clutter
        if series is not None:
            series = on_grid(series.swapaxes(1, 2), self.times, len(self.window)).swapaxes(1, 2)
        return Gate(self.array, y, valid[:, 0], self.window, series)

    @cached_property
    def data(self) -> Observation:
        """Of one gate with even pulses."""
        shape = (len(self.y), self.array.steering.shape[1], self.y.shape[-1])
        return Observation.of(self.y, self.array.mixing, self.valid / self.window, shape)

    @cached_property
    def _blended(self) -> NDArray:
        return self.array.blend(self.y)

    @cached_property
    def modes(self) -> NDArray:
        """The samples in the array's modes, (J, r, L)."""
        return apply(self.array.basis.conj().T, self._blended)

    @cached_property
    def beams(self) -> NDArray:
        """The samples times each source's conjugate steering, (J, N, L)."""
        return apply(self.array.modes.conj().T, self.modes)

    @cached_property
    def rest(self) -> Rest:
        """What no source can explain."""
        return Rest.of(self._blended, self.array, self.modes, self.beams, self.samples)

    @cached_property
    def power(self) -> NDArray:
        """The mean power of a sample."""
        return np.asarray(row_energy(self.y).mean(axis=-1) / self.samples)

    @cached_property
    def samples(self) -> int:
        """How many independent samples each element has."""
        return int(self.valid.sum()) - (0 if self.clutter is None else self.clutter[:, 0].size)

    @cached_property
    def taper(self) -> NDArray:
        """The window, zero at missing pulses and scaled to keep white noise's level: (J, 1, L)."""
        taper = self.valid * (self.window if self.times is None else self.window[self.times])
        return (taper / np.sqrt((taper**2).mean()))[:, None]

    @cached_property
    def folds(self) -> int:
        """How many velocities give the same samples. It is one, unless pulses are missing."""
        times = np.indices(self.valid.shape)[1] if self.times is None else self.times
        gaps = [np.diff(at[known]) for at, known in zip(times, self.valid, strict=True)]
        return int(np.gcd.reduce(np.concatenate(gaps)))
