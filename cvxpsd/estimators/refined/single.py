"""Beams whose spectrum is one Gaussian, which need no approximate likelihood.

The exact fit draws much of its precision from the spectrum's far tails, where real echoes are
least Gaussian. So a second fit veils the tails, and takes over as far as the two disagree.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from cvxpsd.array.gate import Gate
from cvxpsd.estimators.convex import automatic, ridge_periodogram
from cvxpsd.estimators.method import Estimate
from cvxpsd.likelihood.dwell import MOST, Dwell
from cvxpsd.likelihood.echo import around, fit_echo, fits, refit_veiled
from cvxpsd.radar.spectra import gaussian_bins

_VEIL = 0.1  # of the power. It costs a fifth more error in a Gaussian's velocity
# The fits' squared distance, in standard errors, at which each counts for half; and the most.
_AGREE, _ANOTHER_SHAPE = 2.5, 20.0
_FINEST = 0.01  # bins


def single_beams(gates: Gate, noise: NDArray) -> tuple[NDArray, Estimate | None]:
    """Which of the gates are single beams with a Gaussian spectrum, and their Estimate."""
    long = gates.times is None and gates.valid.size > MOST
    if gates.array.steering.size > 1 or long or not (dwell := Dwell.of(gates, gates.y[:, :, 0])):
        return np.zeros(len(noise), bool), None
    found, errors, done = gaussian_echoes(dwell, noise)
    spectra, moments, errors = in_steps(
        found[:, done], errors[:, done], dwell.folds, len(gates.window)
    )
    chosen = automatic(gates, noise, ridge_periodogram(gates, noise)) if gates.times is None else {}
    return done, Estimate(
        spectra[:, None] / gates.array.gain,
        {name: value[done] for name, value in chosen.items()} | {"gaussian": 1.0, "smoothing": 0.0},
        moments=moments.T[..., None],
        errors=errors.T[..., None],
    )


def gaussian_echoes(dwell: Dwell, noise: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Log power, mean and width (3, S); their errors; and whether a Gaussian fits each series."""
    echo = fit_echo(dwell, noise)
    veiled = refit_veiled(dwell, echo, _VEIL * dwell.power)
    moves = veiled.moments - echo.moments
    moves[1] = around(moves[1])
    # An echo far narrower than a bin has no shape that could matter.
    apart = (0, 1, 0.5) @ (moves**2 / (echo.errors.T**2 + (_FINEST / dwell.span) ** 2))
    share = special.expit(apart - _AGREE)
    errors = echo.spread + share * (veiled.spread - echo.spread).clip(0)
    return echo.moments + share * moves, errors, fits(dwell, echo) & (apart < _ANOTHER_SHAPE)


def in_steps(found: NDArray, errors: NDArray, folds: int, bins: int) -> tuple[NDArray, ...]:
    """From a Dwell's frequencies to the gate's: the spectra, the mean and width, and the errors."""
    log_power, mean, width = found
    spectra = np.exp(log_power)[:, None] * aliased(mean, width, folds, bins)
    return spectra, np.array([around(mean), width]) / folds, errors / [[1], [folds], [folds]]


def aliased(mean: NDArray, width: NDArray, folds: int, bins: int) -> NDArray:
    """Gaussians (S, bins) in a Dwell's frequencies, shared among all the places they could be."""
    shapes = [gaussian_bins((mean + fold) / folds, width / folds, bins) for fold in range(folds)]
    return shapes[0] if folds == 1 else np.mean(shapes, axis=0)
