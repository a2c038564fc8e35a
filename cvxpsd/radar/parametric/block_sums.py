"""The sums over a group of blocks that `exact.py` needs.

Each kernel takes the fields of a `Blocks`, then arrays with a row for each beam. It adds to the
last of those, which are its results.
"""

from typing import NamedTuple

from numpy.typing import NDArray

from cvxpsd.radar.parametric.gaussian import multiply_by_slopes, tabulate, trace_with_slopes
from cvxpsd.radar.parametric.whitening import (
    add_lag_products,
    clear,
    factor_covariance,
    inner,
    whiten,
    whiten_adjoint,
)
from cvxpsd.radar.spectra import MIN_NOISE
from cvxpsd.radar.support.lanes import (
    LANES,
    Real,
    Rows,
    any_lane,
    complexes,
    conj,
    fill,
    group,
    group_of,
    log,
    real,
    reals,
    sqrt,
    squared,
    where,
)
from cvxpsd.support.jit import inner_kernel, kernel

# This many samples give the information to about a tenth, so a longer dwell's others are skipped.
_SAMPLES_FOR_INFORMATION = 64
_DIFFERENCE_STEP = 0.01  # of the loading; a smaller one drowns in rounding at an SNR of 100 dB


class BeamModel(NamedTuple):
    """Each beam's samples, and the terms of its autocorrelation. The first axis is the beam.

    Attributes:
        samples, noise, loading: as `Beams` has them.
        echoes: (beams, span), of all the sources that each receives.
        floor: (beams,), the power of further white noise.
        order: (beams,), in which to take them. A group costs as much as its longest predictor, so
            beams that are alike should go together.
        kinds: (beams,), of their gates, in that order.
    """

    samples: NDArray
    noise: NDArray
    loading: NDArray
    echoes: NDArray
    floor: NDArray
    order: NDArray
    kinds: NDArray


@kernel
def add_derivatives(
    times: NDArray,
    unknown: NDArray,
    places: NDArray,
    model: BeamModel,
    peaks: NDArray,
    gradient: NDArray,
    information: NDArray,
) -> None:
    """Add the terms of an `Evaluation`, for each beam's own peaks (beams, K, 3) and log floor."""
    (count, size), span, parameters = places.shape, model.echoes.shape[1], gradient.shape[1]
    informing = min(count, max(_SAMPLES_FOR_INFORMATION // size, 1))
    whitener, room = complexes((size + 1, size)), complexes(unknown.shape[1:])
    x, z, changes = complexes((size,)), complexes((size,)), complexes((parameters, size))
    lags, loaded, diagonals = complexes((span,)), complexes((span,)), complexes((span,))
    turns, sizes = complexes((peaks.shape[1], span)), reals((peaks.shape[1], span, 3))
    slopes, padded = reals((parameters,)), complexes((3 * span,))
    clear(padded)
    for first in range(0, len(peaks), LANES):
        beam = group_of(model.order, first)
        floor = model.floor[beam]
        _, order, basis = _factor_model(
            model, first, times, unknown, lags, whitener, room, loaded, diagonals
        )
        reach = tabulate(peaks, beam, floor + real(model.noise[beam, 0]), turns, sizes)
        for lag in range(span):
            loaded[lag] = count * (loaded[lag] - diagonals[lag])
        trace_with_slopes(turns, sizes, loaded, slopes)
        slopes[-1] = floor * real(loaded[0])

        for block in range(count):
            for t in range(size):
                x[t] = model.samples[beam, places[block, t]]
            _whiten_known(whitener, order, basis, x)
            whiten_adjoint(whitener, order, x, z)
            multiply_by_slopes(turns, sizes, reach, times, z, padded, changes)
            for t in range(size):
                changes[-1, t] = floor * z[t]
            for p in range(parameters):
                slopes[p] += real(inner(z, changes[p]))
            for p in range(parameters if block < informing else 0):
                _whiten_known(whitener, order, basis, changes[p])
                for q in range(p + 1):
                    product = real(inner(changes[p], changes[q])) * (count / informing)
                    information[beam, p, q] += product
                    information[beam, q, p] = information[beam, p, q]
        for p in range(parameters):
            gradient[beam, p] += slopes[p]


@kernel
def add_residual(
    times: NDArray,
    unknown: NDArray,
    places: NDArray,
    model: BeamModel,
    log_likelihood: NDArray,
    seen: NDArray,
    expected: NDArray,
) -> None:
    """Add the terms of a `Residual`."""
    (count, size), span = places.shape, seen.shape[1]
    whitener, room = complexes((size + 1, size)), complexes(unknown.shape[1:])
    x, z = complexes((size,)), complexes((size,))
    lags, products, diagonals = complexes((span,)), complexes((span,)), complexes((span,))
    for first in range(0, len(seen), LANES):
        beam = group_of(model.order, first)
        cost, order, basis = _factor_model(
            model, first, times, unknown, lags, whitener, room, products, diagonals
        )
        for lag in range(span):
            cost += (2 if lag else 1) * real(conj(diagonals[lag]) * model.loading[beam, lag])
            products[lag] *= count
        cost *= count
        for block in range(count):
            for t in range(size):
                x[t] = model.samples[beam, places[block, t]]
            _whiten_known(whitener, order, basis, x)
            cost += real(inner(x, x))
            whiten_adjoint(whitener, order, x, z)
            add_lag_products(z, times, 1.0, products)
        log_likelihood[beam] -= cost
        for lag in range(span):
            seen[beam, lag] += products[lag]
            expected[beam, lag] += count * diagonals[lag]


@kernel
def add_products(
    times: NDArray,
    unknown: NDArray,
    places: NDArray,
    kinds: NDArray,
    one: NDArray,
    other: NDArray,
    lags: NDArray,
    products: NDArray,
    diagonals: NDArray,
) -> None:
    """Add aᴴR⁻¹a, bᴴR⁻¹b and aᴴR⁻¹b for two series a and b, and the sums of R⁻¹'s diagonals."""
    (count, size), span = places.shape, lags.shape[1]
    whitener, room = complexes((size + 1, size)), complexes(unknown.shape[1:])
    a, b, own, sums = complexes((size,)), complexes((size,)), complexes((span,)), complexes((span,))
    for first in range(0, len(lags), LANES):
        beam, kind = group(first, len(lags)), group_of(kinds, first)
        for lag in range(span):
            own[lag] = lags[beam, lag]
        _, _, order, basis = _factor(own, times, unknown, kind, fill(size), whitener, room, sums)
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
    kinds: NDArray,
    samples: NDArray,
    lags: NDArray,
    energy: NDArray,
    expected: NDArray,
    solved: NDArray,
    diagonals: NDArray,
) -> None:
    """Add the terms of a `Whitened`."""
    (count, size), span = places.shape, lags.shape[1]
    whitener, room = complexes((size + 1, size)), complexes(unknown.shape[1:])
    white, z = complexes((size,)), complexes((size,))
    own, sums = complexes((span,)), complexes((span,))
    for first in range(0, len(lags), LANES):
        beam, kind = group(first, len(lags)), group_of(kinds, first)
        for lag in range(span):
            own[lag] = lags[beam, lag]
        _, _, order, basis = _factor(own, times, unknown, kind, fill(size), whitener, room, sums)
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
def _factor_model(
    model: BeamModel,
    first: int,
    times: NDArray,
    unknown: NDArray,
    lags: NDArray,
    whitener: NDArray,
    room: NDArray,
    loaded: NDArray,
    diagonals: NDArray,
) -> tuple[Real, int, NDArray]:
    """`_factor` the model's R for the beams from `first` on. Its autocorrelation goes in `lags`.

    `loaded` is set to the diagonal sums of the loading's part of z zᴴ. That is R⁻¹ V R⁻¹, which is
    how fast R⁻¹ falls as V is added to R.

    Returns:
        log det R, the whitener's order, and the basis.
    """
    beam, kind = group_of(model.order, first), group_of(model.kinds, first)
    for lag in range(len(lags)):
        lags[lag] = model.echoes[beam, lag] + model.loading[beam, lag]
    for lag in range(model.noise.shape[1]):
        lags[lag] += model.noise[beam, lag]
    lags[0] += model.floor[beam] + MIN_NOISE * lags[0]
    with_more = diagonals  # which is not needed yet
    for lag in range(len(lags)):
        with_more[lag] = lags[lag] + _DIFFERENCE_STEP * model.loading[beam, lag]

    orders = _factor(with_more, times, unknown, kind, fill(len(times)), whitener, room, loaded)[1]
    log_determinant, _, order, basis = _factor(
        lags, times, unknown, kind, orders, whitener, room, diagonals
    )
    for lag in range(len(lags)):
        loaded[lag] = (diagonals[lag] - loaded[lag]) * (1 / _DIFFERENCE_STEP)
    return log_determinant, order, basis


@inner_kernel
def _factor(
    lags: NDArray,
    times: NDArray,
    unknown: NDArray,
    kind: Rows,
    orders: Real,
    whitener: NDArray,
    room: NDArray,
    diagonals: NDArray,
) -> tuple[Real, Real, int, NDArray]:
    """`factor_covariance`, with each of a beam's unknown series given an infinite variance.

    Each such series then takes one direction out of the whitened pulses (Harville 1974). The
    orthonormal basis of those directions is made in `room` (K, L), and is returned last.
    """
    log_determinant, orders, order = factor_covariance(lags, times, orders, whitener, diagonals)
    for k in range(len(room)):
        direction, solved = room[k], whitener[-1]
        for t in range(len(times)):
            direction[t] = unknown[kind, k, t]
        is_there = real(inner(direction, direction)) > 0
        if not any_lane(is_there):
            return log_determinant, orders, order, room[:k]
        _whiten_known(whitener, order, room[:k], direction)
        energy = where(is_there, real(inner(direction, direction)), 1.0)
        log_determinant += log(energy)
        scale = 1 / sqrt(energy)
        for t in range(len(times)):
            direction[t] *= scale
        whiten_adjoint(whitener, order, direction, solved)
        add_lag_products(solved, times, -1.0, diagonals)
    return log_determinant, orders, order, room


@inner_kernel
def _whiten_known(whitener: NDArray, order: int, basis: NDArray, x: NDArray) -> None:
    """Overwrite x (L,) with W x, less its part along the orthonormal rows of `basis` (K, L)."""
    whiten(whitener, order, x)
    for k in range(len(basis)):
        along = inner(basis[k], x)
        for t in range(len(x)):
            x[t] -= along * basis[k, t]
