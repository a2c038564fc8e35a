"""Far more angles than beams, for the methods that call the solver.

The data hardly tell apart the sources in one beam. A solve then takes thousands of iterations to
settle which of them gets the echo, and chance decides. So it is given about two in each beam, and
every other angle takes its share of the nearest one's spectrum.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.geometry import Radar, varied
from cvxpsd.radar.line_array import beam_shares
from cvxpsd.radar.preprocessing.sky import sky_of

_FEW = 256  # angles, up to which all are solved for
_STEP = 0.45  # beams between those that are kept, as on the paper's radar
_MAX_KEPT = 0.5  # of the angles; keeping more would save too little


class Thinning(NamedTuple):
    """From N angles to fewer.

    Attributes:
        radar: with the angles that are kept.
        nearest: (N,), which of those each angle is closest to.
        share: (N,), of that one's power.
    """

    radar: Radar
    nearest: NDArray
    share: NDArray

    @classmethod
    def of(cls, radar: Radar) -> "Thinning | None":
        """None if all are kept. So they are with a `mixing`, whose columns may have no order."""
        if radar.shape[1] <= _FEW or radar.mixing is not None:
            return None
        sky = sky_of(radar)
        position = sky.position[sky.listed]
        even = np.linspace(position.min(), position.max(), int(np.ptp(position) / _STEP) + 2)
        if len(even) > _MAX_KEPT * len(position):
            return None
        kept = np.unique(abs(position - even[:, None]).argmin(axis=1))
        nearest = abs(position[:, None] - position[kept]).argmin(axis=1)
        cell = beam_shares(position)
        share = cell / np.bincount(nearest, cell)[nearest]
        return cls(varied(radar, angles=radar.angles[kept]), nearest, share)

    def spread(self, values: dict[str, NDArray]) -> dict[str, NDArray]:
        """Turn the outputs for the angles that were kept into those for all."""
        axis = values["status"].ndim
        every = {
            name: np.take(value, self.nearest, axis) if value.ndim > axis else value
            for name, value in values.items()
        }
        every["psd"] *= self.share[:, None]
        every["power"] *= self.share
        every["total_power"] *= self.share
        return every
