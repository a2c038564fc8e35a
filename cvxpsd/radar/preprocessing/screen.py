"""What every method shares: holes, spikes and clutter are taken out of the gates' samples.

The two polarisations lose the same pulses, elements and polynomials, so that they stay comparable.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from cvxpsd.model.mixing import apply
from cvxpsd.radar.preprocessing import clutter, holes, spikes
from cvxpsd.radar.support.batches import alike
from cvxpsd.radar.support.energy import row_energy
from cvxpsd.radar.timing import MIN_PULSES


class Receivers:
    """M elements, and B beams with low sidelobes that cover the whole sky.

    Args:
        off: (M,), true for the elements that are known to be dead.
        power: (M,), what each element would receive from even weather, in any unit. It is zero if
            some source does not reach the element, which may then be far weaker than the others.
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
    raw: NDArray  # as `y`, but with the spikes and the clutter
    raw_pulses: NDArray  # (G,): how many that has
    decision: clutter.Decision  # (G, B), on the clutter in each of the receivers' beams

    def pick(self, rows: Any, channel: int) -> "Screened":
        """One polarisation of some gates, or of one."""
        return self._replace(
            y=self.y[rows, channel],
            valid=self.valid[rows],
            clutter_order=self.clutter_order[rows],
            removed=self.removed[rows],
            raw=self.raw[rows, channel],
        )


def screen(
    iq: NDArray,
    receivers: Receivers,
    window: NDArray,
    times: NDArray | None,
    clutter_width: float | None,
    fills_notch: bool = False,
) -> Iterator[tuple[NDArray, Screened]]:
    """Each group of the gates in iq (G, C, M, J·L), with its rows.

    `clutter_width` is that of the widest clutter, in cycles per step. `fills_notch` says that the
    method puts back the weather that the clutter filter takes.
    """
    length = len(window) if times is None else times.shape[1]
    y, dead, valid = holes.cleared(iq, receivers.off, receivers.power)
    valid = valid.reshape(len(y), -1, length)
    y = np.ascontiguousarray(y.reshape(*y.shape[:-1], -1, length).swapaxes(-2, -3))
    recorded = valid.sum(axis=2)
    beams = _scaled(y, valid, clutter_width is not None)
    beams = receivers.beamform(beams.reshape(-1, y.shape[-2])).reshape(*valid.shape, -1)
    find_spikes = spikes.find if y.shape[-2] > 1 else spikes.find_beside_trend
    for j in range(valid.shape[1]):
        valid[:, j] &= ~find_spikes(beams[:, j], valid[:, j], None if times is None else times[j])
    enough = valid.sum(axis=2) >= MIN_PULSES + (clutter_width is not None)
    for rows in alike(np.hstack([dead, enough])):
        raw = y if len(rows) == len(y) else y[rows]
        known = valid[rows]
        kept = enough[rows[0]]
        if not kept.all():
            raw = raw[:, :, kept]
            known = known[:, kept]
        by_beam = len(rows), len(receivers.beams)
        screened = Screened(
            y=raw if known.all() else raw * known[:, None, :, None],
            valid=known,
            clutter_order=np.zeros(len(rows), int),
            removed=np.zeros(len(rows)),
            dead=dead[rows[0]],
            window=window,
            times=None if times is None else times[kept],
            raw=raw,
            raw_pulses=recorded[rows][:, kept].sum(axis=1),
            decision=clutter.Decision(np.zeros(by_beam, int), np.zeros(by_beam, bool)),
        )
        if clutter_width is not None and kept.any():
            screened = _without_clutter(screened, receivers, clutter_width, fills_notch)
        yield rows, screened


def _without_clutter(gates: Screened, receivers: Receivers, width: float, always: bool) -> Screened:
    """Filter each gate, to the highest order that any of its beams needs.

    Clutter that is too weak to see can still pull the moments. So a method that restores the
    weather in the notch has the first orders removed `always`, but not from a lone beam's weather.
    """
    y = np.empty_like(gates.y)
    orders = np.empty(len(gates.y), int)
    removed = np.empty(len(gates.y))
    for rows in alike(gates.valid.reshape(len(y), -1)):
        samples = gates.y[rows]
        valid = gates.valid[rows[0]]
        detector = clutter.detector_for(valid, gates.times, width)
        decision = detector(apply(receivers.beams, samples))
        gates.decision.order[rows] = decision.order
        gates.decision.has_slow_weather[rows] = decision.has_slow_weather
        order = decision.order.max(axis=1)
        if always:
            is_harmless = ~decision.has_slow_weather[:, 0] | (samples.shape[-2] > 1)
            order = np.where(is_harmless, order.clip(detector.first_orders), order)
        series = detector.polynomials[..., : order.max()]
        is_removed = np.arange(order.max()) < order[:, None, None, None, None]
        coefficients = np.where(is_removed, samples @ series, 0)
        y[rows] = samples - coefficients @ series.mT
        orders[rows] = order
        count = valid.sum() * max((~gates.dead).sum(), 1)
        removed[rows] = (abs(coefficients[:, 0]) ** 2).sum(axis=(1, 2, 3)) / count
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
