"""What every method shares: holes, spikes and clutter are taken out of the gates' samples.

The two polarisations lose the same pulses, elements and polynomials, so that they stay comparable.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.model.mixing import row_energy
from cvxpsd.radar.timing import MIN_PULSES
from cvxpsd.screening import clutter, holes, spikes
from cvxpsd.screening.receivers import Receivers


class Screened(NamedTuple):
    """Gates that have lost the same pulses, elements and polynomials."""

    y: NDArray  # (G, C, J, M, L) for C polarisations; zero at dead elements and missing pulses
    valid: NDArray  # (J, L); segments with too few pulses are gone, so J may be zero
    dead: NDArray  # (M,)
    window: NDArray  # (bins,)
    clutter: NDArray | None  # (J, L, K): the series that were projected out
    times: NDArray | None  # (J, L), of uneven pulses
    removed: NDArray | None = None  # (G,): the mean power of a sample that those series held in H

    def pick(self, *index: Any) -> "Screened":
        """Some gates, or one; and then one polarisation."""
        return self._replace(y=self.y[index])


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
    for rows in _alike(np.hstack([dead, valid.reshape(len(y), -1)])):
        known = valid[rows[0]]
        kept = known.sum(axis=1) >= MIN_PULSES + (clutter_width is not None)
        some = y if len(rows) == len(y) else y[rows]
        some = some if known.all() and kept.all() else (some * known[:, None])[:, :, kept]
        at = None if times is None else times[kept]
        found = Screened(some, known[kept], dead[rows[0]], window, None, at)
        if clutter_width is None or not kept.any():
            yield rows, found
            continue
        orders, series = clutter.orders(
            some, found.valid, at, clutter_width, receivers.beams, restores
        )
        for part in _alike(orders[:, None]):
            slow = series[..., : orders[part[0]]]
            taken = some[part] @ slow
            removed = (abs(taken[:, 0]) ** 2).sum(axis=(1, 2, 3)) / (
                found.valid.sum() * max((~found.dead).sum(), 1)
            )
            left = some[part] - taken @ slow.mT
            yield (
                rows[part],
                found._replace(y=left, clutter=slow if slow.size else None, removed=removed),
            )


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


def _alike(keys: NDArray) -> list[NDArray]:
    """The numbers of the rows, for each distinct row."""
    if (keys == keys[0]).all():
        return [np.arange(len(keys))]
    whole_rows = np.ascontiguousarray(keys).view(f"V{keys[0].nbytes}")[:, 0]
    _, kind, counts = np.unique(whole_rows, return_inverse=True, return_counts=True)
    return np.split(np.argsort(kind, kind="stable"), np.cumsum(counts)[:-1])
