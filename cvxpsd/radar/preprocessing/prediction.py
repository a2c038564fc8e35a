"""Linear prediction: how far each pulse is from what its neighbours predict.

The kernels work on several series at once; see `support.lanes`.
"""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.support.lanes import (
    LANES,
    Complex,
    Real,
    complexes,
    conj,
    group,
    maximum,
    minimum,
    real,
    reals,
    squared,
    where,
)
from cvxpsd.support.jit import inner_kernel, kernel

_RIDGE = 1e-12  # of the energy, which lets a steady tone be regressed on itself


@kernel
def prediction_errors(
    x: NDArray, kept: NDArray, order: int, min_error: NDArray
) -> tuple[NDArray, NDArray]:
    """Each pulse's squared error of prediction, over the mean one.

    Burg's recursion fits the predictor to the kept pulses, and only they predict. Beside a hole
    or an end, only one side may have `order` of them in a row, and then that side alone is used.
    The order is lowered if under half of the kept pulses have that many before them.

    Args:
        x, kept: (series, L).
        order: of the predictor.
        min_error: (series,), which is added to the mean error.

    Returns:
        The errors (series, L); and how many (series,) are in their mean.
    """
    count, pulses = x.shape
    out = np.empty(x.shape)
    counts = np.empty(count)
    forward = complexes((pulses,))
    backward = complexes((pulses,))
    errors = reals((pulses,))
    is_kept = reals((pulses,))
    before = reals((pulses,))
    after = reals((pulses,))
    for first in range(0, count, LANES):
        row = group(first, count)
        total = 0.0
        used = 0.0
        for t in range(pulses):
            forward[t] = backward[t] = x[row, t]
            is_kept[t] = kept[row, t]
            errors[t] = 0
            total += is_kept[t]
        before[0] = after[-1] = 0  # how many pulses in a row are kept on that side
        for t in range(1, pulses):
            before[t] = (before[t - 1] + 1) * is_kept[t - 1]
            after[-1 - t] = (after[-t] + 1) * is_kept[-t]

        for k in range(order + 1):
            reflection, power, pairs = _reflection(forward, backward, is_kept, before, k)
            too_few = 2 * pairs < total
            used = where(too_few, used, pairs - k)
            scale = 1 / (
                power * (1 - squared(reflection)) / (2 * maximum(used, 1)) + min_error[row]
            )
            for t in range(k, pulses):  # each error stands at the pulse that it predicts
                f = forward[t]
                b = backward[t - k]
                forward[t] = f - reflection * b
                backward[t - k] = b - conj(reflection) * f
            for t in range(pulses):
                ahead = where(before[t] < k, np.inf, squared(forward[t]))
                behind = where(after[t] < k, np.inf, squared(backward[t]))
                error = where(too_few, np.inf, minimum(ahead, behind))
                errors[t] = where(error < np.inf, error * scale, errors[t])
        counts[row] = used
        for t in range(pulses):
            out[row, t] = errors[t]
    return out, counts


@inner_kernel
def _reflection(
    forward: NDArray, backward: NDArray, kept: NDArray, before: NDArray, k: int
) -> tuple[Complex, Real, Real]:
    """Burg's coefficient at order k; the power of the errors that it rests on; and their number."""
    pairs = 0.0
    cross = 0j
    power = 1e-300
    for t in range(k, len(forward)):
        is_used = where(before[t] < k, 0.0, kept[t])
        f = forward[t]
        b = backward[t - k]
        pairs += is_used
        cross += is_used * f * conj(b)
        power += is_used * (squared(f) + squared(b))
    reflection = cross * (2 if k else 0) / power  # order zero predicts nothing
    return reflection, power, pairs


@kernel
def explained_share(x: NDArray, starts: NDArray, order: int) -> NDArray:
    """R² (series,), when pulse t + order of each row of x is regressed on the `order` before it.

    The sums run over every t at which `starts` (series, L) is true.
    """
    out = np.empty(len(x))
    size = order + 1
    series = complexes((x.shape[1],))
    is_start = reals((x.shape[1],))
    gram = complexes((size, size))
    for first in range(0, len(x), LANES):
        row = group(first, len(x))
        for t in range(len(series)):
            series[t] = x[row, t]
            is_start[t] = starts[row, t]
        for i in range(size):
            for j in range(i + 1):
                total = 0j
                for t in range(len(series) - order):
                    total += is_start[t] * conj(series[np.uint64(t + i)]) * series[np.uint64(t + j)]
                gram[i, j] = total
        energy = real(gram[order, order]) + 1e-300
        for k in range(order):  # Gaussian elimination leaves the energy of the residual
            per_pivot = 1 / (real(gram[k, k]) + _RIDGE * energy)
            for i in range(k + 1, size):
                for j in range(k + 1, i + 1):
                    gram[i, j] -= gram[i, k] * per_pivot * conj(gram[j, k])
        out[row] = maximum(1 - (real(gram[order, order]) + 1e-300) / energy, 0)
    return out
