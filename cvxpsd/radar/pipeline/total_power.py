"""The power before any filter, less only the noise."""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.model.mixing import apply
from cvxpsd.radar.preprocessing.screen import Screened
from cvxpsd.radar.preprocessing.sky import Sky
from cvxpsd.radar.support.energy import row_energy


def total_power(gates: Screened, sky: Sky, values: dict[str, NDArray]) -> NDArray:
    """(G, N), from the gates' samples and the `values` of their other fields.

    An array's sources have no samples of their own. Each has its `power`, and what the filters
    took from a beam with low sidelobes that points at it.
    """
    raw = gates.raw[:, 0]
    if sky.radar.shape == (1, 1):
        power = row_energy(raw) / gates.raw_pulses[:, None] - values["noise"][:, None]
        return power.clip(0) / abs(sky.radar.steering[0]) ** 2

    total = values["power"].copy()
    pulses = gates.valid.sum(axis=(1, 2))
    rows = np.flatnonzero((gates.clutter_order > 0) | (pulses < gates.raw_pulses))
    if not len(rows):
        return total
    beams = sky.listed_beams * ~gates.dead
    before = row_energy(apply(beams, raw[rows])) / gates.raw_pulses[rows, None]
    after = row_energy(apply(beams, gates.y[rows, 0])) / pulses[rows, None]
    in_even_weather = abs(beams @ (sky.steering * sky.gains[:, None])) ** 2 @ sky.cell
    taken = (before - after).clip(0) * sky.cell[sky.listed] / in_even_weather
    # The rest of what the clutter filter took was weather, which `power` has back.
    removed = gates.removed[rows]
    of_clutter = np.where(removed > 0, values["clutter_power"][rows] / (removed + 1e-300), 1)
    total[rows] += taken * of_clutter[:, None]
    return total
