"""All that is asked of a method's estimate before it is reported."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.method import Estimate, FitCheck
from cvxpsd.radar.pipeline.detection import is_empty
from cvxpsd.radar.pipeline.misfit import Misfit
from cvxpsd.radar.pipeline.status import RAISED_FLOOR, Cause
from cvxpsd.radar.preprocessing.gate import Gate

# Times the power that the clutter filter left. An echo that is restored to more than this lies
# almost wholly in the notch, and is likelier to be the edge of the clutter itself.
_MAX_RESTORED = 10.0
_MAX_OVER_RAW = 2.0  # times the power of the samples, which a fit may exceed by chance
_MIN_WEATHER = 1e-3  # of such an echo; this limits how far its errors grow


class Clutter(NamedTuple):
    """For G gates. Each field is (G,).

    Attributes:
        power: of the clutter in one element's sample.
        ratio: in dB, the samples' power over what is left of it without the clutter.
        residue: the share of the fitted weather that is likelier to be the filter's own residue.
        limit: a factor on the fitted power that keeps it within the samples' own.
    """

    power: NDArray
    ratio: NDArray
    residue: NDArray
    limit: NDArray


class Assessment(NamedTuple):
    """For G gates with N modelled sources.

    Attributes:
        spectrum: (G, N, bins), without what lies beneath a raised floor.
        detected: (G, N), whether each source stands out of its floor.
        floor: (G,), in a typical beam, as the variance of one element's sample.
        dynamic_range: (G,), in dB.
        clutter: what the filter removed.
        misfit: as the fit shows it.
        check: the method's own, with its errors inflated for any residue of clutter.
    """

    spectrum: NDArray
    detected: NDArray
    floor: NDArray
    dynamic_range: NDArray
    clutter: Clutter
    misfit: Misfit
    check: FitCheck


def assess(
    gates: Gate,
    estimate: Estimate,
    known: NDArray,
    noise: NDArray,
    removed: NDArray,
    in_doubt: NDArray,
) -> Assessment:
    """Compare an estimate with its floor, its clutter and its residuals.

    Args:
        gates: G stacked gates, as they were fitted.
        estimate: of them.
        known: (G,), the noise that the method was given.
        noise: (G,), the noise that is reported.
        removed: (G,), the power that the clutter filter took from a sample.
        in_doubt: (G,), whether the method has fitted that noise.
    """
    by_bin = _floor(gates, estimate, known)
    detected = ~is_empty(gates, estimate.spectrum, by_bin, in_doubt)
    by_beam = np.broadcast_to(by_bin.mean(axis=2), detected.shape)
    shown = detected | (by_beam <= RAISED_FLOOR * noise[:, None])
    floor = np.median(by_beam, axis=1)
    clutter = _clutter(gates, estimate.spectrum.mean(axis=2) * shown, floor, removed)
    spectrum = estimate.spectrum * (shown * clutter.limit[:, None])[..., None]

    check = estimate.check(gates, detected)
    weather_share = (1 - clutter.residue[:, None]).clip(_MIN_WEATHER)
    check = check._replace(inflation=check.inflation / weather_share)
    misfit = Misfit.first_of(
        [
            (clutter.residue, Cause.CLUTTER),
            (estimate.power_mismatch, Cause.PENALTY),
            (check.copied, Cause.COPY),
            (check.unsteady, Cause.UNSTEADY),
            (check.line, Cause.TARGET),
        ]
    )
    floor = np.maximum(floor, check.copy_power * known)
    decibels = _dynamic_range(gates, spectrum.mean(axis=2), clutter.power, floor)
    return Assessment(spectrum, detected, floor, decibels, clutter, misfit, check)


def _floor(gates: Gate, estimate: Estimate, noise: NDArray) -> NDArray:
    """What hides a weak echo in each beam and bin, as the variance of one element's sample.

    It is the noise (G,); the leakage that the array's flaws spread over all directions; and any
    white power that was fitted in each beam. The result broadcasts to (G, N, bins).
    """
    floor = (noise[:, None] + gates.leakage)[:, None, :]
    fitted = estimate.floor_over_noise() - 1
    return floor + floor.mean(axis=2, keepdims=True) * fitted[..., None]


def _clutter(gates: Gate, power: NDArray, noise: NDArray, removed: NDArray) -> Clutter:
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
    is_residue = filtered & (weather > _MAX_RESTORED * left)
    clutter = np.where(is_residue, removed, (raw - weather - noise).clip(0, removed))
    return Clutter(
        power=clutter,
        ratio=10 * np.log10(raw / np.maximum(raw - clutter, left + 1e-300)),
        residue=np.where(is_residue, 1 - left / weather, 0),
        limit=np.where(filtered, (_MAX_OVER_RAW * raw / weather).clip(max=1), 1),
    )


def _dynamic_range(gates: Gate, power: NDArray, clutter: NDArray, floor: NDArray) -> NDArray:
    """In dB (G,), of the strongest beam over the floor (G,); NaN where there is no echo.

    Args:
        power: (G, N), of each source.
        clutter: (G,), its power in one element's sample.
    """
    of_weather = (gates.array.overlap @ power[..., None]).max(axis=(1, 2))
    strongest = np.maximum(of_weather, clutter * gates.y.shape[-2])
    return 10 * np.log10(np.where(strongest > floor, strongest, np.nan) / floor)
