"""A dwell cut into blocks of pulses, which the exact likelihood takes to be independent."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from cvxpsd.radar.preprocessing.clutter import polynomial_basis
from cvxpsd.radar.preprocessing.gate import Gate
from cvxpsd.radar.support.batches import alike, distinct

# Pulses in a block, whose cost grows with the square of its length.
_SHORT = 64
_LONG = 512
_BLOCKS_IN_A_LONG_DWELL = 8
_SPANNED = 1e-4  # amplitude below which a block is taken to hold none of a clutter polynomial
_MIN_SAMPLES = 2  # that show a frequency
_MAX_PADDING = 16  # rows of zeros, so that a gate with many holes does not swell a whole batch


class Blocks(NamedTuple):
    """B blocks of L pulses that share one covariance matrix in each gate.

    Gates are of one *kind* if they have lost the same pulses and polynomials.

    Attributes:
        times: (L,), of the pulses, in steps from the first.
        nuisance: (kinds, K, L), orthonormal series that may be in the samples at any strength. A
            missing pulse is one that is zero at all other times. Each polynomial of the clutter
            filter is one too. A kind with fewer than K ends in rows of zeros.
        pulses: (B, L), the number of each pulse in the whole dwell.
    """

    times: NDArray
    nuisance: NDArray
    pulses: NDArray

    @property
    def samples(self) -> NDArray:
        """How many independent samples the blocks hold, for each kind."""
        return len(self.pulses) * (len(self.times) - self.nuisance.any(axis=2).sum(axis=1))

    def lag_sums(self, series: NDArray, span: int) -> NDArray:
        """Σ x(t + l) x(t) over all the blocks (..., span), if each holds real series (..., L)."""
        on_grid = np.zeros((*series.shape[:-1], fft.next_fast_len(2 * span, real=True)))
        on_grid[..., self.times] = series
        sums = fft.irfft(abs(fft.rfft(on_grid)) ** 2, on_grid.shape[-1])
        return len(self.pulses) * sums[..., :span]


def batches_with_same_blocks(gates: Gate, length: int | None = None) -> list[NDArray]:
    """The rows of stacked gates, in groups whose blocks differ only in their nuisance series."""
    examples, kind = _kinds(gates)
    if len(examples) == 1:
        return [np.arange(len(kind))]
    numbers: dict[tuple, int] = {}
    group = np.array(
        [numbers.setdefault(_layout(gates[i], length), len(numbers)) for i in examples]
    )
    return alike(group[kind, None])


def cut_into_blocks(gates: Gate, length: int | None = None) -> tuple[list[Blocks], NDArray]:
    """The blocks of one of the `batches_with_same_blocks`, and the kind (G,) of each gate.

    A block has about `length` pulses, or by default as many as suit the fit.
    Times are counted in `gates.folds` steps, so that they have no common factor.

    Raises:
        LinAlgError: if the missing pulses and the clutter filter leave no samples.
    """
    examples, kind = _kinds(gates)
    blocks = []
    for of_each_kind in zip(*(_cut(gates[i], length) for i in examples), strict=True):
        series = [each.nuisance[0] for each in of_each_kind]
        nuisance = np.zeros((len(series), *max(each.shape for each in series)))
        for rows, own in zip(nuisance, series, strict=True):
            rows[: len(own)] = own
        blocks.append(of_each_kind[0]._replace(nuisance=nuisance))
    if not blocks:
        raise np.linalg.LinAlgError("the holes and the clutter filter leave too few pulses")
    return blocks, kind


def _kinds(gates: Gate) -> tuple[NDArray, NDArray]:
    holes = np.packbits(gates.valid.reshape(len(gates.y), -1), axis=1)
    return distinct(np.column_stack([holes, gates.clutter_order]))


def _layout(gate: Gate, length: int | None) -> tuple:
    """What gates must share to be fitted together."""
    blocks = [
        (each.times.tobytes(), each.pulses.tobytes(), each.nuisance.shape[1] // _MAX_PADDING)
        for each in _cut(gate, length)
    ]
    return gate.folds, *blocks


def _usual_block(gate: Gate) -> int:
    """Choose about how many pulses go in a block. Longer ones resolve finer lines, and cost more.

    An array pays that cost for every source, so its blocks stay short. A single beam's grow with
    its dwell. They start longer under a clutter filter, whose notch widens as blocks shrink.
    """
    if gate.array.steering.shape[1] > 1:
        return _SHORT
    least = 2 * _SHORT if gate.clutter_order else _SHORT
    return min(max(gate.valid.shape[1] // _BLOCKS_IN_A_LONG_DWELL, least), _LONG)


class _Dwell(NamedTuple):
    """All that one gate's blocks depend on. `valid` and `times` are (J, L), as bytes."""

    segments: int
    valid: bytes
    times: bytes
    folds: int
    clutter_order: int


def _cut(gate: Gate, length: int | None) -> list[Blocks]:
    times = np.indices(gate.valid.shape)[1] if gate.times is None else gate.times
    dwell = _Dwell(
        len(gate.valid),
        gate.valid.tobytes(),
        times.astype(int).tobytes(),
        gate.folds,
        int(gate.clutter_order),
    )
    return _cut_dwell(dwell, length or _usual_block(gate))


@lru_cache(32)
def _cut_dwell(dwell: _Dwell, length: int) -> list[Blocks]:
    """Cut each segment, and gather the blocks that are the same."""
    valid = np.frombuffer(dwell.valid, bool).reshape(dwell.segments, -1)
    times = np.frombuffer(dwell.times, int).reshape(valid.shape)
    pulses = valid.shape[1]
    count = max(round(pulses / length), 1)
    ranges = np.array_split(np.arange(pulses), count)
    same: dict[bytes, list[Blocks]] = {}
    for segment, (known, at) in enumerate(zip(valid, times, strict=True)):
        if not known.any():
            continue
        polynomials = polynomial_basis(known, dwell.clutter_order, at)
        for indices in ranges:
            if known[indices].sum() < _MIN_SAMPLES:
                continue
            block = _block(known, at, polynomials, dwell.folds, indices)
            block = block._replace(pulses=segment * pulses + block.pulses)
            if len(block.times) - block.nuisance.shape[1] >= _MIN_SAMPLES:
                key = block.times.tobytes() + block.nuisance.tobytes()
                same.setdefault(key, []).append(block)
    return [
        group[0]._replace(pulses=np.vstack([block.pulses for block in group]))
        for group in same.values()
    ]


def _block(
    valid: NDArray, times: NDArray, polynomials: NDArray, folds: int, indices: NDArray
) -> Blocks:
    """Describe one block, made of the pulses with these indices in one segment.

    That has `valid` pulses (L,) at `times`, and has lost these `polynomials` (L, K).
    """
    if folds > 1:  # otherwise holes stay in place, so that all gates have the same times
        indices = indices[valid[indices]]
    holes = indices[~valid[indices]]
    nuisance = (holes[:, None] == indices).astype(float)
    if polynomials.size:
        _, singular_values, series = np.linalg.svd(polynomials[indices].T, full_matrices=False)
        nuisance = np.vstack([nuisance, series[singular_values > _SPANNED]])
    return Blocks((times[indices] - times[indices[0]]) // folds, nuisance[None], indices[None])
