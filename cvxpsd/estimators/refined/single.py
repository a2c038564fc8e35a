"""A single beam whose spectrum is one Gaussian, which needs no approximate likelihood.

The exact fit draws much of its precision from the spectrum's far tails, where real echoes are
least Gaussian. So a second fit veils the tails, and takes over as far as the two disagree.
"""

import numpy as np
from scipy import special

from cvxpsd.estimators.method import Estimate
from cvxpsd.gate.beam.dwell import MOST, Dwell
from cvxpsd.gate.beam.echo import fit_echo
from cvxpsd.gate.gate import Gate
from cvxpsd.model.moments import broadening
from cvxpsd.radar.spectra import gaussian_bins

_VEIL = 0.1  # of the power. It costs a fifth more error in a Gaussian's velocity
# The fits' squared distance, in standard errors, at which each counts for half; and the most.
_AGREE, _ANOTHER_SHAPE = 2.5, 20.0
_FINEST = 0.01  # bins


def single_echo(gate: Gate, noise: float) -> Estimate | None:
    """None if the gate is of another kind, or if its spectrum has another shape."""
    if gate.array.steering.shape != (1, 1) or gate.valid.size > MOST:
        return None
    if (dwell := Dwell.of(gate)) is None or not (echo := fit_echo(dwell, noise)).fits:
        return None
    veiled = fit_echo(dwell, noise, _VEIL * dwell.power)
    turn = (veiled.mean - echo.mean + 0.5) % 1 - 0.5
    moves = np.array([np.log(veiled.power / echo.power), turn, veiled.width - echo.width])
    # An echo far narrower than a bin has no shape that could matter.
    apart = (moves[1:] ** 2 / (echo.errors[1:] ** 2 + (_FINEST / dwell.pulses) ** 2)) @ (1, 0.5)
    if apart > _ANOTHER_SHAPE:
        return None
    moves *= special.expit(apart - _AGREE)
    mean, width = np.array([[(echo.mean + moves[1] + 0.5) % 1 - 0.5], [echo.width + moves[2]]])
    power = echo.power * np.exp(moves[0]) / gate.array.gain
    spectrum = power * gaussian_bins(mean, width, gate.y.shape[-1])
    chosen = {"gaussian": 1.0, "smoothing": 0.0}
    return Estimate(spectrum, chosen, broadening=broadening(spectrum, width), mean=mean)
