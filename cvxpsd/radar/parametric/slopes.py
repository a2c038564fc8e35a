"""The derivatives of Gaussian peaks' autocorrelations, and of the covariance that they make.

A peak has r(l) = turn(l) · size(l): a phase that follows its mean, and a real Gaussian. Its
derivatives by log power, mean and log width are r times 1, 2πi l and −4π² w² l². Once the phase is
taken out of the samples, multiplying by any of them is a real filter, and mostly a short one.

These kernels work on several beams at once; see `support.lanes`.
"""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.parametric.gaussian import LOG_POWER, LOG_WIDTH, MEAN
from cvxpsd.radar.parametric.whitening import clear
from cvxpsd.radar.support.lanes import (
    Real,
    Rows,
    any_lane,
    conj,
    exp,
    minimum,
    phasor,
    real,
    times_i,
    where,
)
from cvxpsd.support.jit import inner_kernel

_BENEATH = 1e-4  # of the noise and of the peak


@inner_kernel
def tabulate(peaks: NDArray, beam: Rows, white: Real, turns: NDArray, sizes: NDArray) -> int:
    """Step from each lag to the next by multiplying, which is faster than an exponential.

    Args:
        peaks: (beams, K, 3), of which these rows are taken.
        white: the power of the noise. Lags that are far beneath it are set to zero.
        turns: (K, span), which is set to each peak's phase.
        sizes: (K, span, 3), which is set to the three derivatives without that, or the mean's i.

    Returns:
        How many lags are not zero in every lane.
    """
    reach = 0
    for k in range(len(turns)):
        decay = 2 * np.pi**2 * exp(2 * peaks[beam, k, LOG_WIDTH])
        size, ratio = exp(peaks[beam, k, LOG_POWER]), exp(-decay)
        ratio_of_ratios, least = ratio * ratio, _BENEATH * minimum(size, white)
        turn, step = 1 + 0j, phasor(2 * np.pi * peaks[beam, k, MEAN])
        for lag in range(turns.shape[1]):
            turns[k, lag] = turn
            sizes[k, lag, LOG_POWER] = size
            sizes[k, lag, MEAN] = size * (2 * np.pi * lag)
            sizes[k, lag, LOG_WIDTH] = size * decay * (-2 * lag * lag)
            if any_lane(size > 0):
                reach = max(reach, lag + 1)
            ratio = where(size < least, 0, ratio)
            turn, size, ratio = turn * step, size * ratio, ratio * ratio_of_ratios
    return reach


@inner_kernel
def trace_with_slopes(
    turns: NDArray, sizes: NDArray, diagonals: NDArray, gradient: NDArray
) -> None:
    """Set gradient (3K,) to each tr(A R′), from the sums (span,) of A along its diagonals."""
    clear(gradient)
    for k in range(len(turns)):
        for lag in range(len(diagonals)):
            both_signs = (2 if lag else 1) * conj(diagonals[lag]) * turns[k, lag]
            gradient[3 * k + LOG_POWER] += real(both_signs) * sizes[k, lag, LOG_POWER]
            gradient[3 * k + MEAN] += real(times_i(both_signs)) * sizes[k, lag, MEAN]
            gradient[3 * k + LOG_WIDTH] += real(both_signs) * sizes[k, lag, LOG_WIDTH]


@inner_kernel
def multiply_by_slopes(
    turns: NDArray,
    sizes: NDArray,
    reach: int,
    times: NDArray,
    z: NDArray,
    padded: NDArray,
    out: NDArray,
) -> None:
    """Set the first 3K rows of `out` to R′z, for each derivative R′.

    Args:
        turns, sizes, reach: from `tabulate`.
        times, z: (L,).
        padded: (3 · span,), to work in. It must be zero wherever no pulse falls.
    """
    span = turns.shape[1]
    for k in range(len(turns)):
        size = sizes[k]
        for t in range(len(times)):
            padded[span + times[t]] = conj(turns[k, times[t]]) * z[t]
        for t in range(len(times)):
            now = span + times[t]
            by_power, by_mean, by_width = size[0, LOG_POWER] * padded[now], 0j, 0j
            for lag in range(1, min(reach, max(times[t], times[-1] - times[t]) + 1)):
                before, after = padded[np.uint64(now - lag)], padded[np.uint64(now + lag)]
                by_power += size[np.uint64(lag), LOG_POWER] * (before + after)
                by_mean += size[np.uint64(lag), MEAN] * (before - after)
                by_width += size[np.uint64(lag), LOG_WIDTH] * (before + after)
            turn = turns[k, times[t]]
            out[3 * k + LOG_POWER, t] = turn * by_power
            out[3 * k + MEAN, t] = turn * times_i(by_mean)
            out[3 * k + LOG_WIDTH, t] = turn * by_width
