"""The sums over a group of blocks that `exact.py` needs.

Each kernel takes the fields of a `Blocks`, then arrays with a row for each beam. It adds to the
last of those, which are its results.
"""

from numpy.typing import NDArray

from cvxpsd.likelihood.slopes import add_gradient, multiply_by_slopes, tabulate
from cvxpsd.likelihood.whitening import (
    DEEPEST,
    add_lag_products,
    clear,
    factor_covariance,
    inner,
    whiten,
    whiten_adjoint,
)
from cvxpsd.support.jit import inner_kernel, kernel
from cvxpsd.support.lanes import (
    LANES,
    Real,
    complexes,
    fill,
    group,
    log,
    real,
    reals,
    sqrt,
    squared,
)

# This many samples give the information to about a tenth, so a longer dwell's others are skipped.
_SAMPLES_FOR_INFORMATION = 64
_DIFFERENCE_STEP = 0.01  # of the loading; a smaller one drowns in rounding at an SNR of 100 dB


@kernel
def add_likelihood(
    times: NDArray,
    unknown: NDArray,
    places: NDArray,
    samples: NDArray,
    echoes: NDArray,
    noise: NDArray,
    loading: NDArray,
    peaks: NDArray,
    floor: NDArray,
    log_likelihood: NDArray,
    gradient: NDArray,
    information: NDArray,
    seen: NDArray,
    expected: NDArray,
) -> None:
    """Add the terms of an `Evaluation`.

    R's autocorrelation is the sum of `echoes`, `noise` and `loading`, as `Beams` has them, and of
    a white `floor` (beams,). The derivatives are by the `peaks` (beams, K, 3), then by the log floor.
    """
    (count, size), span, parameters = places.shape, echoes.shape[1], gradient.shape[1]
    informing = min(count, max(_SAMPLES_FOR_INFORMATION // size, 1))
    whitener, basis = complexes((size + 1, size)), complexes((len(unknown), size))
    white, z, changes = complexes((size,)), complexes((size,)), complexes((parameters, size))
    lags, imagined, more = complexes((span,)), complexes((span,)), complexes((span,))
    diagonals, products, padded = complexes((span,)), complexes((span,)), complexes((3 * span,))
    turns, sizes = complexes((peaks.shape[1], span)), reals((peaks.shape[1], span, 3))
    slopes = reals((parameters,))
    for first in range(0, len(samples), LANES):
        beam = group(first, len(samples))
        for lag in range(span):
            imagined[lag] = loading[beam, lag]
            lags[lag] = echoes[beam, lag] + imagined[lag]
        for lag in range(noise.shape[1]):
            lags[lag] += noise[beam, lag]
        lags[0] += floor[beam] + DEEPEST * lags[0]
        for lag in range(span):
            more[lag] = lags[lag] + _DIFFERENCE_STEP * imagined[lag]
        _, orders, _ = _factor(more, times, unknown, fill(size), whitener, basis, products)
        log_determinant, _, order = _factor(
            lags, times, unknown, orders, whitener, basis, diagonals
        )
        total = -count * log_determinant
        reach = tabulate(peaks, beam, floor[beam] + real(noise[beam, 0]), turns, sizes)

        # The loading's part of z zᴴ is R⁻¹ V R⁻¹, which is how fast R⁻¹ falls as V is added to R.
        for lag in range(span):
            products[lag] = (diagonals[lag] - products[lag]) * (count / _DIFFERENCE_STEP)
        total -= count * real(2 * inner(diagonals, imagined) - diagonals[0] * imagined[0])

        for b in range(count):
            for t in range(size):
                white[t] = samples[beam, places[b, t]]
            _whiten_known(whitener, order, basis, white)
            total -= real(inner(white, white))
            whiten_adjoint(whitener, order, white, z)
            add_lag_products(z, times, 1.0, products)
            if b >= informing:
                continue
            multiply_by_slopes(turns, sizes, reach, times, z, padded, changes)
            for t in range(size):
                changes[-1, t] = floor[beam] * z[t]
            for p in range(parameters):
                _whiten_known(whitener, order, basis, changes[p])
                for q in range(p + 1):
                    product = real(inner(changes[p], changes[q])) * (count / informing)
                    information[beam, p, q] += product
                    information[beam, q, p] = information[beam, p, q]

        log_likelihood[beam] += total
        for lag in range(span):
            seen[beam, lag] += products[lag]
            expected[beam, lag] += count * diagonals[lag]
            products[lag] -= count * diagonals[lag]
        clear(slopes)
        add_gradient(turns, sizes, products, slopes)
        slopes[-1] = floor[beam] * real(products[0])
        for p in range(parameters):
            gradient[beam, p] += slopes[p]


@kernel
def add_products(
    times: NDArray,
    unknown: NDArray,
    places: NDArray,
    one: NDArray,
    other: NDArray,
    lags: NDArray,
    products: NDArray,
    diagonals: NDArray,
) -> None:
    """Add aᴴR⁻¹a, bᴴR⁻¹b and aᴴR⁻¹b for two series a and b, and the sums of R⁻¹'s diagonals."""
    (count, size), span = places.shape, lags.shape[1]
    whitener, basis = complexes((size + 1, size)), complexes((len(unknown), size))
    a, b, own, sums = complexes((size,)), complexes((size,)), complexes((span,)), complexes((span,))
    for first in range(0, len(lags), LANES):
        beam = group(first, len(lags))
        for lag in range(span):
            own[lag] = lags[beam, lag]
        _, _, order = _factor(own, times, unknown, fill(size), whitener, basis, sums)
        for lag in range(span):
            diagonals[beam, lag] += count * sums[lag]
        for block in range(count):
            for t in range(size):
                a[t], b[t] = one[beam, places[block, t]], other[beam, places[block, t]]
            _whiten_known(whitener, order, basis, a)
            _whiten_known(whitener, order, basis, b)
            products[beam, 0] += inner(a, a)
            products[beam, 1] += inner(b, b)
            products[beam, 2] += inner(a, b)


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
    (count, size), span = places.shape, lags.shape[1]
    whitener, basis = complexes((size + 1, size)), complexes((len(unknown), size))
    white, z = complexes((size,)), complexes((size,))
    own, sums = complexes((span,)), complexes((span,))
    for first in range(0, len(lags), LANES):
        beam = group(first, len(lags))
        for lag in range(span):
            own[lag] = lags[beam, lag]
        _, _, order = _factor(own, times, unknown, fill(size), whitener, basis, sums)
        for lag in range(span):
            diagonals[beam, lag] += count * sums[lag]
        for block in range(count):
            for t in range(size):
                white[t] = samples[beam, places[block, t]]
            _whiten_known(whitener, order, basis, white)
            whiten_adjoint(whitener, order, white, z)
            for t in range(size):
                pulse, mean = places[block, t], 1.0
                for k in range(len(basis)):
                    mean -= squared(basis[k, t])
                solved[beam, pulse], energy[beam, pulse] = z[t], squared(white[t])
                expected[beam, pulse] = mean


@kernel
def add_own_products(times: NDArray, places: NDArray, samples: NDArray, sums: NDArray) -> None:
    """Add Σ x(t + l) x*(t), for each lag l."""
    (count, size), span = places.shape, sums.shape[1]
    x, products = complexes((size,)), complexes((span,))
    for first in range(0, len(samples), LANES):
        beam = group(first, len(samples))
        clear(products)
        for block in range(count):
            for t in range(size):
                x[t] = samples[beam, places[block, t]]
            add_lag_products(x, times, 1.0, products)
        for lag in range(span):
            sums[beam, lag] += products[lag]


@inner_kernel
def _factor(
    lags: NDArray,
    times: NDArray,
    unknown: NDArray,
    orders: Real,
    whitener: NDArray,
    basis: NDArray,
    diagonals: NDArray,
) -> tuple[Real, Real, int]:
    """`factor_covariance`, with each of the unknown series (K, L) given an infinite variance.

    Each such series then takes one direction out of the whitened pulses (Harville 1974). The
    orthonormal `basis` (K, L) of those directions is overwritten.
    """
    log_determinant, orders, order = factor_covariance(lags, times, orders, whitener, diagonals)
    for k in range(len(unknown)):
        direction, solved = basis[k], whitener[-1]
        for t in range(len(times)):
            direction[t] = unknown[k, t]
        _whiten_known(whitener, order, basis[:k], direction)
        energy = real(inner(direction, direction))
        log_determinant += log(energy)
        scale = 1 / sqrt(energy)
        for t in range(len(times)):
            direction[t] *= scale
        whiten_adjoint(whitener, order, direction, solved)
        add_lag_products(solved, times, -1.0, diagonals)
    return log_determinant, orders, order


@inner_kernel
def _whiten_known(whitener: NDArray, order: int, basis: NDArray, x: NDArray) -> None:
    """Overwrite x (L,) with W x, less its part along the orthonormal rows of `basis` (K, L)."""
    whiten(whitener, order, x)
    for k in range(len(basis)):
        along = inner(basis[k], x)
        for t in range(len(x)):
            x[t] -= along * basis[k, t]
