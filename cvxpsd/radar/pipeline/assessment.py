"""All that is asked of a method's estimate before it is reported."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.method import Estimate
from cvxpsd.radar.parametric.goodness_of_fit import check_fit
from cvxpsd.radar.pipeline.detection import is_empty
from cvxpsd.radar.pipeline.misfit import Misfit
from cvxpsd.radar.pipeline.status import RAISED_FLOOR, Cause
from cvxpsd.radar.preprocessing.gate import Gate

# Times the power that the clutter filter left. An echo that is restored to more than this lies
# almost wholly in the notch, and is likelier to be the edge of the clutter itself.
_MAX_RESTORED = 10.0
_MAX_OVER_RAW = 2.0  # times the power of the samples, which a fit may exceed by chance


class Clutter(NamedTuple):
    """For G gates.

    Attributes:
        power: (G,), of the clutter in one element's sample.
        ratio: (G,), in dB: the samples' power, over what is left of it without the clutter.
        misfit: where the filter's own residue has been fitted as weather.
        limit: (G,), a factor on the fitted power that keeps it within the samples' own.
    """

    power: NDArray
    ratio: NDArray
    misfit: Misfit
    limit: NDArray


def floor_of(gates: Gate, estimate: Estimate, noise: NDArray) -> NDArray:
    """What hides a weak echo in each beam and bin, as the variance of one element's sample.

    It is the noise (G,); what the array's flaws spread over all directions; and the white power
    that was fitted in each beam.

    Returns:
        What broadcasts to (G, N, bins).
    """
    floor = (noise[:, None] + gates.leakage)[:, None, :]
    if estimate.posterior is None:
        return floor
    fitted = estimate.posterior.floor_over_noise - 1
    return floor + floor.mean(axis=2, keepdims=True) * fitted[..., None]


def clutter_of(gates: Gate, power: NDArray, noise: NDArray, removed: NDArray) -> Clutter:
    """Share out what the clutter filter removed, between clutter and weather.

    Args:
        gates: G stacked gates, as the filter left them.
        power: (G, N), fitted to each source.
        noise: (G,), the white power of one element's sample.
        removed: (G,), the power that the filter took from one.
    """
    left = gates.power * gates.samples / gates.pulses
    raw = left + removed + 1e-300
    weather = np.vecdot(power, gates.array.gain) / gates.y.shape[-2] + 1e-300
    filtered = gates.clutter_order > 0
    residue = filtered & (weather > _MAX_RESTORED * left)
    clutter = np.where(residue, removed, (raw - weather - noise).clip(0, removed))
    return Clutter(
        clutter,
        10 * np.log10(raw / np.maximum(raw - clutter, left + 1e-300)),
        Misfit(residue * (1 - left / weather), residue * Cause.CLUTTER),
        np.where(filtered, (_MAX_OVER_RAW * raw / weather).clip(max=1), 1),
    )


def dynamic_range(gates: Gate, power: NDArray, clutter: NDArray, floor: NDArray) -> NDArray:
    """In dB (G,), of the strongest beam over the floor (G,); NaN where there is no echo.

    Args:
        power: (G, N), of each source.
        clutter: (G,), its power in one element's sample.
    """
    array = gates.array
    strongest = np.maximum(
        (array.overlap @ power[..., None]).max(axis=(1, 2)), clutter * gates.y.shape[-2]
    )
    return 10 * np.log10(np.where(strongest > floor, strongest, np.nan) / floor)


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
