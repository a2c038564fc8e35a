"""The window W and the unitary DFT F, on the grid `fftshift(fftfreq(L))`."""

from typing import cast

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from cvxpsd.support import checks

Window = str | tuple | ArrayLike


def grid(pulses: int) -> NDArray:
    """Frequencies in cycles per pulse, ascending, with zero at bin `pulses // 2`."""
    return (np.arange(pulses) - pulses // 2) * (1 / pulses)


def dft(x: NDArray) -> NDArray:
    """F x along the last axis: unitary, with the bins on the `grid`."""
    return _rotated(fft.fft(x, norm="ortho"), -(x.shape[-1] // 2))


def idft(u: NDArray) -> NDArray:
    """Fᴴ u, the inverse of `dft`."""
    return fft.ifft(_rotated(u, u.shape[-1] // 2), norm="ortho")


def _rotated(x: NDArray, first: int) -> NDArray:
    return np.concatenate([x[..., first:], x[..., :first]], axis=-1)


def taper(window: Window, pulses: int) -> NDArray:
    """The window's `pulses` positive values, scaled to norm √pulses."""
    has_parameters = isinstance(window, tuple) and window and isinstance(window[0], str)
    if isinstance(window, str) or has_parameters:
        values = _named(cast(str | tuple, window), pulses)
    else:
        values = checks.array("window", window, float)
        if values.shape != (pulses,):
            raise ValueError(f"window must have shape ({pulses},), got {values.shape}")
    if not values.min() > 0:
        name = f" in {window!r}" if isinstance(window, str) else ""
        raise ValueError(f"window must be positive throughout, got {values.min():.3g}{name}")
    values = values / values.max()
    return values * np.sqrt(pulses) / np.linalg.norm(values)


def _named(window: str | tuple, pulses: int) -> NDArray:
    window = window.lower() if isinstance(window, str) else window
    # The paper's two windows are spared the second that importing scipy.signal takes.
    if window == "boxcar":
        return np.ones(pulses)
    if window == "hamming":
        return np.hamming(pulses)
    from scipy.signal import get_window

    try:
        values = get_window(window, pulses, fftbins=False)
    except (ValueError, TypeError) as error:
        raise ValueError(
            "window must be 'boxcar', 'hamming', another name that scipy.signal.get_window"
            f" knows, or {pulses} positive numbers; got {window!r} ({error})"
        ) from None
    if abs(values[0]) < 1e-12:
        values = get_window(window, pulses + 2, fftbins=False)[1:-1]
    return values
