"""The algebra of a block's covariance R[s, t] = r(times[s] − times[t]), by its whitener.

The whitener W is the lower triangular matrix that makes the pulses white: R⁻¹ = WᴴW. Its row i is
the error of the best prediction of pulse i from the earlier ones, scaled to a variance of one.
Pulses from long ago mostly add nothing to that prediction. The rows past some `order` are then the
same row, shifted, and are not stored.

These kernels work on several beams at once; see `support.lanes`.
"""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.support.lanes import (
    Complex,
    Real,
    any_lane,
    conj,
    log,
    minimum,
    real,
    sqrt,
    squared,
    where,
)
from cvxpsd.support.jit import inner_kernel

# A correlation this small, in the lags still to come and in the last two predictions' errors, is
# dropped. That changes the log likelihood of 64 pulses by about 0.01.
NEGLIGIBLE = 1e-3
_FACTORS_IN_A_LOG = 8  # a logarithm is slow, and a product of this many cannot overflow


@inner_kernel
def inner(a: NDArray, b: NDArray) -> Complex:
    """aᴴb."""
    total = 0j
    for i in range(len(a)):
        total += conj(a[i]) * b[i]
    return total


@inner_kernel
def clear(values: NDArray) -> None:
    for i in range(len(values)):
        values[i] = 0


@inner_kernel
def _is_even(times: NDArray) -> bool:
    return times[-1] == len(times) - 1


@inner_kernel
def factor_covariance(
    lags: NDArray, times: NDArray, orders: Real, whitener: NDArray, diagonals: NDArray
) -> tuple[Real, Real, int]:
    """Find the whitener, and the sum of R⁻¹ along each lag's diagonal.

    Even pulses take L² steps at most, and others L³.

    Args:
        lags: (span,), the autocorrelation r from lag zero.
        times: (L,), rising from zero, in steps.
        orders: how many earlier pulses predict each one; or L, for as many as are of use.
        whitener: (L + 1, L), which is overwritten. The last row is room to work in.
        diagonals: (span,), which is overwritten.

    Returns:
        log det R, or NaN if R is not positive; the order in each lane; and the highest of those.
    """
    size = len(times)
    order = len(times) - 1
    clear(diagonals)
    if _is_even(times):
        orders, order = _levinson(lags, orders, whitener)
        _toeplitz_diagonals(whitener[order, : order + 1], size, diagonals)
    else:
        _gram_schmidt(lags, times, whitener)
        for i in range(size):  # R⁻¹ is a sum over the whitener's rows, each times its conjugate
            for j in range(i + 1):
                whitener[size, j] = conj(whitener[i, j])
            add_lag_products(whitener[size, : i + 1], times, 1.0, diagonals)
    log_determinant = 0.0
    product = 1.0
    for i in range(size):
        product *= real(whitener[min(i, order), min(i, order)])
        if (size - 1 - i) % _FACTORS_IN_A_LOG == 0:
            log_determinant = log_determinant - 2 * log(product)
            product = 1.0
    return log_determinant, orders, order


@inner_kernel
def _levinson(lags: NDArray, orders: Real, whitener: NDArray) -> tuple[Real, int]:
    """Each predictor of even pulses follows from the last, and its reverse (Levinson 1947)."""
    size = whitener.shape[1]
    remaining_energy = whitener[-1]
    remaining_energy[size - 1] = 0
    for lag in range(size - 1, 0, -1):
        remaining_energy[lag - 1] = remaining_energy[lag] + squared(lags[lag])
    negligible = where(orders < size, 0.0, NEGLIGIBLE**2)
    orders = minimum(orders, size - 1)
    order = 0

    gain = 1 / sqrt(real(lags[0]))
    whitener[0, 0] = gain
    unexplained = gain * lags[1]  # the last error's covariance with the pulse before
    last_reflection = 1.0
    while any_lane(orders > order):
        order += 1
        last = whitener[order - 1]
        row = whitener[order]
        reflection = where(orders < order, 0.0, unexplained * gain)
        scale = 1 / sqrt(1 - squared(reflection))
        gain *= scale
        row[0] = -reflection * gain
        row[order] = gain
        for j in range(1, order):
            row[j] = scale * (last[j - 1] - reflection * conj(last[np.uint64(order - 1 - j)]))
        unexplained = 0j
        for j in range(min(order + 1, size - 1)):
            unexplained += row[j] * lags[j + 1]

        change = (
            squared(reflection)
            + last_reflection
            + real(remaining_energy[order]) * squared(gain * gain)
        )
        orders = where(change < negligible, minimum(orders, order), orders)
        last_reflection = squared(reflection)
    return orders, order


@inner_kernel
def _toeplitz_diagonals(row: NDArray, size: int, diagonals: NDArray) -> None:
    """The whitener's last row fixes all of R⁻¹, and so its diagonals' sums (Musicus 1985)."""
    for lag in range(len(row)):
        # Adding up the running totals weighs each product by its place, with no multiplying.
        total = weighted = 0j
        for j in range(len(row) - lag):
            total += conj(row[np.uint64(lag + j)]) * row[j]
            weighted += total
        diagonals[lag] = (size - lag + 2) * total - 2 * weighted


@inner_kernel
def _gram_schmidt(lags: NDArray, times: NDArray, whitener: NDArray) -> None:
    """Make each pulse in turn uncorrelated with the whitened ones before it."""
    covariance = whitener[len(times)]
    for i in range(len(times)):
        row = whitener[i]
        variance = real(lags[0])
        for j in range(i):
            covariance[j] = lags[times[i] - times[j]]
            row[j] = 0
        row[i] = 1
        for k in range(i):
            earlier = whitener[k, : k + 1]
            projection = inner(earlier, covariance)
            for j in range(k + 1):
                row[j] -= projection * earlier[j]
            variance -= squared(projection)
        scale = 1 / sqrt(variance)
        for j in range(i + 1):
            row[j] *= scale


@inner_kernel
def whiten(whitener: NDArray, order: int, x: NDArray) -> None:
    """Overwrite x (L,) with W x."""
    for i in range(len(x) - 1, -1, -1):
        used = min(i, order)
        row = whitener[np.uint64(used)]
        total = 0j
        for j in range(used + 1):
            total += row[j] * x[np.uint64(i - used + j)]
        x[i] = total


@inner_kernel
def whiten_adjoint(whitener: NDArray, order: int, x: NDArray, out: NDArray) -> None:
    """Set out (L,) to Wᴴx."""
    last = whitener[order]
    for t in range(len(x)):
        total = 0j
        for i in range(t, order):
            total += conj(whitener[np.uint64(i), t]) * x[np.uint64(i)]
        for i in range(max(t, order), min(t + order + 1, len(x))):
            total += conj(last[np.uint64(order + t - i)]) * x[np.uint64(i)]
        out[t] = total


@inner_kernel
def add_lag_products(z: NDArray, times: NDArray, weight: float, sums: NDArray) -> None:
    """Add weight · z[s] z*[t] to sums[times[s] − times[t]] for s ≥ t."""
    if _is_even(times):  # then a sum can stay in a register, which is twice as fast
        for lag in range(len(z)):
            sums[lag] += weight * inner(z[: len(z) - lag], z[lag:])
        return
    for s in range(len(z)):
        later = weight * z[s]
        now = times[s]
        for t in range(s + 1):
            sums[np.uint64(now - times[t])] += later * conj(z[t])
