"""Make the fitted power and mean agree with what the beams received.

A fit weighs a spectrum's weak parts as much as its strong ones. So if the shape is wrong, as it is
for a point target or a skewed echo, the power and the mean are biased. The beams' own power and
first lag are right whatever the shape, but noisier. Each counts for as much as its noise allows.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.model.mixing import apply
from cvxpsd.radar.parametric.beams import Beams
from cvxpsd.radar.parametric.gaussian import (
    LOG_POWER,
    LOG_WIDTH,
    MEAN,
    PER_PEAK,
    autocorrelation,
    power_of,
    width_of,
)
from cvxpsd.radar.parametric.likelihood import trace_of_product
from cvxpsd.radar.parametric.posterior import Candidate
from cvxpsd.radar.parametric.tuning import Tuning
from cvxpsd.radar.preprocessing.array import Array


class Received(NamedTuple):
    """What is in each beam, outside the holes and the clutter.

    Attributes:
        energy: (G, N).
        of_noise: (G, N), what the known noise adds to it, on average.
        projection: (G, 1, span), the sums along its diagonals of the matrix that takes those out.
        first_lag: (G, N), the sum of x(t + l) x*(t) at the shortest interval l.
        pairs: (G, 1), how many products are in that.
    """

    energy: NDArray
    of_noise: NDArray
    projection: NDArray
    first_lag: NDArray
    pairs: NDArray

    @classmethod
    def by(cls, beams: Beams, products: NDArray, pairs: NDArray) -> "Received":
        """From the beams, and their `lag_products`."""
        energy = np.zeros(beams.samples.shape[:2])
        projection = beams.projection()[:, None]
        for blocks in beams.blocks:
            x = np.take(beams.samples, blocks.pulses, axis=2)

            if blocks.nuisance.size:
                nuisance = blocks.nuisance[beams.kind, None]
                x = x - apply(nuisance.mT, apply(nuisance, x.mT)).mT

            energy += np.vecdot(x, x).real.sum(axis=2)
        of_noise = trace_of_product(projection[..., : beams.noise.shape[2]], beams.noise)
        lag = beams.interval
        return cls(energy, of_noise, projection, products[..., lag], pairs[..., lag])


def match(
    beams: Beams, array: Array, received: Received, candidate: Candidate, tuning: Tuning
) -> Candidate:
    """Scale and shift each source's peaks.

    Args:
        beams, array: what was fitted.
        received: by those beams.
        candidate: the fit.
    """
    peaks = candidate.peaks.copy()
    covariance = candidate.covariance.copy()
    lags = autocorrelation(peaks, beams.span)
    peaks[..., LOG_POWER] += _log_scale(beams, array, received, candidate, lags, tuning)[..., None]
    # Several beams show a skew plainly enough to fit it, and a clutter filter biases the first lag.
    if len(array.position) == 1 and not beams.notch.all():
        shift = _shift(beams, received, candidate, lags, tuning)[..., None] * _share_of_shift(peaks)
        shift[beams.notch > 0] = 0
        peaks[..., MEAN] += shift
        covariance[..., MEAN::PER_PEAK, MEAN::PER_PEAK] += shift[..., :, None] * shift[..., None, :]
    return candidate._replace(peaks=peaks, covariance=covariance)


def _log_scale(
    beams: Beams,
    array: Array,
    received: Received,
    candidate: Candidate,
    lags: NDArray,
    tuning: Tuning,
) -> NDArray:
    """From the power that the beams around each source hold, over what its `lags` predict: (G, N).

    The fit has already made the best of the source's own beam, so that part of the pool is not
    counted, unless its echo is so steady that the power received is all there is to know.
    """
    floor = candidate.noise - beams.white_noise
    of_sources = trace_of_product(received.projection, lags)
    predicted = (beams.response @ of_sources[..., None])[..., 0] + received.of_noise
    predicted += floor * received.projection[..., 0]
    observed = array.pool(received.energy, tuning.power_beams)
    predicted = array.pool(predicted, tuning.power_beams)

    fading = 1 - abs(lags[..., -1]) / lags[..., 0].real  # from a block's first pulse to its last
    pooled_beams = array.near(tuning.power_beams).sum(axis=1)
    return (1 - fading / pooled_beams).clip(0) * np.log(observed / predicted)


def _share_of_shift(peaks: NDArray) -> NDArray:
    """How far each peak (G, N, K) moves, for each unit that their mean does.

    A skew biases a peak by a share of its own width, so a line stays where it was found.
    """
    width = width_of(peaks)
    power = power_of(peaks)
    return width / np.average(width, axis=2, weights=power + 1e-300, keepdims=True)


def _shift(
    beams: Beams, received: Received, candidate: Candidate, lags: NDArray, tuning: Tuning
) -> NDArray:
    """Part of the way (G, 1) to pulse pair's mean, by the variances of that and of the bias."""
    peaks = candidate.peaks
    lag = beams.interval
    strongest = peaks[..., LOG_POWER].argmax(axis=2)[..., None]
    width = lag * np.exp(np.take_along_axis(peaks[..., LOG_WIDTH], strongest, axis=2)[..., 0])
    power = lags[..., 0].real
    first = lags[..., lag]
    rho_squared = abs(first / power) ** 2
    noise = candidate.noise / power
    # Pulse pair's variance, times that squared correlation (Zrnić 1977).
    correlated_pulses = np.minimum(1 / (2 * np.sqrt(np.pi) * width), received.pairs)
    variance = (1 - rho_squared) * correlated_pulses + 2 * (1 - rho_squared**2) * noise + noise**2
    variance /= 8 * np.pi**2 * received.pairs.clip(1)
    of_bias = rho_squared * (tuning.skew_bias * width) ** 2
    difference = np.angle(received.first_lag * first.conj()) / (2 * np.pi * lag)
    return difference * of_bias / (of_bias + variance + 1e-300)
