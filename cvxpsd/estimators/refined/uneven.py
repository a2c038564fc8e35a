"""Uneven pulses, whose periodogram shows each echo several times over.

Only the exact likelihood tells an echo from those aliases, so each source's beam is fitted alone.
"""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.array.gate import Gate
from cvxpsd.array.separation import adapted, through
from cvxpsd.estimators.method import Estimate
from cvxpsd.estimators.refined.errors import sampling_errors
from cvxpsd.estimators.refined.mixture import fit_mixture
from cvxpsd.estimators.refined.single import aliased, gaussian_echoes, in_steps
from cvxpsd.likelihood.dwell import Dwell
from cvxpsd.likelihood.echo import around, fit_echo, fits, refit_veiled
from cvxpsd.model.moments import mean_and_width

_VEIL = 0.02  # of a beam's power, which hides what it hears of the rest of the sky
_SHEAR = 0.75  # of a beam's squared width, the most that is put down to shear across it
_SHEAR_ERROR = 0.5  # of what that takes off the width


def by_beams(gate: Gate, noise: float) -> Estimate:
    beams, heard = adapted(gate, noise)
    x, levels = through(beams[None], gate[None], np.array([noise]))
    if (dwell := Dwell.of(gate, x)) is None:
        raise np.linalg.LinAlgError("the holes and the clutter filter leave too few pulses")
    bins, folds = len(gate.window), dwell.folds
    seen, errors, shaped = _veiled(dwell, levels) if len(x) > 1 else gaussian_echoes(dwell, levels)
    found, blur = _without_shear(seen, heard)
    errors = np.hypot(errors, blur)
    spectra, moments, errors = in_steps(found, errors, folds, bins)
    for n in np.flatnonzero(~shaped):
        single = np.array([seen[0, n] - np.log(levels[n]), seen[1, n], np.log(seen[2, n])])
        if len(humps := fit_mixture(dwell[n, None], levels[n], single)) > 1:
            power, mean, width = levels[n] * np.exp(humps[:, 0]), humps[:, 1], np.exp(humps[:, 2])
            spectra[n], whole = (power @ aliased(mean, width, k, bins) for k in (folds, 1))
            moments[:, n] = np.array(mean_and_width(whole)) / folds
            floor = levels[n] * bins / gate.valid.shape[1]
            errors[:, n] = sampling_errors(whole[None], floor, len(gate.valid))[:, 0]
            errors[1:, n] /= folds
    chosen = {"gaussian": spectra[shaped].sum() / (spectra.sum() + 1e-300), "smoothing": 0.0}
    return Estimate(spectra, chosen, moments=moments, errors=errors)


def _veiled(dwell: Dwell, noise: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    veil = _VEIL * dwell.power
    echo = refit_veiled(dwell, fit_echo(dwell, noise + veil)._replace(noise=noise), veil)
    return echo.moments, echo.spread, fits(dwell, echo, veiled=True)


def _without_shear(moments: NDArray, heard: NDArray) -> tuple[NDArray, NDArray]:
    """A beam's width includes how the mean varies among the sources (N, N) that it hears.

    The second is the error (3, N) that such blurring leaves.
    """
    log_power, mean, width = moments
    apart = around(mean - mean[:, None]).clip(-3 * width[:, None], 3 * width[:, None])
    pull = np.vecdot(heard, apart)
    own = np.sqrt(width**2 - (np.vecdot(heard, apart**2) - pull**2).clip(0, _SHEAR * width**2))
    return np.array([log_power, mean, own]), np.array(
        [0 * pull, pull, _SHEAR_ERROR * (width - own)]
    )
