"""The sums over a group of blocks that `exact.py` needs.

Each kernel takes the fields of a `Blocks`, then arrays that `lanes.pack` has laid out. It adds to
the last of those, which are its results.
"""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.likelihood.whitening import (
    add_lag_products,
    add_multiple,
    factor_covariance,
    inner,
    multiply,
    whiten,
    whiten_adjoint,
)
from cvxpsd.support.jit import inner_kernel, kernel
from cvxpsd.support.lanes import LANES, conj, fill, inverse_root, log, view

# This many samples give the information to about a tenth, so a longer dwell's others are skipped.
_SAMPLES_FOR_INFORMATION = 128


@kernel
def add_likelihood(
    times: NDArray,
    unknown: NDArray,
    places: NDArray,
    samples: NDArray,
    lags: NDArray,
    derivatives: NDArray,
    log_likelihood: NDArray,
    information: NDArray,
    seen: NDArray,
    expected: NDArray,
) -> None:
    """Add the terms of an `Evaluation`. The information's last parameter is white noise's power."""
    count, size = places.shape
    span = lags.shape[1]
    parameters = derivatives.shape[1] // span + 1
    informing = min(count, max(_SAMPLES_FOR_INFORMATION // size, 1))
    whitener, basis, scratch = _workspace(size, len(unknown))
    x, white, z = scratch[0], scratch[1], scratch[2]
    changes = view(np.empty((parameters, size, 2, LANES)))
    for g in range(len(samples)):
        log_determinant = _factor(
            view(lags[g]), times, unknown, count, whitener, basis, x, view(expected[g])
        )
        for b in range(count):
            _gather(view(samples[g]), places[b], x)
            _whiten_known(whitener, basis, x, white)
            view(log_likelihood[g])[0] -= log_determinant + inner(white, white)
            whiten_adjoint(whitener, white, z)
            add_lag_products(z, times, 1, view(seen[g]))
            if b >= informing:
                continue
            for p in range(parameters - 1):
                multiply(view(derivatives[g])[p * span :], times, z, x)
                _whiten_known(whitener, basis, x, changes[p])
            _whiten_known(whitener, basis, z, changes[-1])  # white noise has R′ = I
            matrix = view(information[g])
            for p in range(parameters):
                for q in range(parameters):
                    product = inner(changes[p], changes[q])
                    matrix[p * parameters + q] += fill(count / informing) * product


@kernel
def add_inverse_diagonals(
    times: NDArray, unknown: NDArray, places: NDArray, lags: NDArray, diagonals: NDArray
) -> None:
    """Add the sums of R⁻¹ along each lag's diagonal."""
    count, size = places.shape
    whitener, basis, scratch = _workspace(size, len(unknown))
    for g in range(len(lags)):
        sums = view(diagonals[g])
        _factor(view(lags[g]), times, unknown, count, whitener, basis, scratch[0], sums)


@kernel
def add_products(
    times: NDArray,
    unknown: NDArray,
    places: NDArray,
    first: NDArray,
    second: NDArray,
    lags: NDArray,
    products: NDArray,
    diagonals: NDArray,
) -> None:
    """Add aᴴR⁻¹a, bᴴR⁻¹b and aᴴR⁻¹b for two series a and b, and the sums of R⁻¹'s diagonals."""
    count, size = places.shape
    whitener, basis, scratch = _workspace(size, len(unknown))
    x, a, b = scratch[0], scratch[1], scratch[2]
    for g in range(len(lags)):
        _factor(view(lags[g]), times, unknown, count, whitener, basis, x, view(diagonals[g]))
        totals = view(products[g])
        for block in places:
            _gather(view(first[g]), block, x)
            _whiten_known(whitener, basis, x, a)
            _gather(view(second[g]), block, x)
            _whiten_known(whitener, basis, x, b)
            totals[0] += inner(a, a)
            totals[1] += inner(b, b)
            totals[2] += inner(a, b)


@kernel
def add_whitened(
    times: NDArray,
    unknown: NDArray,
    places: NDArray,
    samples: NDArray,
    lags: NDArray,
    energy: NDArray,
    expected: NDArray,
    solved: NDArray,
    diagonals: NDArray,
) -> None:
    """Add the terms of a `Whitened`."""
    count, size = places.shape
    whitener, basis, scratch = _workspace(size, len(unknown))
    x, white, z = scratch[0], scratch[1], scratch[2]
    for g in range(len(lags)):
        _factor(view(lags[g]), times, unknown, count, whitener, basis, x, view(diagonals[g]))
        for block in places:
            _gather(view(samples[g]), block, x)
            _whiten_known(whitener, basis, x, white)
            whiten_adjoint(whitener, white, z)
            for t in range(size):
                view(solved[g])[block[t]] += z[t]
                view(energy[g])[block[t]] += conj(white[t]) * white[t]
                mean = fill(1)
                for k in range(len(basis)):
                    mean -= conj(basis[k, t]) * basis[k, t]
                view(expected[g])[block[t]] += mean


@inner_kernel
def _workspace(size: int, unknowns: int) -> tuple[NDArray, NDArray, NDArray]:
    """Room for a whitener, for the whitened unknown series, and for three more series."""
    whitener = view(np.empty((size * (size + 1) // 2, 2, LANES)))
    basis = view(np.empty((unknowns, size, 2, LANES)))
    return whitener, basis, view(np.empty((3, size, 2, LANES)))


@inner_kernel
def _factor(
    lags: NDArray,
    times: NDArray,
    unknown: NDArray,
    count: int,
    whitener: NDArray,
    basis: NDArray,
    scratch: NDArray,
    diagonals: NDArray,
) -> complex:
    """`factor_covariance`, with each of the unknown series (K, L) given an infinite variance.

    Each such series then takes one direction out of the whitened pulses (Harville 1974). The
    orthonormal `basis` (K, L) of those directions is overwritten.
    """
    log_determinant = factor_covariance(lags, times, count, whitener, diagonals)
    for k in range(len(unknown)):
        for t in range(len(times)):
            scratch[t] = fill(unknown[k, t])
        _whiten_known(whitener, basis[:k], scratch, basis[k])
        energy = inner(basis[k], basis[k])
        log_determinant += log(energy)
        scale = inverse_root(energy)
        for t in range(len(times)):
            basis[k, t] *= scale
        whiten_adjoint(whitener, basis[k], scratch)
        add_lag_products(scratch, times, -count, diagonals)
    return log_determinant


@inner_kernel
def _whiten_known(whitener: NDArray, basis: NDArray, x: NDArray, out: NDArray) -> None:
    """Set out (L,) to W x, less its part along the orthonormal rows of `basis` (K, L)."""
    whiten(whitener, x, out)
    for k in range(len(basis)):
        add_multiple(-inner(basis[k], out), basis[k], out)


@inner_kernel
def _gather(samples: NDArray, places: NDArray, out: NDArray) -> None:
    for t in range(len(places)):
        out[t] = samples[places[t]]
