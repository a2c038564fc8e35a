"""All that is asked of a method's estimate before it is reported."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.method import Estimate
from cvxpsd.radar.parametric.goodness_of_fit import check_fit
from cvxpsd.radar.pipeline.detection import is_empty
from cvxpsd.radar.pipeline.floor import Clutter, clutter_of, dynamic_range, floor_of
from cvxpsd.radar.pipeline.misfit import Misfit
from cvxpsd.radar.pipeline.status import RAISED_FLOOR, Cause
from cvxpsd.radar.preprocessing.gate import Gate


class Assessment(NamedTuple):
    """For G gates with N modelled sources. Levels are variances of one element's sample.

    Attributes:
        spectrum: (G, N, bins), without what lies beneath a raised floor.
        detected: (G, N), whether each source stands out of its floor.
        floors: (G, N), in each beam.
        floor: (G,), in a typical beam.
        dynamic_range: (G,), in dB.
        clutter: what the filter removed.
        misfit: as the fit shows it.
        inflation: (G, N), a factor on the variance of each moment.
        pull: (3, G, N), an error in each moment beyond that.
    """

    spectrum: NDArray
    detected: NDArray
    floors: NDArray
    floor: NDArray
    dynamic_range: NDArray
    clutter: Clutter
    misfit: Misfit
    inflation: NDArray
    pull: NDArray


def assess(
    gates: Gate, estimate: Estimate, known: NDArray, noise: NDArray, removed: NDArray
) -> Assessment:
    """Compare an estimate with its floor, its clutter and its residuals.

    Args:
        gates: G stacked gates, as they were fitted.
        estimate: of them.
        known: (G,), the noise that the method was given.
        noise: (G,), the noise that is reported.
        removed: (G,), the power that the clutter filter took from a sample.
    """
    by_bin = floor_of(gates, estimate, known)
    detected = ~is_empty(gates, estimate.spectrum, by_bin)
    floors = np.broadcast_to(by_bin.mean(axis=2), detected.shape)
    shown = detected | (floors <= RAISED_FLOOR * noise[:, None])
    floor = np.median(floors, axis=1)
    clutter = clutter_of(gates, estimate.spectrum.mean(axis=2) * shown, floor, removed)
    spectrum = estimate.spectrum * (shown * clutter.limit[:, None])[..., None]

    misfit = clutter.misfit
    inflation = np.ones(detected.shape)
    pull = np.zeros((3, *detected.shape))
    if estimate.wrong_power:
        share = np.full(len(noise), estimate.wrong_power)
        misfit = misfit.join(Misfit(share, np.full(len(noise), Cause.PENALTY)))
    if estimate.posterior is not None:
        verdict = check_fit(estimate.posterior, gates, detected)
        misfit = misfit.join(verdict.misfit)
        inflation = verdict.inflation
        pull = np.array(verdict.pull)
        inflation = inflation / (1 - clutter.misfit.share[:, None]).clip(1e-3)
        floor = np.maximum(floor, verdict.copy * known)
    decibels = dynamic_range(gates, spectrum.mean(axis=2), clutter.power, floor)
    return Assessment(spectrum, detected, floors, floor, decibels, clutter, misfit, inflation, pull)
