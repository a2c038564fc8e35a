"""What is to be done to every gate."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.geometry import Radar
from cvxpsd.radar.pipeline.fields import Field
from cvxpsd.radar.pipeline.thinning import Thinning
from cvxpsd.radar.polarimetry import Delay


@dataclass(frozen=True, eq=False)
class Job:
    """Checked settings, the same for every gate."""

    radar: Radar
    method: str
    parameters: dict[str, Any]
    window: NDArray  # (bins,)
    times: NDArray | None  # (J, L), of uneven pulses, in the radar's steps
    clutter: float | None  # the widest clutter expected, in cycles per step
    fields: dict[str, Field]  # of the result, by the names that they have with a wavelength
    pairs: "Job | None" = None  # what is done in its place, if H and V are sent in turn
    delay: Delay | None = None  # of V, in such a job for pairs
    thinning: Thinning | None = None  # of the angles, if there are too many to solve for

    def blank(self, gates: tuple[int, ...]) -> dict[str, NDArray]:
        """Every field, as it is for gates with no usable samples."""
        sizes = {"source": self.radar.shape[1], "frequency": len(self.window)}
        return {
            name: np.full((*gates, *[sizes[axis] for axis in field.axes]), field.blank, field.dtype)
            for name, field in self.fields.items()
        }
