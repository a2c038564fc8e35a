"""The default estimator: a rough first guess, refined under the Whittle likelihood.

docs/estimator.md derives the steps.
"""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.array.gate import Gate
from cvxpsd.estimators.convex import ALPHA, LAM, automatic, ridge_periodogram
from cvxpsd.estimators.method import Estimate, Method
from cvxpsd.estimators.refined.errors import standard_errors
from cvxpsd.estimators.refined.freeform import Blend, blend, lenient_floor, prefer
from cvxpsd.estimators.refined.gaussian import Gaussians, fit_gaussians
from cvxpsd.estimators.refined.humps import one_hump, two_humps
from cvxpsd.estimators.refined.single import single_beams
from cvxpsd.estimators.refined.tuning import TUNING, Tuning
from cvxpsd.estimators.refined.uneven import by_beams
from cvxpsd.likelihood.whittle import Whittle

_LEAST = 0.01  # of the noise, under every bin
# The share of power below which a second hump is tried. Always trying it would take half as long
# again, and gain 3% on skewed spectra.
_GAUSSIAN_ENOUGH = 0.8
_SETTLED = 0.97  # with this share Gaussian, the sources need not be separated again
_CONTRAST = 1e4  # unless the strongest is this far above the weakest, and may have leaked into it
_LINE = 20  # how many times its prediction a bin must be, to be taken for a line


def refined(gate: Gate, noise: float) -> Estimate:
    return refine(gate, noise, TUNING) if gate.times is None else by_beams(gate, noise)


REFINED = Method(
    refined,
    outputs={
        "lam": LAM,
        "alpha": ALPHA,
        "gaussian": "share of the power that the Gaussian fit describes",
        "smoothing": "mean width of the smoothing applied to the rest, in bins",
    },
    corrected=True,
    uneven=True,
    errors=True,
    together=single_beams,
)


def refine(gate: Gate, noise: float, t: Tuning) -> Estimate:
    start = ridge_periodogram(gate, noise)
    whittle = Whittle(gate, noise)
    first = _first_pass(whittle, start / noise, t)

    fit = fit_gaussians(whittle, one_hump(whittle, first, t), t)
    model = first + t.gaussian_share * (fit.periodogram - first)
    (seen, tapered), power = whittle.periodograms(model), _power(model)
    found = blend(whittle, seen, power, fit.periodogram, t)
    share = np.zeros_like(power)  # of the fit with two humps
    if found.gaussian.sum() < _GAUSSIAN_ENOUGH * found.periodogram.sum():
        two = fit_gaussians(whittle, two_humps(whittle, first, t), t)
        share = prefer(whittle, seen, power, two.periodogram, fit.periodogram, t)
        fit = Gaussians(*(a + share * (b - a) for a, b in zip(fit, two, strict=True)))
        found = blend(whittle, seen, power, fit.periodogram, t)
    if (
        found.gaussian.sum() < _SETTLED * found.periodogram.sum()
        or power.max() > _CONTRAST * (power + _power(whittle.floor)).min()
        or _lines(whittle, seen, found, t).any()
    ):
        seen, tapered = whittle.periodograms(found.periodogram)
        lines = _lines(whittle, seen, found, t)
        found = blend(whittle, seen - lines, _power(found.periodogram), fit.periodogram, t)
        found = found._replace(periodogram=found.periodogram + lines)
    spectra = _without_leakage(whittle, found, fit, whittle.not_leaked(seen, tapered))
    spectra *= whittle.power_match(found.periodogram, t.matched_beams) * noise
    total = found.periodogram.sum() + 1e-300
    gaussian = found.gaussian.sum() / total
    smoothing = found.width.sum() / total / max(1 - gaussian, 1e-9)
    added = fit.broadening * _power(found.gaussian) / (_power(found.periodogram) + 1e-300)
    chosen = automatic(gate, noise, start) | {"gaussian": gaussian, "smoothing": smoothing}
    shaped = ((1 - share) * _power(found.gaussian) / (_power(found.periodogram) + 1e-300))[:, 0]
    errors = standard_errors(whittle, spectra / noise, fit, shaped)
    return Estimate(spectra, chosen, broadening=added[:, 0], errors=errors)


def _power(spectra: NDArray) -> NDArray:
    return spectra.mean(axis=1, keepdims=True)


def _first_pass(whittle: Whittle, start: NDArray, t: Tuning) -> NDArray:
    """A lightly smoothed periodogram with no zeros, which later passes could not leave."""
    least = _LEAST * whittle.floor
    seen = whittle.periodogram(whittle.array.smooth(start, t.start_beams) + least)
    return whittle.array.smooth(seen, t.first_beams).clip(least)


def _lines(whittle: Whittle, seen: NDArray, found: Blend, t: Tuning) -> NDArray:
    """A line narrower than a bin cannot be predicted from its neighbours, so it stays as seen."""
    floor = lenient_floor(whittle, _power(found.periodogram), t)
    surprise = whittle.weight * (seen / (found.left_out + floor) - 1)
    return np.where(surprise > _LINE, seen - found.left_out, 0)


def _without_leakage(whittle: Whittle, found: Blend, fit: Gaussians, own: NDArray) -> NDArray:
    """What kept the Gaussian shape is free of leakage already; the rest is deconvolved."""
    shaped = fit.spectra * found.gaussian / fit.periodogram
    rest = (found.periodogram - found.gaussian).clip(0)
    power = _power(found.gaussian) / _power(fit.periodogram) * _power(fit.spectra) + _power(rest)
    spectra = shaped + whittle.leakage.undo(rest * own)
    return spectra * power / (_power(spectra) + 1e-300)
