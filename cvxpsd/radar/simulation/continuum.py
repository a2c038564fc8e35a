"""Weather that fills the sky between a radar's angles, as real weather does."""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar import line_array
from cvxpsd.radar.geometry import Radar, element_positions, wavelength_of
from cvxpsd.radar.simulation.echoes import Peaks

_PER_BEAM = 6  # scatterers; an array cannot tell this many from a continuum
_MOST = 8192


def response(radar: Radar, degrees: NDArray, purpose: str) -> NDArray:
    """Like `radar.steering`, for any directions."""
    waves = line_array.plane_waves(_wavelengths(radar, purpose), np.sin(np.deg2rad(degrees)))
    return waves if radar.gains is None else radar.gains[:, None] * waves


def beam_degrees(radar: Radar, purpose: str) -> float:
    return float(np.rad2deg(min(line_array.beam_width(_wavelengths(radar, purpose)), 1)))


def _wavelengths(radar: Radar, purpose: str) -> NDArray:
    positions = element_positions(radar)
    if positions is None:
        raise ValueError(f"{purpose} needs a radar with a spacing or positions, got {radar}")
    return positions / wavelength_of(radar, purpose)


class Continuum:
    """Scatterers close together, from the first source's lower edge to the last one's upper.

    Attributes:
        steering: (M, K), for the scatterers.
        share: (N, K), of each scatterer, that counts as each source's.
    """

    def __init__(self, radar: Radar) -> None:
        beam = beam_degrees(radar, "continuous weather")
        cells = line_array.cells(radar.angles, np.deg2rad(beam))
        count = int(np.clip(np.ptp(cells) / beam * _PER_BEAM, len(radar.angles), _MOST))
        edges = np.linspace(cells.min(), cells.max(), count + 1)
        self.degrees = (edges[1:] + edges[:-1]) / 2
        self.order = np.argsort(radar.angles)
        self.angles = radar.angles[self.order]
        self.steering = response(radar, self.degrees, "continuous weather")
        self.share = line_array.overlap(cells, np.array([edges[:-1], edges[1:]]))

    def spread(self, peaks: Peaks) -> Peaks:
        """The scatterers' spectra, interpolated between those of the sources."""
        each = peaks._replace(power=peaks.power / self.share.sum(axis=1))
        return Peaks(*map(self.between, each))

    def between(self, rows: NDArray) -> NDArray:
        """Values (count, N) for the sources, interpolated to the scatterers."""
        return np.array([np.interp(self.degrees, self.angles, row[self.order]) for row in rows])
