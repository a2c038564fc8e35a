"""Smoothing a periodogram without blurring its lines and edges (Fryzlewicz et al. 2008).

The periodogram is halved again and again. Two halves of n samples each, with the means a and b,
have the contrast r = (a − b) / (a + b). The log likelihood ratio for their being different is
−n log(1 − r²), whatever their level. Each contrast is shrunk by the probability that it is real
(Kolaczyk 1999). That is likelier inside a contrast that is sure, as at a line or an edge (Crouse
et al. 1998). The result is averaged over every shift of the halves, and keeps the power.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import special

_EVEN_ODDS = 2.0  # the log likelihood ratio at which a contrast is as likely real as not
_MANY = 32  # contrasts at one scale. Of more, a smaller share are real,
_GROWTH = 1.0  # so that ratio grows as this times the log of their number
_SOFTNESS = 0.7  # of the step about that
_EXTRA_SAMPLES = 0.5  # since even one point of a fine grid has a whole sample's spread

# A contrast inherits this share of the log likelihood ratio of the one that it lies in,
_INHERITED_SHARE = 0.5
_INHERITED_RANGE = 3.0, 9.0  # as far as that is within this range


def smooth(periodogram: NDArray, samples: NDArray) -> NDArray:
    """For positive periodograms (..., points) round a circle, of this many `samples` (...)."""
    points = periodogram.shape[-1]
    shifts = 2 ** np.arange(int(np.log2(points)))
    means = [periodogram]
    for shift in shifts:
        means.append((means[-1] + np.roll(means[-1], -shift, axis=-1)) / 2)

    smoothed = means[-1]
    inherited = np.zeros_like(smoothed)
    for level in reversed(range(len(shifts))):
        contrast = means[level] / means[level + 1] - 1
        count = samples[..., None] * shifts[level] / points + _EXTRA_SAMPLES
        evidence = -count * np.log((1 - contrast**2).clip(1e-300))
        needed = _EVEN_ODDS + _GROWTH * np.log(max(points / shifts[level] / _MANY, 1))
        contrast *= special.expit((evidence + inherited - needed) / _SOFTNESS)
        evidence = np.maximum(evidence, np.roll(evidence, shifts[level], axis=-1))
        inherited = _INHERITED_SHARE * (evidence.clip(*_INHERITED_RANGE) - _INHERITED_RANGE[0])
        as_first_half = smoothed * (1 + contrast)
        as_second_half = np.roll(smoothed * (1 - contrast), shifts[level], axis=-1)
        smoothed = (as_first_half + as_second_half) / 2
    return smoothed
