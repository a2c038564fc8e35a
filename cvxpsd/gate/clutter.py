"""Ground clutter: a regression filter whose order is chosen from the data."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft

DEFAULT_WIDTH = 0.0075  # of the widest clutter expected, in cycles per pulse: 0.3 m/s on the PAWR
_GUARD = 4  # orders past the clutter, which show the weather's level
_CLEAR, _SUNK = 20, 0.3  # of that level: a line above the first is removed, down to the second
_LIKELY = 5  # takes the place of the first, once a constant has been found
_OFFSET = 2.0  # a constant this far above the other orders, in most beams, is a DC offset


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


def remove(
    y: NDArray, valid: NDArray, width: float, beams: NDArray
) -> tuple[NDArray, NDArray | None]:
    """y (J, M, L) without its clutter, and the series (J, L, K) that were projected out.

    Every order removed takes some weather with it, so the filter stops where the clutter, as seen
    in `beams` (M, B), sinks below the weather. Where there is none, nothing is removed.
    """
    pulses, usable = valid.shape[1], int(valid.sum(axis=1).min())
    # A Gaussian line falls by 70 dB within 5.7 widths, and degree d reaches d / πL cycles a pulse.
    most = min(math.ceil(5.7 * math.pi * width * pulses) + 2, usable // 2, usable - _GUARD)
    series = np.array([slow_series(row, most + _GUARD) for row in valid])
    parts = y @ series
    seen = (abs(beams.conj().T @ parts) ** 2).sum(axis=0)
    seen /= seen.max() or 1.0
    count = _order(seen, series[0], width, most, _CLEAR)
    constant = np.median(seen[:, 0] / (seen[:, 1:].mean(axis=1) + 1e-300))
    if count or constant > _OFFSET + _CLEAR / len(seen):
        # A DC offset may be far stronger than the clutter, so look again without the constant.
        count = max(count, 1 + _order(seen[:, 1:], series[0, :, 1:], width, most - 1, _LIKELY))
    if count == 0:
        return y, None
    return y - parts[..., :count] @ series[..., :count].transpose(0, 2, 1), series[..., :count]


def _order(seen: NDArray, series: NDArray, widest: float, most: int, clear: float) -> int:
    """Fit a Gaussian line over a flat background to the energy (B, K) in each beam and order."""
    # Each beam counts by its own clutter, or strong weather elsewhere would hide it.
    levels, pulses = seen[:, : (most + 2) // 3].sum(axis=1) @ seen, len(series)
    if not levels.any():
        return 0
    levels /= levels.max()
    lags = fft.irfft(abs(fft.rfft(series.T, 2 * pulses)) ** 2)[:, :pulses]
    lags[:, 1:] *= 2
    widths = widest * np.append(0, 0.8 ** np.arange(24))
    lines = (np.exp(-2 * (np.pi * np.outer(widths, np.arange(pulses))) ** 2) @ lags.T).clip(
        1e-14 * pulses
    )
    levels = levels.clip(1e-14)
    clutter = lines / lines[:, :1]
    weather = np.full((len(widths), 1), levels[-_GUARD:].mean())
    for _ in range(30):
        for part in (clutter, weather):
            model = clutter + weather
            part *= (part * levels / model**2).sum(1, keepdims=True) / (part / model).sum(
                1, keepdims=True
            )
            part += 1e-300
    best = (levels / (clutter + weather) + np.log(clutter + weather)).sum(axis=1).argmin()
    ratio = clutter[best] / weather[best]
    return min(1 + int(np.flatnonzero(ratio > _SUNK)[-1]), most) if ratio.max() > clear else 0
