"""The algebra of a block's covariance R[s, t] = r(times[s] − times[t]), by its whitener.

The whitener W is the lower triangular matrix that makes the pulses white: R⁻¹ = WᴴW. Its row i is
the error of the best prediction of pulse i from the earlier ones, scaled to a variance of one. Its
rows are stored end to end. These kernels work on four beams at once; see `support.lanes`.
"""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.support.jit import inner_kernel
from cvxpsd.support.lanes import LANES, conj, fill, inverse_root, log, view


@inner_kernel
def row_of(whitener: NDArray, i: int) -> NDArray:
    """The i + 1 entries of row i."""
    first = i * (i + 1) // 2
    return whitener[first : first + i + 1]


@inner_kernel
def inner(a: NDArray, b: NDArray) -> complex:
    """aᴴb, over the length of a."""
    total = fill(0)
    for i in range(len(a)):
        total += conj(a[i]) * b[i]
    return total


@inner_kernel
def dot(a: NDArray, b: NDArray) -> complex:
    """aᵀb, over the length of a."""
    total = fill(0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@inner_kernel
def add_multiple(factor: complex, source: NDArray, target: NDArray) -> None:
    """Add factor · source to the start of target."""
    for i in range(len(source)):
        target[i] += factor * source[i]


@inner_kernel
def clear(values: NDArray) -> None:
    for i in range(len(values)):
        values[i] = fill(0)


@inner_kernel
def factor_covariance(
    lags: NDArray, times: NDArray, count: int, whitener: NDArray, diagonals: NDArray
) -> complex:
    """Find the whitener, and the sum of R⁻¹ along each lag's diagonal.

    This is the one place where even pulses are a special case. They take L² steps, and others L³.

    Args:
        lags: (span,), the autocorrelation r from lag zero.
        times: (L,), rising from zero, in steps.
        count: how many times those sums are added to `diagonals`.
        whitener: (L (L + 1) / 2,), which is overwritten.
        diagonals: (span,), which is added to.

    Returns:
        log det R, or NaN if R is not positive.
    """
    size = len(times)
    if times[-1] == size - 1:
        _levinson(lags, size, whitener)
        _add_toeplitz_diagonals(row_of(whitener, size - 1), count, diagonals)
    else:
        _gram_schmidt(lags, times, whitener)
        _add_any_diagonals(whitener, times, count, diagonals)
    log_determinant = fill(0)
    for i in range(size):
        log_determinant -= fill(2) * log(row_of(whitener, i)[i])
    return log_determinant


@inner_kernel
def _levinson(lags: NDArray, size: int, whitener: NDArray) -> None:
    """Each predictor of even pulses follows from the last, and its reverse (Levinson 1947)."""
    whitener[0] = inverse_root(lags[0])
    for order in range(1, size):
        last, row = row_of(whitener, order - 1), row_of(whitener, order)
        reflection = dot(last, lags[1:]) * last[order - 1]
        scale = inverse_root(fill(1) - reflection * conj(reflection))
        weight = scale * reflection
        row[0] = -weight * conj(last[order - 1])
        for j in range(1, order):
            row[j] = scale * last[j - 1] - weight * conj(last[np.uint64(order - 1 - j)])
        row[order] = scale * last[order - 1]


@inner_kernel
def _add_toeplitz_diagonals(row: NDArray, count: int, diagonals: NDArray) -> None:
    """The whitener's last row fixes all of R⁻¹, and so its diagonals' sums (Musicus 1985)."""
    size = len(row)
    for lag in range(size):
        later = row[lag:]
        # Adding up the running totals gives Σ (L − lag − j) × each product, with no multiplying.
        total = weighted = fill(0)
        for j in range(size - lag):
            total += conj(later[j]) * row[j]
            weighted += total
        diagonals[lag] += fill(count) * (fill(size - lag + 2) * total - fill(2) * weighted)


@inner_kernel
def _gram_schmidt(lags: NDArray, times: NDArray, whitener: NDArray) -> None:
    """Make each pulse in turn uncorrelated with the whitened ones before it."""
    covariance = view(np.empty((len(times), 2, LANES)))
    for i in range(len(times)):
        for j in range(i):
            covariance[j] = lags[times[i] - times[j]]
        row = row_of(whitener, i)
        clear(row)
        row[i] = fill(1)
        variance = lags[0]
        for k in range(i):
            shared = inner(row_of(whitener, k), covariance)
            add_multiple(-shared, row_of(whitener, k), row)
            variance -= shared * conj(shared)
        scale = inverse_root(variance)
        for j in range(i + 1):
            row[j] *= scale


@inner_kernel
def _add_any_diagonals(whitener: NDArray, times: NDArray, count: int, diagonals: NDArray) -> None:
    """R⁻¹ = WᴴW is a sum over the whitener's rows, each times its own conjugate."""
    conjugate = view(np.empty((len(times), 2, LANES)))
    for i in range(len(times)):
        row = row_of(whitener, i)
        for j in range(i + 1):
            conjugate[j] = conj(row[j])
        add_lag_products(conjugate[: i + 1], times, count, diagonals)


@inner_kernel
def whiten(whitener: NDArray, x: NDArray, out: NDArray) -> None:
    """Set out (L,) to W x."""
    for i in range(len(x)):
        out[i] = dot(row_of(whitener, i), x)


@inner_kernel
def whiten_adjoint(whitener: NDArray, x: NDArray, out: NDArray) -> None:
    """Set out (L,) to Wᴴx."""
    clear(out)
    for i in range(len(x)):
        row, factor = row_of(whitener, i), x[i]
        for j in range(i + 1):
            out[j] += conj(row[j]) * factor


@inner_kernel
def multiply(lags: NDArray, times: NDArray, z: NDArray, out: NDArray) -> None:
    """Set out (L,) to R z, for the matrix R of any autocorrelation (span,)."""
    for s in range(len(times)):
        total, now = lags[0] * z[s], z[s]
        for t in range(s):
            entry = lags[np.uint64(times[s] - times[t])]
            total += entry * z[t]
            out[t] += conj(entry) * now
        out[s] = total


@inner_kernel
def add_lag_products(z: NDArray, times: NDArray, count: int, sums: NDArray) -> None:
    """Add count · z[s] z*[t] to sums[times[s] − times[t]] for s ≥ t."""
    for s in range(len(z)):
        later = fill(count) * z[s]
        for t in range(s + 1):
            sums[np.uint64(times[s] - times[t])] += later * conj(z[t])
