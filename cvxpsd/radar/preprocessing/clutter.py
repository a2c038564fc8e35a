"""Ground clutter: a regression filter whose order is chosen from the data."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft

DEFAULT_WIDTH = 0.0075  # of the widest clutter expected, in cycles per pulse: 0.3 m/s on the PAWR
_EXTENT = 5.7  # widths, within which a Gaussian line falls by 70 dB
_GUARD = 4  # orders past the clutter, which show the weather's level
# A line's height over that level. One above the first is removed, down to the second.
_DETECTED = 20
_REMOVED_TO = 0.3
_DETECTED_WITH_OFFSET = 5  # takes the place of the first, once a constant has been found
_OFFSET = 2.0  # a constant this far above the other orders, in most beams, is a DC offset
_ALWAYS = 0.1  # of the widest clutter's energy: an order that holds this much is among the first
_WIDTHS = np.append(0, 0.8 ** np.arange(24))  # that are tried, over the widest
_HEIGHTS = np.logspace(-1, 15, 65)  # of a line's first order, over the background
_PASSES = 3


def polynomial_basis(valid: NDArray, count: int, times: NDArray | None = None) -> NDArray:
    """Polynomials of rising degree, orthonormal over the valid pulses: (L, count)."""
    time = np.linspace(-1, 1, len(valid)) if times is None else 2 * times / times[-1] - 1
    series = np.zeros((count, len(valid)))
    series[:1] = valid / np.sqrt(valid.sum())
    for i in range(1, count):  # Arnoldi, since a Vandermonde matrix loses its rank
        new = time * series[i - 1]
        for _ in range(2):
            new -= series[:i].T @ (series[:i] @ new)
        series[i] = new / np.linalg.norm(new)
    return series.T


def orders(
    y: NDArray, valid: NDArray, times: NDArray | None, width: float, beams: NDArray, always: bool
) -> tuple[NDArray, NDArray]:
    """How many (G,) of the series (J, L, K) to project out of each gate of y (G, C, J, M, L).

    Every order removed takes some weather with it, so the filter stops where the clutter, as seen
    in the beams `beams` (B, M), sinks below the weather. Where there is none, nothing is removed.

    But a line that is too weak to see can still pull the moments. So a method that restores the
    weather in the notch asks for the first orders `always`.
    """
    times = np.indices(valid.shape)[1] if times is None else times
    span = times.max() + 1
    usable = int(valid.sum(axis=1).min())
    # Degree d reaches d / πL cycles a pulse.
    highest = min(math.ceil(_EXTENT * math.pi * width * span) + 2, usable // 2, usable - _GUARD)
    segments = zip(valid, times, strict=True)
    series = np.array([polynomial_basis(known, highest + _GUARD, at) for known, at in segments])
    energy = (abs(beams @ (y @ series)) ** 2).sum(axis=(1, 2))
    energy /= energy.max(axis=(1, 2), keepdims=True) + 1e-300
    lines = _lines(series[0], times[0], width)
    count = _order(energy, lines, highest, _DETECTED)
    constant = np.median(energy[..., 0] / (energy[..., 1:].mean(axis=-1) + 1e-300), axis=1)
    # A DC offset may be far stronger than the clutter, so look again without the constant.
    again = (count > 0) | (constant > _OFFSET + _DETECTED / len(beams))
    beyond = 1 + _order(energy[again, :, 1:], lines[1:], highest - 1, _DETECTED_WITH_OFFSET)
    count[again] = np.maximum(count[again], beyond)
    if always:
        widest = lines[:, 1]
        first_orders = np.sum(widest > _ALWAYS * widest.sum())
        count = count.clip(min(first_orders, highest) or 1)
    return count, series


def _lines(series: NDArray, times: NDArray, widest: float) -> NDArray:
    """The energy (K, widths) that a Gaussian line at zero velocity has in each of the series."""
    span = times[-1] + 1
    on_grid = np.zeros((series.shape[1], 2 * span))
    on_grid[:, times] = series.T
    lags = fft.irfft(abs(fft.rfft(on_grid)) ** 2)[:, :span]
    lags[:, 1:] *= 2
    decay = np.exp(-2 * (np.pi * np.outer(np.arange(span), widest * _WIDTHS)) ** 2)
    return (lags @ decay).clip(1e-14 * len(times))


def _order(energy: NDArray, lines: NDArray, highest: int, threshold: float) -> NDArray:
    """The filter's order (G,), from the energy (G, B, K) in each beam and polynomial."""
    # Each beam counts by its own clutter, or strong weather elsewhere would hide it.
    levels = np.einsum("gb,gbk->gk", energy[..., : (highest + 2) // 3].sum(axis=-1), energy)
    has_energy = levels.any(axis=1)
    levels = (levels / (levels.max(axis=1, keepdims=True) + 1e-300)).clip(1e-14)
    ratio = line_over_background(levels, lines / lines[0])
    last = np.where(ratio > _REMOVED_TO, np.arange(1, len(lines) + 1), 0).max(axis=1)
    has_line = has_energy & (ratio.max(axis=1) > threshold)
    return np.where(has_line, np.minimum(last, highest), 0)


def line_over_background(levels: NDArray, lines: NDArray) -> NDArray:
    """Fit each row of levels (G, K) with the likeliest of the lines (K, W) and a flat background.

    The levels are taken to be exponential. If a model is scaled to a geometric mean of one, its
    likelihood at its best size then falls with Σ level / model. So one matrix product tries every
    line at every height, for all gates.

    Returns:
        (G, K), the fitted line over the fitted background.
    """
    tried = (lines[:, :, None] * _HEIGHTS).reshape(len(lines), -1)
    weights = np.exp(np.log1p(tried).mean(axis=0)) / (1 + tried)
    best = (levels.astype(np.float32) @ weights.astype(np.float32)).argmin(axis=1)
    ratio = tried.T[best]
    for _ in range(_PASSES):  # between two heights: each part grows by what is seen of it
        background = 1 / (1 + ratio)
        line = ratio * background
        relative = levels * background
        of_line = np.vecdot(line, relative) / line.sum(axis=1)
        of_background = np.vecdot(background, relative) / background.sum(axis=1)
        ratio *= (of_line / of_background)[:, None]
    return ratio
