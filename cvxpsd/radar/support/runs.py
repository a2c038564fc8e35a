"""The loudest and the quietest runs in a series of energies.

The kernels work on several series at once; see `support.lanes`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.support.lanes import LANES, Rows, group, maximum, minimum, reals, where
from cvxpsd.support.jit import inner_kernel, kernel

_MIN_SAMPLES = 0.5  # samples that a run counts as


class Runs(NamedTuple):
    """One run of each length in each series. Each field is (..., lengths).

    Attributes:
        ratio: of its mean energy to another.
        samples: how many it holds.
    """

    ratio: NDArray
    samples: NDArray


def loudest(energy: NDArray, counts: NDArray, lengths: NDArray, min_level: float) -> Runs:
    """The greatest ratio of the mean energy in a run to that outside it, or to `min_level`.

    Runs start every half of their length.

    Args:
        energy: (..., L).
        counts: (..., L), how much of a sample each pulse is.
        lengths: of the runs.
    """
    results = _loudest(_rows(energy), _rows(counts), lengths, min_level)
    return Runs(*(each.reshape(*energy.shape[:-1], len(lengths)) for each in results))


def quietest(energy: NDArray, counts: NDArray, lengths: NDArray) -> Runs:
    """The least ratio of the mean energy in a run to that of the whole series.

    Runs may wrap round the ends, and those that are mostly holes are passed over. `samples` is the
    fewest in any run. The arguments are as for `loudest`.
    """
    results = _quietest(_rows(energy), _rows(counts), lengths)
    return Runs(*(each.reshape(*energy.shape[:-1], len(lengths)) for each in results))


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
def _loudest(energy: NDArray, counts: NDArray, lengths: NDArray, min_level: float) -> NDArray:
    out = np.empty((2, len(energy), len(lengths)))
    pulses = energy.shape[1]
    ratios = out[0]
    sizes = out[1]
    energies = reals((pulses + 1,))
    count = reals((pulses + 1,))
    for first in range(0, len(energy), LANES):
        row = group(first, len(energy))
        _running_totals(energy, row, energies)
        _running_totals(counts, row, count)
        for i, length in enumerate(lengths):
            worst = 0.0
            size = _MIN_SAMPLES
            stride = max(length // 2, 1)
            for place in range(0, pulses - length + stride, stride):
                start = min(place, pulses - length)
                inside = energies[start + length] - energies[start]
                in_run = count[start + length] - count[start]
                samples = maximum(in_run, _MIN_SAMPLES)
                others = maximum(count[-1] - in_run, _MIN_SAMPLES)
                ratio = (
                    inside * others / (samples * maximum(energies[-1] - inside, min_level * others))
                )
                size = where(ratio > worst, samples, size)
                worst = maximum(worst, ratio)
            ratios[row, i] = worst
            sizes[row, i] = size
    return out


@kernel
def _quietest(energy: NDArray, counts: NDArray, lengths: NDArray) -> NDArray:
    out = np.empty((2, len(energy), len(lengths)))
    pulses = energy.shape[1]
    ratios = out[0]
    sizes = out[1]
    energies = reals((2 * pulses,))
    count = reals((2 * pulses,))
    for first in range(0, len(energy), LANES):
        row = group(first, len(energy))
        _running_totals(energy, row, energies)
        _running_totals(counts, row, count)
        mean = energies[pulses] / count[pulses] + 1e-300
        for i, length in enumerate(lengths):
            lowest = mean
            fewest = count[pulses]
            for start in range(pulses):
                in_run = count[start + length] - count[start]
                level = where(
                    in_run < length / 2, mean, (energies[start + length] - energies[start]) / in_run
                )
                lowest = minimum(lowest, level)
                fewest = minimum(fewest, in_run)
            ratios[row, i] = lowest / mean
            sizes[row, i] = fewest
    return out


@kernel
def _brightest(cells: NDArray, widths: int) -> NDArray:
    out = np.empty((len(cells), widths))
    size = cells.shape[1]
    totals = reals((2 * size + 1,))
    for first in range(0, len(cells), LANES):
        row = group(first, len(cells))
        _running_totals(cells, row, totals)
        for i in range(widths):
            width = 2**i
            highest = 0.0
            for start in range(size):
                highest = maximum(totals[start + width] - totals[start], highest)
            out[row, i] = highest / width
    return out
