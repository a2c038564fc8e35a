"""A steady rise or fall of the power within a dwell, as when a turning antenna crosses a storm.

The tests for interference and for unsteady echoes assume a constant power. A single beam's gate
that fails one of them is tested again, with this trend divided out.
"""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.preprocessing.prediction import prediction_errors

_NEPERS_PER_DB = np.log(10) / 10
_MIN_CHANGE = 6 * _NEPERS_PER_DB  # over the dwell. The tests allow for less than this themselves
_MAX_CHANGE = 35 * _NEPERS_PER_DB  # a beam's width smooths any edge to about this
_ORDER = 2  # of the predictor
_LEAST_POWER = 1e-7  # of the mean, so that a zero has a logarithm


def power_trend(x: NDArray, valid: NDArray) -> NDArray:
    """The trend (G, L) of each series x (G, L), which is linear in dB and has a mean of one.

    A narrow echo fades slowly, which looks like a trend in its power. Its errors of prediction do
    not fade, so only the change that both show is counted.
    """
    x = np.where(valid, x, 0).astype(complex)
    power = np.mean(abs(x) ** 2, axis=1, keepdims=True) + 1e-300
    x = np.ascontiguousarray(x / np.sqrt(power), np.complex64)
    valid = np.ascontiguousarray(valid)
    errors, _ = prediction_errors(x, valid, _ORDER, np.full(len(x), _LEAST_POWER))
    time = np.linspace(-0.5, 0.5, x.shape[1])
    of_power = _slope_of_log(abs(x) ** 2, time, valid)
    of_errors = _slope_of_log(errors, time, valid)
    change = np.median([of_power, of_errors, np.zeros(len(x))], axis=0)
    change = np.where(abs(change) > _MIN_CHANGE, change.clip(-_MAX_CHANGE, _MAX_CHANGE), 0)
    trend = np.exp(np.outer(change, time))
    return trend / trend.mean(axis=1, keepdims=True)


def has_trend(trend: NDArray) -> NDArray:
    return trend[..., 0] != trend[..., -1]


def _slope_of_log(values: NDArray, time: NDArray, valid: NDArray) -> NDArray:
    """By least squares over the valid values, on which a few spikes have little effect."""
    middle = (valid @ time) / valid.sum(axis=1).clip(1)
    offset = (time - middle[:, None]) * valid
    logs = np.log(np.where(valid, values, 1) + _LEAST_POWER)
    return np.vecdot(offset, logs) / (np.vecdot(offset, offset) + 1e-300)
