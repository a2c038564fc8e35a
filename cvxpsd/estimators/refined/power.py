"""Make the fitted power agree with the power that the beams received.

A fit weighs a spectrum's weak parts as much as its strong ones. So if the shape is wrong, as it is
for a point target, the power can be a decibel or two out. The beams' own power is right whatever
the shape. It is noisier than the fit's, but not once several beams are pooled.
"""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.array.response import Array
from cvxpsd.estimators.refined.tuning import Tuning
from cvxpsd.likelihood.beams import Beams
from cvxpsd.likelihood.exact import trace_of_product, whitened_products
from cvxpsd.likelihood.peaks import LOG_POWER, autocorrelation


def match_power(
    beams: Beams, array: Array, peaks: NDArray, log_floor: NDArray, tuning: Tuning
) -> NDArray:
    """Scale each source by the power that the beams around it hold, over what the fit predicts.

    The fit has already made the best of the source's own beam, so that part of the pool is not
    counted, unless its echo is so steady that the power received is all there is to know.

    Args:
        beams, array: what was fitted.
        peaks: (G, N, K, 3).
        log_floor: (G, N).

    Returns:
        The scaled peaks.
    """
    lags = autocorrelation(peaks, beams.span)
    fading = 1 - abs(lags[..., -1]) / lags[..., 0].real  # from a block's first pulse to its last
    lags = beams.receive(lags) + beams.noise
    lags[..., 0] += np.exp(log_floor)
    # Whitening against white noise does nothing but take out the holes and the clutter.
    white = np.zeros_like(lags)
    white[..., 0] = 1
    products, projection = whitened_products(beams.blocks, beams.samples, beams.samples, white)
    received, predicted = products[..., 0].real, trace_of_product(projection, lags)

    pooled_beams = array.near(tuning.power_beams).sum(axis=1)
    counted = (1 - fading / pooled_beams).clip(0)
    ratio = array.pool(received, tuning.power_beams) / array.pool(predicted, tuning.power_beams)
    matched = peaks.copy()
    matched[..., LOG_POWER] += (counted * np.log(ratio))[..., None]
    return matched
