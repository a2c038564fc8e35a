"""What every method returns."""

from typing import NamedTuple

from numpy.typing import NDArray


class Estimate(NamedTuple):
    spectrum: NDArray  # (N, L): σ², whose mean over the bins is the source's power
    chosen: dict[str, float]  # the parameters that were used
    converged: bool = True
