"""When the pulses are sent: evenly, staggered, at two rates, or in sequences with pauses.

Uneven intervals must be whole multiples of one step. The pulses then lie on an even grid, most of
which is empty, and the step sets the Nyquist velocity.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.support import checks

MIN_PULSES = 4
JITTER = 0.01  # intervals that differ by a smaller share are one
_STEP_TOLERANCE = 0.005  # of a step, by which an interval may miss a whole number of them
_FINEST = 12  # steps in the shortest interval; with more, the aliases are too alike to tell apart
_SPARSEST = 32  # steps for each pulse


def checked(prt: Any) -> float | NDArray:
    """One interval, or several that are not alike."""
    if not isinstance(prt, list | tuple) and not np.ndim(prt):
        return checks.number("prt", prt)
    intervals = checks.array("prt", prt, float)
    if intervals.min() <= 0:
        raise ValueError(f"prt must be seconds > 0, got {intervals.min():g}")
    if is_even(intervals):
        return float(np.median(intervals))
    if intervals.squeeze().ndim > 1:
        raise ValueError(f"prt must be one list of intervals, got shape {intervals.shape}")
    return intervals.ravel()


def is_even(intervals: NDArray) -> bool:
    return bool(np.ptp(intervals) <= JITTER * abs(intervals.mean()))


def common_step(intervals: NDArray) -> float | None:
    """The longest of which all are whole multiples, if there is one that is usable."""
    if is_even(intervals):
        return float(np.median(intervals))
    distinct = np.unique(intervals)
    for parts in range(1, _FINEST + 1):
        counts = np.rint(distinct / distinct[0] * parts)
        step = distinct @ counts / (counts @ counts)
        if abs(distinct / step - counts).max() <= _STEP_TOLERANCE:
            return float(step)
    return None


def step(prt: float | NDArray) -> float:
    """Of all the intervals; or else of all but the pauses that end sequences of equal length."""
    if np.ndim(prt) == 0:
        return float(prt)
    prt = np.asarray(prt)
    lengths = np.flatnonzero(len(prt) % np.arange(1, len(prt) + 1) == 0) + 1
    for counted in (prt, *(prt.reshape(-1, n)[:, :-1] for n in lengths[::-1] if n >= MIN_PULSES)):
        common = common_step(counted)
        if common:
            return common
    raise ValueError(_no_step(prt))


def _no_step(intervals: NDArray) -> str:
    distinct = np.unique(intervals)
    shown = ", ".join(f"{x:.6g}" for x in distinct[:4]) + (", …" if len(distinct) > 4 else "")
    return (
        f"the pulse intervals {shown} s share no usable step. They must be whole multiples of one"
        f" that is at least 1/{_FINEST} of the shortest, as 1 ms and 1.5 ms are of 0.5 ms"
    )


def within_segments(
    prt: float | NDArray, segments: int, length: int
) -> tuple[float | NDArray, NDArray | None]:
    """The `prt` that counts, and each pulse's time (J, L) in its steps; None if they are even.

    Segments are independent, so the interval that ends one does not count. If it would change the
    step, the shortest interval takes its place.
    """
    if np.ndim(prt) == 0:
        return prt, None
    intervals = np.resize(prt, (segments, length))
    inner = intervals[:, :-1]
    if not inner.size or is_even(inner):
        return float(np.median(inner if inner.size else intervals)), None
    common = common_step(inner)
    advice = ". If the long one is a pause, give segments"
    if common is None:
        raise ValueError(_no_step(inner) + (advice if inner.max() > 2 * inner.min() else ""))
    times = np.pad(np.rint(inner / common).cumsum(axis=1), ((0, 0), (1, 0))).astype(int)
    if times.max() > _SPARSEST * length:
        raise ValueError(
            f"the {length} pulses span {times.max()} steps of {common:.6g} s, and may span"
            f" {_SPARSEST} for each{advice}"
        )
    if not np.isclose(common, step(prt), rtol=1e-12, atol=0):
        intervals[:, -1] = inner.min()
        prt = intervals.ravel()
    return prt, times


def even_runs(times: NDArray, least: int) -> list[NDArray]:
    """The pulses (L,) in sets that are each evenly spaced, and at least this long.

    Those are the two rates of a dual PRF, or every second pulse of a stagger. If there are no such
    sets, the one set has them all.
    """
    index = np.arange(len(times))
    for stride in range(1, len(times) // least + 1):
        runs: list[NDArray] = []
        for left in (index[first::stride] for first in range(stride)):
            while len(left):
                gaps = np.diff(times[left])
                count = 1 + np.argmax(np.append(gaps != gaps[:1], True))
                runs.append(left[:count])
                left = left[count:]
        if min(map(len, runs)) >= least:
            return runs
    return [index]


def on_grid(x: NDArray, times: NDArray, bins: int) -> NDArray:
    """x (..., J, M, L) at its times (J, L), with zeros between: (..., J, M, bins)."""
    out = np.zeros((*x.shape[:-1], bins), x.dtype)
    for j, at in enumerate(times):
        out[..., j, :, :][..., at] = x[..., j, :, :]
    return out


def segment_length(pulses: int, segments: int) -> int:
    length, left = divmod(pulses, checks.count("segments", segments))
    if left:
        raise ValueError(f"segments must divide the {pulses} pulses, got {segments}")
    return length
