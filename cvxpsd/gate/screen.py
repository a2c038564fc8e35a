"""What every method shares: holes, spikes and clutter are taken out of a gate's samples."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.gate import clutter, holes, spikes
from cvxpsd.gate.array import Array
from cvxpsd.gate.gate import Gate
from cvxpsd.gate.sky import Sky


class Screened(NamedTuple):
    y: NDArray  # (J, M, L), which is zero at dead elements and missing pulses
    valid: NDArray  # (J, L); segments with too few pulses are gone, so J may be zero
    dead: NDArray  # (M,)
    window: NDArray  # (L,)
    clutter: NDArray | None  # (J, L, K): the series that were projected out

    def gate(self, array: Array, elements: NDArray, gains: NDArray | None = None) -> Gate:
        """Of these elements (M,), each divided by its gain."""
        y = self.y if gains is None else self.y / gains[:, None]
        return Gate(array, y[:, elements], self.valid, self.window, self.clutter)


def screen(iq: NDArray, sky: Sky, window: NDArray, clutter_width: float | None) -> Screened:
    """iq is (M, J·L). `clutter_width` is that of the widest clutter, in cycles per pulse."""
    iq = holes.marked(iq)
    dead, valid = holes.usable(iq, sky.off, sky.element_power)
    y = np.where(valid & ~dead[:, None], iq, 0)
    if valid.any():
        beams = sky.look @ y
        if clutter_width is not None:  # an offset may be too strong for the predictor's digits
            beams -= beams[:, valid].mean(axis=1, keepdims=True)
        segments = beams.reshape(len(beams), -1, len(window)).transpose(1, 0, 2)
        known = valid.reshape(-1, len(window))
        valid &= ~np.concatenate(list(map(spikes.find, segments, known)))
    y = (y * valid).reshape(len(y), -1, len(window)).transpose(1, 0, 2)
    valid, series = valid.reshape(-1, len(window)), None
    kept = valid.sum(axis=1) >= holes.MIN_PULSES + (clutter_width is not None)
    y, valid = y[kept], valid[kept]
    if clutter_width is not None and kept.any():
        y, series = clutter.remove(y, valid, clutter_width, sky.look.conj().T)
    return Screened(y, valid, dead, window, series)
