"""Standard errors of the moments that the default estimator finds."""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.estimators.refined.gaussian import Gaussians
from cvxpsd.likelihood.whittle import Whittle
from cvxpsd.model.moments import mean_and_width
from cvxpsd.model.window import grid

# Factors on an array's posterior spread of power, mean and width, so that it covers 68% of the
# errors in many simulated scenes. They depend on the degrees between sources, since the prior
# along the elevations matters most where those are few.
_COVERAGE = {0.4: (1.08, 0.76, 1.42), 1.5: (1.08, 0.97, 1.42)}


def standard_errors(whittle: Whittle, spectra: NDArray, fit: Gaussians, shaped: NDArray) -> NDArray:
    """Of log power, mean and width (3, N). `shaped` (N,) is the share that `fit` describes."""
    spread, loose = fit.errors.T, sampling_errors(spectra, whittle.floor, whittle.weight)
    if len(spectra) > 1:
        step = np.median(abs(np.diff(whittle.array.degrees)))
        factors = zip(*_COVERAGE.values(), strict=True)
        spread = spread * [[np.interp(step, list(_COVERAGE), each)] for each in factors]
    errors = loose + shaped * (spread - loose)
    # A little noise, left far from a narrow echo, widens it by far more than chance would.
    stray = np.nan_to_num(mean_and_width(spectra)[1] - mean_and_width(fit.spectra)[1])
    errors[2] = np.hypot(errors[2], shaped * stray)
    return errors


def sampling_errors(spectra: NDArray, floor: NDArray, weight: NDArray | float) -> NDArray:
    """Of log power, mean and width (3, N), from the chance in each bin's periodogram.

    A bin's variance is (S + floor)² over `weight`, the independent samples in it. Smoothing takes
    out the bins that hold only noise, so each counts by the share of it that is signal.
    """
    mean, width = np.nan_to_num(mean_and_width(spectra))[..., None]
    f, scale = grid(spectra.shape[1]), spectra.sum(axis=1, keepdims=True) + 1e-300
    offset, share = f - mean, spectra / scale
    offset -= np.rint(offset)
    turned = np.exp(2j * np.pi * f) * np.exp(-2j * np.pi * mean)
    lag = np.vecdot(share, turned.real).clip(0.05)
    variance = share * np.minimum((spectra + floor) / scale, 1e100) / weight
    return np.sqrt(
        [
            variance.sum(axis=1),
            np.vecdot(turned.imag**2, variance) / (2 * np.pi * lag) ** 2,
            np.vecdot((offset**2 - width**2) ** 2, variance) / (2 * width[:, 0] + 1e-9) ** 2,
        ]
    )
