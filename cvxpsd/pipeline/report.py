"""From a method's spectra to what the user asked for: their own sources, in physical units."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.array.gate import Gate
from cvxpsd.diagnostics.detection import is_empty
from cvxpsd.estimators.method import Estimate
from cvxpsd.model import moments
from cvxpsd.radar.geometry import Radar, speed_per_cycle

MOMENTS = "power", "snr", "mean_velocity", "spectrum_width"
ERRORS = "power_error", "mean_velocity_error", "spectrum_width_error"
POLARIMETRIC = "zdr", "phidp", "rhohv"


def report(radar: Radar, gate: Gate, found: Estimate, noise: NDArray) -> dict[str, Any]:
    """For one gate, or for stacked ones."""
    array, spectrum, speed = gate.array, found.spectrum, speed_per_cycle(radar)
    total, gain, known = spectrum.mean(axis=-1), array.gain, found.moments
    there = total * ~is_empty(gate, spectrum, noise)
    power, added, errors, outside = total, total * found.broadening, found.errors, 0.0
    with np.errstate(divide="ignore", invalid="ignore"):
        if (shares := array.report) is not None:
            power, there, added = (x @ shares.T for x in (total, there, added))
            spectrum, gain = shares @ spectrum, shares @ gain / shares.sum(axis=1)
            outside = np.nan_to_num(1 - power.sum(axis=-1) / total.sum(axis=-1)).clip(0)
            known, errors = (x if x is None else x[..., array.own] for x in (known, errors))
        if known is None:
            mean, width = moments.mean_and_width(spectrum)
            width = np.sqrt((width**2 - added / power).clip(0))
        else:
            mean, width = np.moveaxis(known, -2, 0)
        if gate.folds > 1:  # the samples are the same at several velocities
            mean, width = mean * np.nan, width * (np.nan if known is None else 1)
        mean, width = np.where(there > power / 2, (mean, width), np.nan)
        snr = 10 * np.log10(power * gain / np.asarray(noise)[..., None])
    out = dict(zip(MOMENTS, (power, snr, mean * speed, width * abs(speed)), strict=True))
    if errors is not None:
        units = np.array([[10 / np.log(10)], [abs(speed)], [abs(speed)]])
        errors = np.moveaxis(errors * units, -2, 0) + 0 * np.array([width, mean, width])
        out |= dict(zip(ERRORS, errors, strict=True))
    return out | {"psd": spectrum * radar.step, "outside": outside}


def report_polarimetry(radar: Radar, gates: Gate, found: NDArray, there: NDArray) -> dict[str, Any]:
    """From `polarimetry`, for the user's sources that are `there` (G, N)."""
    zdr, phidp, rhohv = np.where(there, found[..., gates.array.own], np.nan)
    phidp = (phidp + (radar.phidp_offset or 0) + 180) % 360 - 180
    return dict(zip(POLARIMETRIC, (zdr + (radar.zdr_offset or 0), phidp, rhohv), strict=True))
