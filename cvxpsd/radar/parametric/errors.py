"""Standard errors of the moments that the default estimator finds."""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.model.moments import wrap
from cvxpsd.radar.parametric.gaussian import PeakMoments, moments
from cvxpsd.radar.parametric.posterior import Candidate, Posterior

_DIFFERENCE_STEP = 1e-7  # far below the narrowest width, and far above rounding


def standard_errors(posterior: Posterior) -> PeakMoments:
    """The posterior's standard deviation of each moment (G, N).

    By the law of total variance, it has two parts: the variance within each candidate, and how far
    the candidates are from their average. The second is the doubt about the number of peaks.
    """
    average = np.array(moments(posterior.peaks))
    variances = []
    for candidate in posterior.candidates:
        own, within = _moments_and_variances(candidate)
        between = _difference(own, average[:, candidate.gates]) ** 2
        variances.append(within + between)
    return PeakMoments(*(np.sqrt(posterior.average(each)) for each in zip(*variances, strict=True)))


def _moments_and_variances(candidate: Candidate) -> tuple[NDArray, NDArray]:
    """Each is (3, G, N). The variances are carried over from the peaks' by the delta method."""
    peaks = candidate.peaks
    found = np.array(moments(peaks))
    parameters = candidate.covariance.shape[-1]
    steps = _DIFFERENCE_STEP * np.eye(parameters).reshape(parameters, -1, 3)
    stepped = np.array(moments(peaks[:, :, None] + steps))
    slopes = _difference(stepped, found[..., None]) / _DIFFERENCE_STEP
    return found, np.einsum("mgni,gnij,mgnj->mgn", slopes, candidate.covariance, slopes)


def _difference(first: NDArray, second: NDArray) -> NDArray:
    """Between two stacks of moments (3, ...), with the means' taken round the circle."""
    change = PeakMoments(*(first - second))
    return np.array(change._replace(mean=wrap(change.mean)))
