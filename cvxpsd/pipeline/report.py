"""From a method's spectra to what the user asked for: their own sources, in physical units."""

from typing import Any

import numpy as np

from cvxpsd.estimators.method import Estimate
from cvxpsd.gate.detection import is_empty
from cvxpsd.gate.gate import Gate
from cvxpsd.model import moments
from cvxpsd.radar.geometry import Radar, speed_per_cycle


def report(radar: Radar, gate: Gate, found: Estimate, noise: float) -> dict[str, Any]:
    array, spectrum, speed = gate.array, found.spectrum, speed_per_cycle(radar)
    total, gain = spectrum.mean(axis=1), array.gain
    there = total * ~is_empty(gate, spectrum, noise)
    power, added, outside = total, total * found.broadening, 0.0
    if (shares := array.report) is not None:
        spectrum, power, there, added = (shares @ x for x in (spectrum, total, there, added))
        gain = shares @ gain / shares.sum(axis=1)
        outside = max(1 - power.sum() / total.sum(), 0) if total.any() else 0.0
    mean, width = moments.mean_and_width(spectrum)
    mean = mean if found.mean is None else found.mean
    with np.errstate(divide="ignore", invalid="ignore"):
        width = np.sqrt((width**2 - added / power).clip(0))
        mean, width = np.where(there > power / 2, (mean, width), np.nan)
        snr = 10 * np.log10(power * gain / noise)
    return {
        "psd": spectrum * radar.prt,
        "power": power,
        "snr": snr,
        "mean_velocity": mean * speed,
        "spectrum_width": width * abs(speed),
        "outside": outside,
    }
