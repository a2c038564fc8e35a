"""The default estimator: the convex solution, refined under the Whittle likelihood.

docs/methods.md describes the steps. The constants here and in the modules that this one calls
were fitted to simulated scenes of many kinds, by mean absolute error and power bias.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from cvxpsd.estimators.convex import convex
from cvxpsd.estimators.freeform import Blend, across, blend
from cvxpsd.estimators.gate import Estimate, Gate
from cvxpsd.estimators.gaussian import fit_gaussians
from cvxpsd.estimators.whittle import Whittle

_START_ITERATIONS = 15  # bring σ within a tenth; more change nothing after refinement


def refined(gate: Gate, noise: float) -> Estimate:
    start = convex(gate, noise, max_iter=_START_ITERATIONS)
    whittle = Whittle(gate, noise)
    # The convex solution holds about half of the power.
    first = _first_pass(whittle, 2 * start.spectrum[whittle.order] / noise)
    gaussians, expected = fit_gaussians(whittle, first)
    model = 0.6 * first + 0.4 * expected
    for _ in range(2):
        found = blend(whittle, whittle.periodogram(model), _power(model), expected)
        model = found.periodogram + 1e-3 * _power(found.periodogram)

    spectra = _without_leakage(whittle, found, gaussians, expected)
    spectra *= _calibration(whittle, found.periodogram)

    out, total = np.empty_like(spectra), found.periodogram.sum() + 1e-300
    out[whittle.order] = spectra * noise
    share = found.gaussian.sum() / total
    smoothing = found.width.sum() / total / max(1 - share, 1e-9)
    return Estimate(out, start.chosen | {"gaussian": share, "smoothing": smoothing})


def _power(spectra: NDArray) -> NDArray:
    return spectra.mean(axis=1, keepdims=True)


def _first_pass(whittle: Whittle, start: NDArray) -> NDArray:
    """A lightly smoothed periodogram with no zeros, which a multiplicative update could not leave."""
    least = 0.01 * whittle.floor
    start = ndimage.gaussian_filter1d(start, 0.7 * whittle.per_beam, axis=0)
    seen = whittle.periodogram(start + least + 0.03 * _power(start))
    widths = 0.45 * whittle.per_beam, min(start.shape[1] / 50, 1.5)
    return ndimage.gaussian_filter(seen, widths, mode=("reflect", "wrap")).clip(least)


def _without_leakage(
    whittle: Whittle, found: Blend, gaussians: NDArray, expected: NDArray
) -> NDArray:
    """What kept the Gaussian shape is free of leakage already; the rest is deconvolved."""
    shaped, rest = (
        gaussians * found.gaussian / expected,
        (found.periodogram - found.gaussian).clip(0),
    )
    power = _power(found.gaussian) / _power(expected) * _power(gaussians) + _power(rest)
    # Leakage fluctuates, so an excess no larger than it is likely to be more of the same.
    leaked = (expected - gaussians).clip(0)
    spectra = shaped + whittle.leakage.undo(rest**2 / (rest + 4 * leaked + 1e-300))
    return spectra * power / (_power(spectra) + 1e-300)


def _calibration(whittle: Whittle, model: NDArray) -> NDArray:
    """The factor (N, 1) that restores the power which smoothing on a log scale loses."""
    seen, held = whittle.beams(model)
    weight = whittle.weight * held / (held + 1)
    pool = across(len(model), 8 * whittle.per_beam)
    return (pool @ _power(weight * seen) / (pool @ _power(weight * held) + 1e-300)).clip(0)
