"""Make the fitted power agree with the power that the beams received.

A fit weighs a spectrum's weak parts as much as its strong ones. So if the shape is wrong, as it is
for a point target, the power can be a decibel or two out. The beams' own power is right whatever
the shape. It is noisier than the fit's, but not once several beams are pooled.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from cvxpsd.array.response import Array
from cvxpsd.estimators.refined.tuning import Tuning
from cvxpsd.likelihood.beams import Beams
from cvxpsd.likelihood.exact import trace_of_product
from cvxpsd.likelihood.peaks import LOG_POWER, autocorrelation


class Received(NamedTuple):
    """The energy in each beam, outside the holes and the clutter.

    Attributes:
        energy: (G, N).
        of_noise: (G, N), what the known noise adds to it, on average.
        projection: (span,), the sums along its diagonals of the matrix that takes those out.
    """

    energy: NDArray
    of_noise: NDArray
    projection: NDArray

    @classmethod
    def by(cls, beams: Beams) -> "Received":
        energy, projection = np.zeros(beams.samples.shape[:2]), np.zeros(beams.span)
        for blocks in beams.blocks:
            unknown = linalg.orth(blocks.unknown.T) if len(blocks.unknown) else blocks.unknown.T
            x = np.take(beams.samples, blocks.places, axis=2)
            x = x - (x @ unknown) @ unknown.T if unknown.size else x
            energy += np.vecdot(x, x).real.sum(axis=2)
            later, earlier = np.tril_indices(len(unknown))
            matrix = np.eye(len(unknown)) - unknown @ unknown.T
            lags = blocks.times[later] - blocks.times[earlier]
            projection += len(blocks.places) * np.bincount(lags, matrix[later, earlier], beams.span)
        of_noise = trace_of_product(projection[: beams.noise.shape[2]], beams.noise)
        return cls(energy, of_noise, projection)


def match_power(
    beams: Beams,
    array: Array,
    received: Received,
    gates: NDArray,
    peaks: NDArray,
    log_floor: NDArray,
    tuning: Tuning,
) -> NDArray:
    """Scale each source by the power that the beams around it hold, over what the fit predicts.

    The fit has already made the best of the source's own beam, so that part of the pool is not
    counted, unless its echo is so steady that the power received is all there is to know.

    Args:
        beams, array: what was fitted.
        received: by the whole batch.
        gates: (G,), the rows of that which were fitted.
        peaks: (G, N, K, 3).
        log_floor: (G, N).

    Returns:
        The scaled peaks.
    """
    lags = autocorrelation(peaks, beams.span)
    fading = 1 - abs(lags[..., -1]) / lags[..., 0].real  # from a block's first pulse to its last
    of_sources = trace_of_product(received.projection, lags)
    predicted = (beams.response @ of_sources[..., None])[..., 0] + received.of_noise[gates]
    predicted += np.exp(log_floor) * received.projection[0]

    pooled_beams = array.near(tuning.power_beams).sum(axis=1)
    counted = (1 - fading / pooled_beams).clip(0)
    ratio = array.pool(received.energy[gates], tuning.power_beams) / array.pool(
        predicted, tuning.power_beams
    )
    matched = peaks.copy()
    matched[..., LOG_POWER] += (counted * np.log(ratio))[..., None]
    return matched
