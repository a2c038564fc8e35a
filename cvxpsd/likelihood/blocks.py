"""A dwell cut into blocks of pulses, which the exact likelihood takes to be independent."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.array.gate import Gate

_SHORT, _LONG = 64, 512  # pulses in a block, whose cost grows with the square of its length
_BLOCKS_IN_A_LONG_DWELL = 8
_SPANNED = 1e-4  # amplitude below which a block is taken to hold none of a clutter polynomial
_FEWEST_SAMPLES = 2  # that show a frequency


class Blocks(NamedTuple):
    """B blocks of L pulses that share one covariance matrix.

    Attributes:
        times: (L,), of the pulses, in steps from the first.
        unknown: (K, L), series that may be in the samples at any strength. A missing pulse is one
            that is zero at all other times. Each polynomial of the clutter filter is one too.
        places: (B, L), the number of each pulse in the whole dwell.
    """

    times: NDArray
    unknown: NDArray
    places: NDArray

    @property
    def samples(self) -> int:
        """How many independent samples the blocks hold."""
        return len(self.places) * (len(self.times) - len(self.unknown))


def usual_block(gate: Gate) -> int:
    """Choose about how many pulses go in a block. Longer ones resolve finer lines, and cost more.

    An array pays that cost for every source, so its blocks stay short. A single beam's grow with
    its dwell. They start longer under a clutter filter, whose notch widens as blocks shrink.
    """
    if gate.array.steering.shape[1] > 1:
        return _SHORT
    least = _SHORT if gate.clutter is None else 2 * _SHORT
    return int(np.clip(gate.valid.shape[1] // _BLOCKS_IN_A_LONG_DWELL, least, _LONG))


def cut_into_blocks(gate: Gate) -> list[Blocks]:
    """Cut each segment of the gate, and gather the blocks that are alike.

    Times are counted in `gate.folds` steps, so that they have no common factor.

    Raises:
        LinAlgError: if the missing pulses and the clutter filter leave no samples.
    """
    segments, pulses = gate.valid.shape
    pieces = np.array_split(np.arange(pulses), max(round(pulses / usual_block(gate)), 1))
    alike: dict[bytes, list[Blocks]] = {}
    for segment in range(segments):
        for piece in pieces:
            if gate.valid[segment, piece].sum() < _FEWEST_SAMPLES:
                continue
            block = _block(gate, segment, piece)
            if block.samples >= _FEWEST_SAMPLES:
                key = block.times.tobytes() + block.unknown.tobytes()
                alike.setdefault(key, []).append(block)
    if not alike:
        raise np.linalg.LinAlgError("the holes and the clutter filter leave too few pulses")
    return [
        group[0]._replace(places=np.vstack([block.places for block in group]))
        for group in alike.values()
    ]


def _block(gate: Gate, segment: int, pulses: NDArray) -> Blocks:
    """Describe one block, made of these pulses (L,) of one segment."""
    if gate.times is not None or gate.folds > 1:
        # Even pulses are faster with their holes kept in place. These gain nothing by that.
        pulses = pulses[gate.valid[segment, pulses]]
    times = pulses if gate.times is None else gate.times[segment, pulses]
    unknown = np.eye(len(pulses))[~gate.valid[segment, pulses]]
    if gate.clutter is not None:
        _, strength, series = np.linalg.svd(gate.clutter[segment, pulses].T, full_matrices=False)
        unknown = np.vstack([unknown, series[strength > _SPANNED]])
    places = segment * gate.valid.shape[1] + pulses
    return Blocks((times - times[0]) // gate.folds, unknown, places[None])
