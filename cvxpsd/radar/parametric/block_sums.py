"""The sums over a group of blocks that likelihood.py needs, for several beams at once.

Each kernel takes the fields of a `Blocks`, then arrays with a row for each beam. It adds to the
last of those, which are its results.
"""

from typing import NamedTuple

from numpy.typing import NDArray

from cvxpsd.radar.parametric.gaussian import (
    PER_PEAK,
    multiply_by_slopes,
    tabulate_slopes,
    trace_with_slopes,
)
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
    nuisance: NDArray,
    pulses: NDArray,
    model: BeamModel,
    peaks: NDArray,
    gradient: NDArray,
    information: NDArray,
) -> None:
    """Add the terms of an `Evaluation`, for each beam's own peaks (beams, K, 3) and log floor."""
    count, size = pulses.shape
    span = model.echoes.shape[1]
    parameters = gradient.shape[1]
    informative_blocks = min(count, max(_SAMPLES_FOR_INFORMATION // size, 1))
    whitener = complexes((size + 1, size))
    basis_space = complexes(nuisance.shape[1:])
    x = complexes((size,))
    z = complexes((size,))
    r_prime_z = complexes((parameters, size))
    lags = complexes((span,))
    loaded = complexes((span,))
    diagonals = complexes((span,))
    phases = complexes((peaks.shape[1], span))
    envelopes = reals((peaks.shape[1], span, PER_PEAK))
    slopes = reals((parameters,))
    padded = complexes((3 * span,))
    clear(padded)
    for first in range(0, len(peaks), LANES):
        beam = group_of(model.order, first)
        floor = model.floor[beam]
        _, order, basis = _factor_model(
            model, first, times, nuisance, lags, whitener, basis_space, loaded, diagonals
        )
        used_lags = tabulate_slopes(
            peaks, beam, floor + real(model.noise[beam, 0]), phases, envelopes
        )
        for lag in range(span):
            loaded[lag] = count * (loaded[lag] - diagonals[lag])
        trace_with_slopes(phases, envelopes, loaded, slopes)
        slopes[-1] = floor * real(loaded[0])

        for block in range(count):
            for t in range(size):
                x[t] = model.samples[beam, pulses[block, t]]
            _whiten_known(whitener, order, basis, x)
            whiten_adjoint(whitener, order, x, z)
            multiply_by_slopes(phases, envelopes, used_lags, times, z, padded, r_prime_z)
            for t in range(size):
                r_prime_z[-1, t] = floor * z[t]
            for p in range(parameters):
                slopes[p] += real(inner(z, r_prime_z[p]))
            for p in range(parameters if block < informative_blocks else 0):
                _whiten_known(whitener, order, basis, r_prime_z[p])
                for q in range(p + 1):
                    product = real(inner(r_prime_z[p], r_prime_z[q])) * (count / informative_blocks)
                    information[beam, p, q] += product
                    information[beam, q, p] = information[beam, p, q]
        for p in range(parameters):
            gradient[beam, p] += slopes[p]


@kernel
def add_residual(
    times: NDArray,
    nuisance: NDArray,
    pulses: NDArray,
    model: BeamModel,
    log_likelihood: NDArray,
    observed: NDArray,
    expected: NDArray,
) -> None:
    """Add the terms of a `Residual`."""
    count, size = pulses.shape
    span = observed.shape[1]
    whitener = complexes((size + 1, size))
    basis_space = complexes(nuisance.shape[1:])
    x = complexes((size,))
    z = complexes((size,))
    lags = complexes((span,))
    products = complexes((span,))
    diagonals = complexes((span,))
    for first in range(0, len(observed), LANES):
        beam = group_of(model.order, first)
        cost, order, basis = _factor_model(
            model, first, times, nuisance, lags, whitener, basis_space, products, diagonals
        )
        for lag in range(span):
            cost += (2 if lag else 1) * real(conj(diagonals[lag]) * model.loading[beam, lag])
            products[lag] *= count
        cost *= count
        for block in range(count):
            for t in range(size):
                x[t] = model.samples[beam, pulses[block, t]]
            _whiten_known(whitener, order, basis, x)
            cost += real(inner(x, x))
            whiten_adjoint(whitener, order, x, z)
            add_lag_products(z, times, 1.0, products)
        log_likelihood[beam] -= cost
        for lag in range(span):
            observed[beam, lag] += products[lag]
            expected[beam, lag] += count * diagonals[lag]


@kernel
def add_products(
    times: NDArray,
    nuisance: NDArray,
    pulses: NDArray,
    kinds: NDArray,
    one: NDArray,
    other: NDArray,
    lags: NDArray,
    products: NDArray,
    diagonals: NDArray,
) -> None:
    """Add aᴴR⁻¹a, bᴴR⁻¹b and aᴴR⁻¹b for two series a and b, and the sums of R⁻¹'s diagonals."""
    count, size = pulses.shape
    span = lags.shape[1]
    whitener = complexes((size + 1, size))
    basis_space = complexes(nuisance.shape[1:])
    a = complexes((size,))
    b = complexes((size,))
    beam_lags = complexes((span,))
    sums = complexes((span,))
    for first in range(0, len(lags), LANES):
        beam = group(first, len(lags))
        kind = group_of(kinds, first)
        for lag in range(span):
            beam_lags[lag] = lags[beam, lag]
        _, _, order, basis = _factor(
            beam_lags, times, nuisance, kind, fill(size), whitener, basis_space, sums
        )
        for lag in range(span):
            diagonals[beam, lag] += count * sums[lag]
        for block in range(count):
            for t in range(size):
                a[t] = one[beam, pulses[block, t]]
                b[t] = other[beam, pulses[block, t]]
            _whiten_known(whitener, order, basis, a)
            _whiten_known(whitener, order, basis, b)
            products[beam, 0] += inner(a, a)
            products[beam, 1] += inner(b, b)
            products[beam, 2] += inner(a, b)


@kernel
def add_whitened(
    times: NDArray,
    nuisance: NDArray,
    pulses: NDArray,
    kinds: NDArray,
    samples: NDArray,
    lags: NDArray,
    energy: NDArray,
    expected: NDArray,
    solved: NDArray,
    diagonals: NDArray,
) -> None:
    """Add the terms of a `Whitened`."""
    count, size = pulses.shape
    span = lags.shape[1]
    whitener = complexes((size + 1, size))
    basis_space = complexes(nuisance.shape[1:])
    white = complexes((size,))
    z = complexes((size,))
    beam_lags = complexes((span,))
    sums = complexes((span,))
    for first in range(0, len(lags), LANES):
        beam = group(first, len(lags))
        kind = group_of(kinds, first)
        for lag in range(span):
            beam_lags[lag] = lags[beam, lag]
        _, _, order, basis = _factor(
            beam_lags, times, nuisance, kind, fill(size), whitener, basis_space, sums
        )
        for lag in range(span):
            diagonals[beam, lag] += count * sums[lag]
        for block in range(count):
            for t in range(size):
                white[t] = samples[beam, pulses[block, t]]
            _whiten_known(whitener, order, basis, white)
            whiten_adjoint(whitener, order, white, z)
            for t in range(size):
                pulse = pulses[block, t]
                mean = 1.0
                for k in range(len(basis)):
                    mean -= squared(basis[k, t])
                solved[beam, pulse] = z[t]
                energy[beam, pulse] = squared(white[t])
                expected[beam, pulse] = mean


@kernel
def add_own_products(times: NDArray, pulses: NDArray, samples: NDArray, sums: NDArray) -> None:
    """Add Σ x(t + l) x*(t), for each lag l."""
    count, size = pulses.shape
    span = sums.shape[1]
    x = complexes((size,))
    products = complexes((span,))
    for first in range(0, len(samples), LANES):
        beam = group(first, len(samples))
        clear(products)
        for block in range(count):
            for t in range(size):
                x[t] = samples[beam, pulses[block, t]]
            add_lag_products(x, times, 1.0, products)
        for lag in range(span):
            sums[beam, lag] += products[lag]


@inner_kernel
def _factor_model(
    model: BeamModel,
    first: int,
    times: NDArray,
    nuisance: NDArray,
    lags: NDArray,
    whitener: NDArray,
    basis_space: NDArray,
    loaded: NDArray,
    diagonals: NDArray,
) -> tuple[Real, int, NDArray]:
    """`_factor` the model's R for the beams from `first` on. Its autocorrelation goes in `lags`.

    `loaded` is set to the diagonal sums of the loading's part of z zᴴ. That is R⁻¹ V R⁻¹, which is
    how fast R⁻¹ falls as V is added to R.

    Returns:
        log det R, the whitener's order, and the basis.
    """
    beam = group_of(model.order, first)
    kind = group_of(model.kinds, first)
    for lag in range(len(lags)):
        lags[lag] = model.echoes[beam, lag] + model.loading[beam, lag]
    for lag in range(model.noise.shape[1]):
        lags[lag] += model.noise[beam, lag]
    lags[0] += model.floor[beam] + MIN_NOISE * lags[0]
    with_more = diagonals  # which is not needed yet
    for lag in range(len(lags)):
        with_more[lag] = lags[lag] + _DIFFERENCE_STEP * model.loading[beam, lag]

    orders = _factor(
        with_more, times, nuisance, kind, fill(len(times)), whitener, basis_space, loaded
    )[1]
    log_determinant, _, order, basis = _factor(
        lags, times, nuisance, kind, orders, whitener, basis_space, diagonals
    )
    for lag in range(len(lags)):
        loaded[lag] = (diagonals[lag] - loaded[lag]) * (1 / _DIFFERENCE_STEP)
    return log_determinant, order, basis


@inner_kernel
def _factor(
    lags: NDArray,
    times: NDArray,
    nuisance: NDArray,
    kind: Rows,
    orders: Real,
    whitener: NDArray,
    basis_space: NDArray,
    diagonals: NDArray,
) -> tuple[Real, Real, int, NDArray]:
    """`factor_covariance`, with each of a beam's nuisance series given an infinite variance.

    Each such series then takes one direction out of the whitened pulses (Harville 1974). The
    orthonormal basis of those directions is made in `basis_space` (K, L), and is returned last.
    """
    log_determinant, orders, order = factor_covariance(lags, times, orders, whitener, diagonals)
    for k in range(len(basis_space)):
        direction = basis_space[k]
        solved = whitener[-1]
        for t in range(len(times)):
            direction[t] = nuisance[kind, k, t]
        is_used = real(inner(direction, direction)) > 0
        if not any_lane(is_used):
            return log_determinant, orders, order, basis_space[:k]
        _whiten_known(whitener, order, basis_space[:k], direction)
        energy = where(is_used, real(inner(direction, direction)), 1.0)
        log_determinant += log(energy)
        scale = 1 / sqrt(energy)
        for t in range(len(times)):
            direction[t] *= scale
        whiten_adjoint(whitener, order, direction, solved)
        add_lag_products(solved, times, -1.0, diagonals)
    return log_determinant, orders, order, basis_space


@inner_kernel
def _whiten_known(whitener: NDArray, order: int, basis: NDArray, x: NDArray) -> None:
    """Overwrite x (L,) with W x, less its part along the orthonormal rows of `basis` (K, L)."""
    whiten(whitener, order, x)
    for k in range(len(basis)):
        along = inner(basis[k], x)
        for t in range(len(x)):
            x[t] -= along * basis[k, t]
