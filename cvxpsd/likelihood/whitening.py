"""The algebra of a block's covariance R[s, t] = r(times[s] − times[t]), by its whitener.

The whitener W is the lower triangular matrix that makes the pulses white: R⁻¹ = WᴴW. Its row i is
the error of the best prediction of pulse i from the earlier ones, scaled to a variance of one.
These kernels work on several beams at once; see `support.lanes`.
"""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.support.jit import inner_kernel
from cvxpsd.support.lanes import Complex, Real, conj, log, real, sqrt, squared

DEEPEST = 1e-10  # of a gate's power: the least noise that the arithmetic can use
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
def factor_covariance(lags: NDArray, times: NDArray, whitener: NDArray, diagonals: NDArray) -> Real:
    """Find the whitener, and the sum of R⁻¹ along each lag's diagonal.

    This is the one place where even pulses are a special case. They take L² steps, and others L³.

    Args:
        lags: (span,), the autocorrelation r from lag zero.
        times: (L,), rising from zero, in steps.
        whitener: (L + 1, L), which is overwritten. The last row is room to work in.
        diagonals: (span,), which is overwritten.

    Returns:
        log det R, or NaN if R is not positive.
    """
    size = len(times)
    clear(diagonals)
    if times[-1] == size - 1:
        _levinson(lags, size, whitener)
        _toeplitz_diagonals(whitener[size - 1], size, diagonals)
    else:
        _gram_schmidt(lags, times, whitener)
        for i in range(size):  # R⁻¹ is a sum over the whitener's rows, each times its conjugate
            for j in range(i + 1):
                whitener[size, j] = conj(whitener[i, j])
            add_lag_products(whitener[size, : i + 1], times, 1.0, diagonals)
    log_determinant, product = 0.0, 1.0
    for i in range(size):
        product *= real(whitener[i, i])
        if (size - 1 - i) % _FACTORS_IN_A_LOG == 0:
            log_determinant, product = log_determinant - 2 * log(product), 1.0
    return log_determinant


@inner_kernel
def _levinson(lags: NDArray, size: int, whitener: NDArray) -> None:
    """Each predictor of even pulses follows from the last, and its reverse (Levinson 1947)."""
    whitener[0, 0] = 1 / sqrt(real(lags[0]))
    unexplained = whitener[0, 0] * lags[1]  # the last error's covariance with the pulse before
    for order in range(1, size):
        last, row = whitener[order - 1], whitener[order]
        reflection = unexplained * real(last[order - 1])
        scale = 1 / sqrt(1 - squared(reflection))
        row[0] = -scale * reflection * real(last[order - 1])
        row[order] = scale * real(last[order - 1])
        for j in range(1, order):
            row[j] = scale * (last[j - 1] - reflection * conj(last[np.uint64(order - 1 - j)]))
        unexplained = 0j
        for j in range(min(order + 1, size - 1)):
            unexplained += row[j] * lags[j + 1]


@inner_kernel
def _toeplitz_diagonals(row: NDArray, size: int, diagonals: NDArray) -> None:
    """The whitener's last row fixes all of R⁻¹, and so its diagonals' sums (Musicus 1985)."""
    for lag in range(size):
        # Adding up the running totals gives Σ (L − lag − j) × each product, with no multiplying.
        total = weighted = 0j
        for j in range(size - lag):
            total += conj(row[np.uint64(lag + j)]) * row[j]
            weighted += total
        diagonals[lag] = (size - lag + 2) * total - 2 * weighted


@inner_kernel
def _gram_schmidt(lags: NDArray, times: NDArray, whitener: NDArray) -> None:
    """Make each pulse in turn uncorrelated with the whitened ones before it."""
    covariance = whitener[len(times)]
    for i in range(len(times)):
        row, variance = whitener[i], real(lags[0])
        for j in range(i):
            covariance[j], row[j] = lags[times[i] - times[j]], 0
        row[i] = 1
        for k in range(i):
            earlier = whitener[k, : k + 1]
            shared = inner(earlier, covariance)
            for j in range(k + 1):
                row[j] -= shared * earlier[j]
            variance -= squared(shared)
        scale = 1 / sqrt(variance)
        for j in range(i + 1):
            row[j] *= scale


@inner_kernel
def whiten(whitener: NDArray, x: NDArray) -> None:
    """Overwrite x (L,) with W x."""
    for i in range(len(x) - 1, -1, -1):
        row, total = whitener[np.uint64(i)], 0j
        for j in range(i + 1):
            total += row[j] * x[j]
        x[i] = total


@inner_kernel
def whiten_adjoint(whitener: NDArray, x: NDArray, out: NDArray) -> None:
    """Set out (L,) to Wᴴx."""
    clear(out)
    for i in range(len(x)):
        row, factor = whitener[i], x[i]
        for j in range(i + 1):
            out[j] += conj(row[j]) * factor


@inner_kernel
def add_lag_products(z: NDArray, times: NDArray, weight: float, sums: NDArray) -> None:
    """Add weight · z[s] z*[t] to sums[times[s] − times[t]] for s ≥ t."""
    for s in range(len(z)):
        later, now = weight * z[s], times[s]
        for t in range(s + 1):
            sums[np.uint64(now - times[t])] += later * conj(z[t])
