"""The inner loops of `Dwell.terms`.

Each adds one group of pieces to `quadratic` and `logs`, which are (series, widths, snr, means).
With eigenvalues e and the pulses' parts c along the eigenvectors, xᴴR⁻¹x is ‖x‖² − Σ g |c|², where
g = snr·e / (1 + snr·e). Most g are nearly zero, so only the first few parts are computed.
"""

import math

import numpy as np
from numpy.typing import NDArray

from cvxpsd.support.jit import kernel

_NEGLIGIBLE = 3e-3  # snr·e, below which an eigenvector counts as noise alone


@kernel
def _turn(times: NDArray, columns: NDArray, means: NDArray, out: NDArray) -> None:
    """out (L, columns, 2, means): the real and imaginary parts of each, were its mean zero."""
    count = len(means)
    cos, sin, real, imag = np.empty(count), np.empty(count), np.ones(count), np.zeros(count)
    for m in range(count):
        cos[m], sin[m] = math.cos(2 * math.pi * means[m]), -math.sin(2 * math.pi * means[m])
    for t in range(len(times)):
        for _ in range(times[t] - times[max(t - 1, 0)]):
            for m in range(count):
                a, b = real[m], imag[m]
                real[m], imag[m] = a * cos[m] - b * sin[m], a * sin[m] + b * cos[m]
        for i in range(len(columns)):
            a, b = columns[i, t].real, columns[i, t].imag
            for m in range(count):
                out[t, i, 0, m], out[t, i, 1, m] = (
                    a * real[m] - b * imag[m],
                    a * imag[m] + b * real[m],
                )


@kernel
def _gains(values: NDArray, snr: NDArray, logs: NDArray) -> NDArray:
    """g (kept, snr) for the eigenvalues that matter. log det R goes into `logs`."""
    kept = 1
    while kept < len(values) and values[kept] * snr[-1] > _NEGLIGIBLE:
        kept += 1
    gains, product = np.empty((kept, len(snr))), np.ones(len(snr))
    logs[:] = 0
    for k in range(kept):
        for j in range(len(snr)):
            over = snr[j] * values[k]
            gains[k, j] = over / (1 + over)
            product[j] *= 1 + over
        if k == kept - 1 or product[-1] > 1e280:
            for j in range(len(snr)):
                logs[j], product[j] = logs[j] + math.log(product[j]), 1.0
    return gains


@kernel
def add_plain(
    values: NDArray,
    vectors: NDArray,
    times: NDArray,
    x: NDArray,
    widths: NDArray,
    snr: NDArray,
    means: NDArray,
    quadratic: NDArray,
    logs: NDArray,
) -> None:
    """For pieces x (series, pieces, L) that hold nothing but echo and noise."""
    pieces, count = x.shape[1], means.shape[1]
    turned, log = np.empty((len(times), pieces, 2, count)), np.empty(snr.shape[1])
    energy = np.empty((len(times), count))
    for s in range(len(x)):
        _turn(times, x[s], means[s], turned)
        total = 0.0
        for value in x[s].ravel():
            total += value.real**2 + value.imag**2
        for i, width in enumerate(widths[s]):
            gains = _gains(values[width], snr[s], log)
            parts = np.dot(vectors[width, : len(gains)], turned.reshape(len(times), -1))
            for k in range(len(gains)):
                for m in range(count):
                    size = 0.0
                    for column in range(m, parts.shape[1], count):
                        size += parts[k, column] ** 2
                    energy[k, m] = size
            explained = np.dot(gains.T, energy[: len(gains)])
            for j in range(len(log)):
                for m in range(count):
                    quadratic[s, i, j, m] += max(total - explained[j, m], 1e-16 * total)
                for m in range(logs.shape[3]):
                    logs[s, i, j, m] += pieces * log[j]


@kernel
def add_with_unknowns(
    values: NDArray,
    vectors: NDArray,
    times: NDArray,
    x: NDArray,
    widths: NDArray,
    snr: NDArray,
    means: NDArray,
    quadratic: NDArray,
    logs: NDArray,
) -> None:
    """For one piece. x (series, K + 1, L) has K series of unknown strength, and then the pulses.

    Eliminating the unknowns from the matrix of all their products under R⁻¹ leaves the quadratic
    form in its corner, and the pivots give the determinant.
    """
    size, count, points = x.shape[1], means.shape[1], snr.shape[1]
    turned, log = np.empty((len(times), size, 2, count)), np.empty(points)
    pairs = np.empty((len(times), size * (size + 1) // 2, 2, count))
    gram = np.empty((size, size, 2, points * count))
    for s in range(len(x)):
        _turn(times, x[s], means[s], turned)
        total = np.dot(x[s], np.conj(x[s]).T)
        for i, width in enumerate(widths[s]):
            gains = _gains(values[width], snr[s], log)
            kept = len(gains)
            parts = np.dot(vectors[width, :kept], turned.reshape(len(times), -1))
            _products(parts.reshape(kept, size, 2, count), pairs)
            explained = np.dot(gains.T, pairs[:kept].reshape(kept, -1)).reshape(
                points, -1, 2, count
            )
            for a in range(size):
                for b in range(a + 1):
                    for j in range(points):
                        for m in range(count):
                            real, imag = explained[j, a * (a + 1) // 2 + b, :, m]
                            gram[a, b, 0, j * count + m] = total[a, b].real - real
                            gram[a, b, 1, j * count + m] = total[a, b].imag - imag
            _eliminate(gram, logs[s, i].ravel())
            for j in range(points):
                for m in range(count):
                    left = gram[-1, -1, 0, j * count + m]
                    quadratic[s, i, j, m] += max(left, 1e-16 * total[-1, -1].real)
                    logs[s, i, j, m] += log[j]


@kernel
def _products(parts: NDArray, out: NDArray) -> None:
    """Each column times the conjugate of each earlier one, as a lower triangle."""
    for k in range(len(parts)):
        for a in range(parts.shape[1]):
            for b in range(a + 1):
                at = a * (a + 1) // 2 + b
                for m in range(parts.shape[3]):
                    p, q, r, s = (
                        parts[k, a, 0, m],
                        parts[k, a, 1, m],
                        parts[k, b, 0, m],
                        parts[k, b, 1, m],
                    )
                    out[k, at, 0, m], out[k, at, 1, m] = p * r + q * s, q * r - p * s


@kernel
def _eliminate(gram: NDArray, logs: NDArray) -> None:
    """Gaussian elimination on Hermitian matrices (n, n, 2, count), adding each pivot's log."""
    size, inverse = len(gram), np.empty(len(logs))
    for k in range(size - 1):
        for m in range(len(logs)):
            pivot = max(gram[k, k, 0, m], 1e-15)
            inverse[m] = 1 / pivot
            logs[m] += math.log(pivot)
        for a in range(k + 1, size):
            for b in range(k + 1, a + 1):
                p, q, r, s = gram[a, k, 0], gram[a, k, 1], gram[b, k, 0], gram[b, k, 1]
                real, imag = gram[a, b, 0], gram[a, b, 1]
                for m in range(len(logs)):
                    real[m] -= (p[m] * r[m] + q[m] * s[m]) * inverse[m]
                    imag[m] -= (q[m] * r[m] - p[m] * s[m]) * inverse[m]
