"""One range axis for sweeps whose gates differ. xradar and Py-ART read CfRadial 1 only so."""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.support.sizes import check_size

_SAME = 0.01  # metres


def one_range_axis(axes: list[NDArray]) -> tuple[NDArray, bool]:
    """The longest, if the others are its first gates; or else one as fine as the finest.

    Returns:
        Its metres, and whether any sweep must be resampled.
    """
    longest = max(axes, key=len)
    if all(_begins(longest, axis) for axis in axes):
        return longest, False
    finest = min(axes, key=_spacing)
    step = _spacing(finest) if len(finest) > 1 else np.diff(np.unique(np.concatenate(axes))).min()
    ends = [(end(map(end, axes)) - finest[0]) / step for end in (min, max)]
    check_size("a range axis for all the sweeps", (int(ends[1] - ends[0]) * 1000,), 8)
    return finest[0] + step * np.arange(round(ends[0]), round(ends[1]) + 1), True


def on_axis(values: NDArray, own: NDArray, metres: NDArray, blank: float) -> NDArray:
    """values (rays, gates) at their `own` ranges, as the nearest gate to each of `metres`."""
    if _begins(metres, own):
        nearest = np.arange(len(metres))
        covered = nearest < len(own)
    else:
        nearest = np.searchsorted((own[1:] + own[:-1]) / 2, metres)
        half_gate = _spacing(own if len(own) > 1 else metres) / 2
        covered = (metres >= own[0] - half_gate) & (metres <= own[-1] + half_gate)
    return np.where(covered, values[:, nearest.clip(max=len(own) - 1)], blank).astype(np.float32)


def _begins(axis: NDArray, start: NDArray) -> bool:
    return len(start) <= len(axis) and np.allclose(axis[: len(start)], start, rtol=0, atol=_SAME)


def _spacing(axis: NDArray) -> float:
    return float(np.median(np.diff(axis))) if len(axis) > 1 else np.inf
