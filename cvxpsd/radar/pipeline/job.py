"""What is to be done to every gate, and what each can come to."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.alternating import Delay
from cvxpsd.radar.geometry import Radar, has_both
from cvxpsd.radar.methods.table import METHODS
from cvxpsd.radar.pipeline.report import ERRORS, MOMENTS
from cvxpsd.radar.pipeline.thinning import Thinning
from cvxpsd.radar.polarimetry import Polarimetry


class Status(IntEnum):
    OK = 0
    NOISE_ONLY = 1
    NOT_CONVERGED = 2
    BAD_DATA = 3  # too few usable pulses, or values that the arithmetic cannot hold
    MISFIT = 4  # the model does not explain the data


@dataclass(frozen=True, eq=False)
class Job:
    """Checked settings, the same for every gate."""

    radar: Radar
    method: str
    parameters: dict[str, Any]
    window: NDArray  # (bins,)
    times: NDArray | None  # (J, L), of uneven pulses, in the radar's steps
    clutter: float | None  # the widest clutter expected, in cycles per step
    outputs: dict[str, str]  # what the method reports for each gate, and what each means
    pairs: "Job | None" = None  # what is done in its place, if H and V are sent in turn
    delay: Delay | None = None  # of V, in such a job for pairs
    thinning: Thinning | None = None  # of the angles, if there are too many to solve for

    def name_of(self, output: str) -> str:
        """A series with no wavelength has frequencies in place of velocities."""
        return output if self.radar.wavelength else output.replace("velocity", "frequency")

    def blank(self, gates: tuple[int, ...]) -> dict[str, NDArray]:
        """Every output, as it is for a bad gate."""
        sources, both = (*gates, self.radar.shape[1]), has_both(self.radar)
        shapes: dict[str, tuple[int, ...]] = {"psd": (*sources, len(self.window))}
        moments = *MOMENTS, *ERRORS * METHODS[self.method].errors, *Polarimetry._fields * both
        shapes |= dict.fromkeys(moments, sources)
        noises = (
            "noise",
            *["noise_v"] * both,
            "floor",
            "dynamic_range",
            "clutter_power",
            "clutter_ratio",
        )
        numbers = *noises, "misfit", "gain_error", "outside", *self.outputs
        shapes |= dict.fromkeys(numbers, gates)
        counts = ("missing_pulses", "dead_elements", "clutter_order")
        return (
            {self.name_of(name): np.full(shape, np.nan) for name, shape in shapes.items()}
            | {name: np.zeros(gates, np.int32) for name in counts}
            | {"misfit_cause": np.zeros(gates, np.int8)}
            | {"status": np.full(gates, Status.BAD_DATA, np.int8)}
        )
