"""The default estimator: the convex solution, refined under the Whittle likelihood.

docs/methods.md describes the steps. The constants here and in the modules that this one calls
were fitted to simulated scenes of many kinds, by mean absolute error and power bias.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from cvxpsd.estimators.convex import convex
from cvxpsd.estimators.likelihood.whittle import Whittle
from cvxpsd.estimators.method import Estimate
from cvxpsd.estimators.refined.freeform import Blend, across, blend, lenient_floor, prefer
from cvxpsd.estimators.refined.gaussian import fit_gaussians
from cvxpsd.estimators.refined.humps import one_hump, two_humps
from cvxpsd.gate.gate import Gate

_START_ITERATIONS = 15  # more make no measurable difference after refinement
_GAUSSIAN_ENOUGH = 0.72  # the share of power below which a second hump is tried
_LINE = 20  # how many times its prediction a bin must be, to be taken for a line


def refined(gate: Gate, noise: float) -> Estimate:
    start = convex(gate, noise, max_iter=_START_ITERATIONS)
    whittle = Whittle(gate, noise)
    # The convex solution holds about half of the power.
    first = _first_pass(whittle, 2 * start.spectrum[whittle.order] / noise)

    gaussians, expected = fit_gaussians(whittle, one_hump(first, whittle.floor))
    model = 0.6 * first + 0.4 * expected
    seen, power = whittle.periodogram(model), _power(model)
    found = blend(whittle, seen, power, expected)
    if found.gaussian.sum() < _GAUSSIAN_ENOUGH * found.periodogram.sum():
        two = np.array(fit_gaussians(whittle, two_humps(first, whittle.floor, whittle.per_beam)))
        share = prefer(whittle, seen, power, two[1], expected)
        gaussians, expected = share * two + (1 - share) * np.array([gaussians, expected])
        found = blend(whittle, seen, power, expected)

    found = _last_pass(whittle, found, expected)
    spectra = _without_leakage(whittle, found, gaussians, expected)
    out, total = np.empty_like(spectra), found.periodogram.sum() + 1e-300
    out[whittle.order] = spectra * _calibration(whittle, found.periodogram) * noise
    gaussian = found.gaussian.sum() / total
    smoothing = found.width.sum() / total / max(1 - gaussian, 1e-9)
    return Estimate(out, start.chosen | {"gaussian": gaussian, "smoothing": smoothing})


def _power(spectra: NDArray) -> NDArray:
    return spectra.mean(axis=1, keepdims=True)


def _first_pass(whittle: Whittle, start: NDArray) -> NDArray:
    """A lightly smoothed periodogram with no zeros, which later passes could not leave."""
    least = 0.01 * whittle.floor
    start = ndimage.gaussian_filter1d(start, 0.7 * whittle.per_beam, axis=0)
    seen = whittle.periodogram(start + least + 0.03 * _power(start))
    widths = 0.45 * whittle.per_beam, min(start.shape[1] / 50, 1.5)
    return ndimage.gaussian_filter(seen, widths, mode=("reflect", "wrap")).clip(least)


def _last_pass(whittle: Whittle, found: Blend, expected: NDArray) -> Blend:
    """A line narrower than a bin cannot be predicted from its neighbours, so it stays as seen."""
    power = _power(found.periodogram)
    seen = whittle.periodogram(found.periodogram + 1e-3 * power)
    surprise = whittle.weight * (seen / (found.left_out + lenient_floor(whittle, power)) - 1)
    lines = np.where(surprise > _LINE, seen - found.left_out, 0)
    found = blend(whittle, seen - lines, power, expected)
    return found._replace(periodogram=found.periodogram + lines)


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
