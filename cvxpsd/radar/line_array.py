"""The geometry of a line array. Positions are in wavelengths, and directions are sin θ."""

import numpy as np
from numpy.typing import NDArray

ALIKE = 0.95  # two directions whose responses are this coherent cannot be told apart


def plane_waves(positions: NDArray, sines: NDArray) -> NDArray:
    """The response (M, N) of each element to each direction."""
    return np.exp(-2j * np.pi * np.outer(positions, sines))


def beam_width(positions: NDArray) -> float:
    """The distance in sin θ that the array resolves: a wavelength over its length."""
    return 1 / float(np.ptp(positions)) if np.ptp(positions) else np.inf


def lobe_period(positions: NDArray) -> float:
    """The distance in sin θ to the first grating lobe; infinite if there is none."""
    gaps = np.diff(np.unique(positions))
    if not len(gaps):
        return np.inf
    # At a grating lobe, every gap between elements is a whole number of cycles.
    common = np.median(gaps[gaps <= 1.5 * np.quantile(gaps, 0.25)])
    guesses = np.arange(1, 9)[:, None] / common + beam_width(positions) * np.linspace(-1, 1, 41)
    for near in guesses:
        coherence = abs(plane_waves(positions, near).mean(axis=0))
        coherence[near <= 1 / common / 2] = 0  # which is the main lobe
        if coherence.max() > ALIKE:
            return float(near[coherence.argmax()])
    return np.inf


def cells(angles: NDArray, beam: float) -> NDArray:
    """The edges (2, N) of the weather that counts as each source's, in degrees.

    A source reaches half way to the next angle, and no further than half of `beam`, in sin θ at
    broadside. The first and the last reach as far outwards as inwards.
    """
    distinct, index = np.unique(angles, return_inverse=True)
    steps = np.pad(np.diff(distinct), 1, "edge") if len(distinct) > 1 else np.full(2, np.inf)
    half = np.minimum(steps, np.rad2deg(min(beam, 1))) / 2
    return np.array([distinct - half[:-1], distinct + half[1:]])[:, index]


def overlap(wanted: NDArray, extents: NDArray) -> NDArray:
    """The share (N, K) of each extent that lies in each wanted interval. Both are (2, count)."""
    shared = np.minimum(wanted[1][:, None], extents[1]) - np.maximum(wanted[0][:, None], extents[0])
    return shared.clip(0) / (extents[1] - extents[0])


def beam_shares(position: NDArray) -> NDArray:
    """The share of a beam that each source stands for: half way to each of its neighbours.

    `position` is in beams. A gap of over a beam counts as the gap on the source's other side, or
    as one beam.
    """
    distinct, index, copies = np.unique(position, return_inverse=True, return_counts=True)
    gaps = np.diff(distinct, prepend=-np.inf, append=np.inf)
    sides = np.array([gaps[:-1], gaps[1:]])
    sides = np.where(sides > 1, sides.min(axis=0).clip(max=1), sides)
    return (sides.mean(axis=0) / copies)[index]
