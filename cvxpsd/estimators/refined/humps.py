"""First guesses at one or two humps in each source's spectrum, for the Gaussian fit."""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.estimators.refined.tuning import Tuning
from cvxpsd.likelihood.whittle import Whittle
from cvxpsd.model.window import blur, grid


def one_hump(whittle: Whittle, spectra: NDArray, t: Tuning) -> NDArray:
    """Log power, mean (unwrapped across sources) and log width: (1, 3, N)."""
    power = spectra.mean(axis=1)
    lag = spectra @ np.exp(2j * np.pi * grid(spectra.shape[1])) / spectra.shape[1]
    lag = lag / (power + 1e-300)
    width = t.hump_width * np.sqrt(-np.log(abs(lag).clip(0.1, 0.999)) / 2) / np.pi
    return np.array([[np.log(power), np.unwrap(np.angle(lag)) / (2 * np.pi), np.log(width)]])


def two_humps(whittle: Whittle, spectra: NDArray, t: Tuning) -> NDArray:
    """The same for two humps, (2, 3, N), by k-means around the circle."""
    turn = np.exp(2j * np.pi * grid(spectra.shape[1]))
    # Roots, so that a weak hump counts; and pooled, so that neighbours split alike.
    size = np.sqrt(spectra / (spectra.mean(axis=1, keepdims=True) + whittle.floor))
    size = (whittle.array.near(1) @ size) ** 2
    first = turn[blur(size, len(turn) / 40).argmax(axis=1)]
    far = size * abs(turn - first[:, None]) ** 2
    centres = np.array([first, np.exp(1j * np.angle(far @ turn))])
    for _ in range(5):
        nearer = (turn * (centres[0] - centres[1]).conj()[:, None]).real > 0
        centres = np.exp(1j * np.angle(np.array([size * nearer, size * ~nearer]) @ turn))
    # Each hump keeps its number from one source to the next.
    kept, crossed = (abs(centres[:, 1:] - c[:, :-1]).sum(axis=0) for c in (centres, centres[::-1]))
    nearer ^= (np.append(0, np.cumsum(crossed < kept)) % 2 == 1)[:, None]
    return np.concatenate(
        [one_hump(whittle, spectra * (side + 1e-3), t) for side in (nearer, ~nearer)]
    )
