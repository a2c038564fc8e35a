"""Ground clutter: a regression filter whose order is chosen from the data."""

import math

import numpy as np
from numpy.typing import NDArray

DEFAULT_WIDTH = 0.0075  # of the widest clutter expected, in cycles per pulse: 0.3 m/s on the PAWR
_GUARD = 4  # orders past the clutter, which show the weather's level


def slow_series(valid: NDArray, count: int) -> NDArray:
    """Polynomials of rising degree, orthonormal over the valid pulses: (L, count)."""
    time, series = np.linspace(-1, 1, len(valid)), np.zeros((count, len(valid)))
    series[0] = valid / np.sqrt(valid.sum())
    for i in range(1, count):  # Arnoldi, since a Vandermonde matrix loses its rank
        new = time * series[i - 1]
        for _ in range(2):
            new -= series[:i].T @ (series[:i] @ new)
        series[i] = new / np.linalg.norm(new)
    return series.T


def remove(y: NDArray, valid: NDArray, width: float) -> tuple[NDArray, NDArray | None]:
    """y (J, M, L) without its clutter, and the series (J, L, K) that were projected out.

    Every order removed takes some weather with it, so the filter stops at the last order that
    stands out from those after it. Where none does, nothing is removed.
    """
    pulses, usable = valid.shape[1], int(valid.sum(axis=1).min())
    # A Gaussian line falls by 70 dB within 5.7 widths, and degree d reaches d / πL cycles a pulse.
    most = min(math.ceil(5.7 * math.pi * width * pulses) + 2, usable // 2, usable - _GUARD)
    if most < 1:
        raise ValueError(f"clutter needs {_GUARD + 1} valid pulses in a segment, got {usable}")
    series = np.array([slow_series(row, most + _GUARD) for row in valid])
    parts = y @ series
    # Only what arrives from the clutter's own directions counts, or strong weather elsewhere
    # would hide it.
    slow = parts[..., : (most + 2) // 3]
    seen = np.abs(np.einsum("jms,jmk->jsk", slow.conj(), parts)) ** 2
    plain = (np.abs(parts) ** 2).sum(axis=(0, 1))
    if plain[: slow.shape[-1]].max() < 20 * plain[most:].mean():
        return y, None
    level = seen.sum(axis=(0, 1))
    after = np.array([level[i + 1 : i + 1 + _GUARD].mean() for i in range(most)])
    clutter = (level[:most] > 12 * after) | (level[:most] > 300 * after[-1])
    count = 1 + int(np.max(np.flatnonzero(clutter), initial=0))
    return y - parts[..., :count] @ series[..., :count].transpose(0, 2, 1), series[..., :count]
