"""From a method's spectra to what the user asked for: their own sources, in physical units."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.array.gate import Gate
from cvxpsd.diagnostics.detection import is_empty
from cvxpsd.diagnostics.errors import standard_errors
from cvxpsd.estimators.method import Estimate
from cvxpsd.estimators.polarimetry import Polarimetry
from cvxpsd.likelihood import peaks
from cvxpsd.model.moments import mean_and_width
from cvxpsd.radar.geometry import Radar, speed_per_cycle

MOMENTS = "power", "snr", "mean_velocity", "spectrum_width"
ERRORS = "power_error", "mean_velocity_error", "spectrum_width_error"
POLARIMETRIC = Polarimetry._fields
_DECIBELS = 10 / np.log(10)  # in one unit of log power


def report(radar: Radar, gates: Gate, estimate: Estimate, noise: NDArray) -> dict[str, Any]:
    """The outputs of G stacked gates, whose elements have this noise variance (G,)."""
    array, spectra, speed = gates.array, estimate.spectrum, speed_per_cycle(radar)
    power = modelled_power = spectra.mean(axis=-1)
    detected_power = np.where(is_empty(gates, spectra, noise), 0, power)
    gain, outside = array.gain, np.zeros(len(noise))
    with np.errstate(divide="ignore", invalid="ignore"):
        if (shares := array.report) is not None:
            spectra = shares @ spectra
            power, detected_power = power @ shares.T, detected_power @ shares.T
            gain = shares @ gain / shares.sum(axis=1)
            outside = np.nan_to_num(1 - power.sum(axis=-1) / modelled_power.sum(axis=-1)).clip(0)
        snr = 10 * np.log10(power * gain / noise[:, None])

    has_width = detected_power > power / 2
    has_mean = has_width & (gates.folds == 1)  # otherwise several velocities give the same samples
    if estimate.posterior is None:
        mean, width = mean_and_width(spectra)
        has_width = has_mean
    else:
        _, mean, width = peaks.moments(_users_peaks(estimate.posterior.peaks(), shares))
    outputs = {
        "psd": spectra * radar.step,
        "power": power,
        "snr": snr,
        "mean_velocity": np.where(has_mean, mean * speed, np.nan),
        "spectrum_width": np.where(has_width, width * abs(speed) / gates.folds, np.nan),
        "outside": outside,
    }
    if estimate.posterior is None:
        return outputs

    errors = peaks.Moments(*(each[:, array.own] for each in standard_errors(estimate.posterior)))
    return outputs | {
        "power_error": np.where(has_width, errors.log_power * _DECIBELS, np.nan),
        "mean_velocity_error": np.where(has_mean, errors.mean * abs(speed), np.nan),
        "spectrum_width_error": np.where(
            has_width, errors.width * abs(speed) / gates.folds, np.nan
        ),
    }


def _users_peaks(modelled: NDArray, shares: NDArray | None) -> NDArray:
    """Gather the peaks (G, sources, K, 3) that lie in each of the user's cells.

    Args:
        modelled: the peaks of the model's sources.
        shares: (N, sources), how much of each counts as each of the user's. None if they are those.
    """
    if shares is None:
        return modelled
    most = (shares > 0).sum(axis=1).max()
    sources = np.argsort(-shares, axis=1)[:, :most]
    gathered = modelled[:, sources]
    with np.errstate(divide="ignore"):
        log_shares = np.log(np.take_along_axis(shares, sources, axis=1))
    gathered[..., peaks.LOG_POWER] += log_shares[..., None]
    return gathered.reshape(len(modelled), len(shares), -1, 3)


def report_polarimetry(
    radar: Radar, gates: Gate, measured: Polarimetry, detected: NDArray
) -> dict[str, Any]:
    """Apply the radar's offsets, for those of the user's sources that were `detected` (G, N)."""
    zdr, phidp, rhohv = (np.where(detected, each[:, gates.array.own], np.nan) for each in measured)
    phidp = (phidp + (radar.phidp_offset or 0) + 180) % 360 - 180
    return Polarimetry(zdr + (radar.zdr_offset or 0), phidp, rhohv)._asdict()
