"""An array's directions that hold no clutter, but weather that the clutter filter would take.

The filter acts on every element, and so on every direction. A gate with such weather is therefore
estimated a second time, from samples that have lost their clutter in its own directions alone.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from cvxpsd.model.mixing import apply
from cvxpsd.radar.preprocessing.screen import Screened
from cvxpsd.radar.preprocessing.sky import Sky
from cvxpsd.radar.support.energy import row_energy

_MAX_LOST = 0.4  # of a clear beam's power. If the filter takes less, a fit restores it
_RANK_TOLERANCE = 1e-4  # in amplitude: the clutter's directions are spanned to 80 dB
_BESIDE = 0.7  # beams. A direction this near to one with clutter may hold some
_NEAR = 3.0  # beams, within which a narrow echo is taken to be of the same kind as a sure one
_OVER_THE_LEAKAGE = 20.0  # times the lower quartile of what the beams lose
_MIN_INTACT = 0.9  # of a source's steering, which must lie outside the clutter's directions


class Spared(NamedTuple):
    """Some gates, filtered only where they hold clutter.

    Attributes:
        rows: (S,), of the screened gates.
        gates: their samples.
        is_clear: (S, N), for each of the user's sources, whether it needs these samples, and has
            lost nothing in them.
    """

    rows: NDArray
    gates: Screened
    is_clear: NDArray


def spare_clear_directions(gates: Screened, sky: Sky) -> Spared | None:
    """None if the filter has harmed no gate."""
    if gates.y.shape[-2] == 1 or not gates.clutter_order.any():
        return None
    unfiltered = gates.raw * gates.valid[:, None, :, None]
    before, after = (
        row_energy(apply(sky.receivers.beams, each[:, 0])) for each in (unfiltered, gates.y)
    )
    beam = sky.scan.position[sky.coarse]
    is_near = abs(beam - beam[:, None]) < _NEAR
    has_lost_much = after < (1 - _MAX_LOST) * before
    has_clutter = gates.decision.order > 0
    has_clutter |= has_lost_much & (has_clutter @ is_near)
    # An array's flaws spread some of the clutter over every beam, and that must not be spared.
    lost = before - after
    is_no_leakage = lost > _OVER_THE_LEAKAGE * np.quantile(lost, 0.25, axis=1, keepdims=True)
    is_harmed = gates.decision.has_slow_weather & ~has_clutter & has_lost_much & is_no_leakage
    rows = np.flatnonzero(is_harmed.any(axis=1))
    if not len(rows):
        return None

    steering = sky.radar.steering * ~gates.dead[:, None]
    y = unfiltered[rows]
    clutter = y - gates.y[rows]
    is_clear = np.empty((len(rows), steering.shape[1]), bool)
    for i, basis in enumerate(_clutter_subspaces(has_clutter[rows], gates.dead, sky)):
        clutter[i] = basis @ (basis.conj().T @ clutter[i])
        inside = np.linalg.norm(basis.conj().T @ steering, axis=0)
        is_clear[i] = 1 - (inside / np.linalg.norm(steering, axis=0)) ** 2 > _MIN_INTACT
    is_clear &= is_harmed[rows] @ (abs(beam[:, None] - sky.position[sky.listed]) < _NEAR)
    samples = gates.valid[rows].sum(axis=(1, 2)) * (~gates.dead).sum()
    spared = gates._replace(
        y=y - clutter,
        valid=gates.valid[rows],
        clutter_order=np.zeros(len(rows), int),
        removed=row_energy(clutter[:, 0]).sum(axis=1) / samples,
        raw=gates.raw[rows],
        raw_pulses=gates.raw_pulses[rows],
    )
    return Spared(rows, spared, is_clear)


def _clutter_subspaces(has_clutter: NDArray, dead: NDArray, sky: Sky) -> Iterator[NDArray]:
    """For each gate, an orthonormal basis (M, K) of what comes from its beams (B,) with clutter."""
    is_beside = abs(sky.position[:, None] - sky.scan.position[sky.coarse]) < _BESIDE
    steering = sky.steering * (sky.gains * ~dead)[:, None]
    for beams in has_clutter:
        yield linalg.orth(steering[:, is_beside[:, beams].any(axis=1)], _RANK_TOLERANCE)
