"""What every method shares: holes, spikes and clutter are taken out of the gates' samples.

The two polarisations lose the same pulses, elements and polynomials, so that they stay comparable.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from cvxpsd.radar.preprocessing import clutter, holes, spikes
from cvxpsd.radar.support.batches import alike
from cvxpsd.radar.support.energy import row_energy
from cvxpsd.radar.timing import MIN_PULSES


class Receivers:
    """M elements, and B beams with low sidelobes that cover the whole sky.

    Args:
        off: (M,), true for the elements that are known to be dead.
        power: (M,), what each element would receive from even weather, in any unit.
        beams: (B, M), the weights of each beam, for the samples as they were recorded.
        by_fft: whether the elements are evenly spaced, and so many that an FFT forms beams faster.
    """

    def __init__(self, off: NDArray, power: NDArray, beams: NDArray, by_fft: bool) -> None:
        self.off = off
        self.power = power
        self.beams = beams
        self._by_fft = by_fft
        self._weights = (beams.T / abs(beams).max()).astype(np.complex64, order="C")

    def beamform(self, samples: NDArray) -> NDArray:
        """Turn single-precision samples (K, M) into beams (K, about B), to an arbitrary scale."""
        if self._by_fft:
            tapered = samples * self._weights[:, 0]
            return fft.fft(tapered, fft.next_fast_len(len(self.off)))
        return samples @ self._weights


class Screened(NamedTuple):
    """Gates that have lost the same elements and segments, but each its own pulses and clutter."""

    y: NDArray  # (G, C, J, M, L) for C polarisations; zero at dead elements and missing pulses
    valid: NDArray  # (G, J, L); segments with too few pulses are gone, so J may be zero
    clutter_order: NDArray  # (G,): how many polynomials were projected out of each segment
    removed: NDArray  # (G,): the mean power of a sample that those held in H
    dead: NDArray  # (M,)
    window: NDArray  # (bins,)
    times: NDArray | None  # (J, L), of uneven pulses

    def pick(self, rows: Any, channel: int) -> "Screened":
        """One polarisation of some gates, or of one."""
        return self._replace(
            y=self.y[rows, channel],
            valid=self.valid[rows],
            clutter_order=self.clutter_order[rows],
            removed=self.removed[rows],
        )


def screen(
    iq: NDArray,
    receivers: Receivers,
    window: NDArray,
    times: NDArray | None,
    clutter_width: float | None,
    restores: bool = False,
) -> Iterator[tuple[NDArray, Screened]]:
    """Each group of the gates in iq (G, C, M, J·L), with its rows.

    `clutter_width` is that of the widest clutter, in cycles per step. `restores` says that the
    method puts back the weather that the clutter filter takes.
    """
    length = len(window) if times is None else times.shape[1]
    y, dead, valid = holes.cleared(iq, receivers.off, receivers.power)
    valid = valid.reshape(len(y), -1, length)
    y = np.ascontiguousarray(y.reshape(*y.shape[:-1], -1, length).swapaxes(-2, -3))
    beams = _scaled(y, valid, clutter_width is not None)
    beams = receivers.beamform(beams.reshape(-1, y.shape[-2])).reshape(*valid.shape, -1)
    for j in range(valid.shape[1]):
        valid[:, j] &= ~spikes.find(beams[:, j], valid[:, j], None if times is None else times[j])
    enough = valid.sum(axis=2) >= MIN_PULSES + (clutter_width is not None)
    for rows in alike(np.hstack([dead, enough])):
        some, known, kept = y if len(rows) == len(y) else y[rows], valid[rows], enough[rows[0]]
        if not known.all():
            some = some * known[:, None, :, None]
        if not kept.all():
            some, known = some[:, :, kept], known[:, kept]
        none, at = np.zeros(len(rows)), None if times is None else times[kept]
        found = Screened(some, known, none.astype(int), none, dead[rows[0]], window, at)
        if clutter_width is not None and kept.any():
            found = _without_clutter(found, receivers, clutter_width, restores)
        yield rows, found


def _without_clutter(gates: Screened, receivers: Receivers, width: float, always: bool) -> Screened:
    """Filter each gate, to the order that `clutter.orders` finds for it."""
    y, orders, removed = np.empty_like(gates.y), np.empty(len(gates.y), int), np.empty(len(gates.y))
    for rows in alike(gates.valid.reshape(len(y), -1)):
        some, valid = gates.y[rows], gates.valid[rows[0]]
        order, series = clutter.orders(some, valid, gates.times, width, receivers.beams, always)
        series = series[..., : order.max()]
        taken = (some @ series) * (np.arange(order.max()) < order[:, None, None, None, None])
        y[rows], orders[rows] = some - taken @ series.mT, order
        samples = valid.sum() * max((~gates.dead).sum(), 1)
        removed[rows] = (abs(taken[:, 0]) ** 2).sum(axis=(1, 2, 3)) / samples
    return gates._replace(y=y, clutter_order=orders, removed=removed)


def _scaled(y: NDArray, valid: NDArray, centred: bool) -> NDArray:
    """y (G, C, J, M, L) as (G, J, L, C, M) in single precision, each gate at unit scale.

    If `centred`, each element loses its mean, which may be too strong for so few digits.
    """
    each_gate = (slice(None), *[None] * 4)
    scale = (row_energy(y).sum(axis=(1, 2)) + 1e-300)[each_gate] ** -0.5
    if centred:
        y = y - y.sum(axis=(2, 4), keepdims=True) / valid.sum(axis=(1, 2)).clip(1)[each_gate]
    scaled = (y.view(float) * scale).astype(np.float32).view(np.complex64)
    return np.ascontiguousarray(scaled.transpose(0, 2, 4, 1, 3))
