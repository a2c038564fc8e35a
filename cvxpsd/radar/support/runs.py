"""The loudest and the quietest runs in a series of energies.

The kernels work on several series at once; see `support.lanes`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.support.lanes import LANES, Rows, group, maximum, minimum, reals, where
from cvxpsd.support.jit import inner_kernel, kernel

_FEWEST = 0.5  # samples that a run counts as


class Runs(NamedTuple):
    """One run of each length in each series. Each field is (..., lengths).

    Attributes:
        ratio: of its mean energy to another.
        samples: how many it holds.
    """

    ratio: NDArray
    samples: NDArray


def loudest(energy: NDArray, counts: NDArray, lengths: NDArray, least: float) -> Runs:
    """The greatest ratio of the mean energy in a run to that outside it, or to `least` if higher.

    Runs start every half of their length.

    Args:
        energy: (..., L).
        counts: (..., L), how much of a sample each pulse is.
        lengths: of the runs.
    """
    found = _loudest(_rows(energy), _rows(counts), lengths, least)
    return Runs(*(each.reshape(*energy.shape[:-1], len(lengths)) for each in found))


def quietest(energy: NDArray, counts: NDArray, lengths: NDArray) -> Runs:
    """The least ratio of the mean energy in a run to that of the whole series.

    Runs may wrap round the ends, and those that are mostly holes are passed over. `samples` is the
    fewest in any run. The arguments are as for `loudest`.
    """
    found = _quietest(_rows(energy), _rows(counts), lengths)
    return Runs(*(each.reshape(*energy.shape[:-1], len(lengths)) for each in found))


def brightest(cells: NDArray, widths: int) -> NDArray:
    """The greatest mean (..., widths) of 1, 2, 4… neighbours among cells (..., L) on a circle."""
    return _brightest(_rows(cells), widths).reshape(*cells.shape[:-1], widths)


def _rows(values: NDArray) -> NDArray:
    return np.ascontiguousarray(values, float).reshape(-1, values.shape[-1])


@inner_kernel
def _running_totals(values: NDArray, row: Rows, totals: NDArray) -> None:
    """From zero, and round the series again if there is room."""
    pulses = values.shape[1]
    totals[0] = 0
    for t in range(pulses):
        totals[t + 1] = totals[t] + values[row, t]
    for t in range(pulses + 1, len(totals)):
        totals[t] = totals[pulses] + totals[t - pulses]


@kernel
def _loudest(energy: NDArray, counts: NDArray, lengths: NDArray, least: float) -> NDArray:
    out, pulses = np.empty((2, len(energy), len(lengths))), energy.shape[1]
    ratios, sizes, seen, count = out[0], out[1], reals((pulses + 1,)), reals((pulses + 1,))
    for first in range(0, len(energy), LANES):
        row = group(first, len(energy))
        _running_totals(energy, row, seen)
        _running_totals(counts, row, count)
        for i, length in enumerate(lengths):
            worst, size, stride = 0.0, _FEWEST, max(length // 2, 1)
            for place in range(0, pulses - length + stride, stride):
                start = min(place, pulses - length)
                inside, held = (
                    seen[start + length] - seen[start],
                    count[start + length] - count[start],
                )
                samples, others = maximum(held, _FEWEST), maximum(count[-1] - held, _FEWEST)
                ratio = inside * others / (samples * maximum(seen[-1] - inside, least * others))
                worst, size = maximum(worst, ratio), where(ratio > worst, samples, size)
            ratios[row, i], sizes[row, i] = worst, size
    return out


@kernel
def _quietest(energy: NDArray, counts: NDArray, lengths: NDArray) -> NDArray:
    out, pulses = np.empty((2, len(energy), len(lengths))), energy.shape[1]
    ratios, sizes, seen, count = out[0], out[1], reals((2 * pulses,)), reals((2 * pulses,))
    for first in range(0, len(energy), LANES):
        row = group(first, len(energy))
        _running_totals(energy, row, seen)
        _running_totals(counts, row, count)
        mean = seen[pulses] / count[pulses] + 1e-300
        for i, length in enumerate(lengths):
            lowest, fewest = mean, count[pulses]
            for start in range(pulses):
                held = count[start + length] - count[start]
                level = where(held < length / 2, mean, (seen[start + length] - seen[start]) / held)
                lowest, fewest = minimum(lowest, level), minimum(fewest, held)
            ratios[row, i], sizes[row, i] = lowest / mean, fewest
    return out


@kernel
def _brightest(cells: NDArray, widths: int) -> NDArray:
    out, size = np.empty((len(cells), widths)), cells.shape[1]
    totals = reals((2 * size + 1,))
    for first in range(0, len(cells), LANES):
        row = group(first, len(cells))
        _running_totals(cells, row, totals)
        for i in range(widths):
            width, most = 2**i, 0.0
            for start in range(size):
                most = maximum(totals[start + width] - totals[start], most)
            out[row, i] = most / width
    return out
