"""From a method's spectra to what the user asked for: their own sources, in physical units."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.model.moments import mean_and_width
from cvxpsd.radar.geometry import Radar, speed_per_cycle
from cvxpsd.radar.method import Estimate
from cvxpsd.radar.parametric import gaussian
from cvxpsd.radar.parametric.posterior import standard_errors
from cvxpsd.radar.pipeline.assessment import Assessment
from cvxpsd.radar.polarimetry import Polarimetry
from cvxpsd.radar.preprocessing.gate import Gate
from cvxpsd.radar.spectra import DECIBELS
from cvxpsd.radar.support.energy import row_energy


def report(
    radar: Radar, gates: Gate, judged: Assessment, estimate: Estimate, noise: NDArray
) -> dict[str, Any]:
    """The outputs of G stacked gates, whose elements have this noise variance (G,)."""
    array = gates.array
    spectra = judged.spectrum
    speed = speed_per_cycle(radar)
    posterior = estimate.posterior
    power = modelled_power = spectra.mean(axis=-1)
    detected_power = power * judged.detected
    gain = array.gain
    outside = np.zeros(len(noise))
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = array.shares
        if shares is not None:
            spectra = shares @ spectra
            power = power @ shares.T
            detected_power = detected_power @ shares.T
            gain = shares @ gain / shares.sum(axis=1)
            outside = np.nan_to_num(1 - power.sum(axis=-1) / modelled_power.sum(axis=-1)).clip(0)
        snr = 10 * np.log10(power * gain / noise[:, None])

    has_width = detected_power > power / 2
    has_mean = has_width & (gates.folds == 1)  # otherwise several velocities give the same samples
    if posterior is not None:
        _, mean, width = gaussian.moments(_users_peaks(posterior.peaks, shares))
    elif estimate.mean_and_width is not None:
        mean, width = (each[:, array.listed] for each in estimate.mean_and_width)
        has_width = has_mean
    else:
        mean, width = mean_and_width(spectra)
        has_width = has_mean
    outputs = {
        "psd": spectra * radar.step,
        "power": power,
        "snr": snr,
        "sqi": _signal_quality(gates, estimate)[:, array.listed],
        "mean_velocity": np.where(has_mean, mean * speed, np.nan),
        "spectrum_width": np.where(has_width, width * abs(speed) / gates.folds, np.nan),
        "outside": outside,
    }
    if posterior is None:
        return outputs

    variances = np.square(standard_errors(posterior)) * judged.inflation + np.square(judged.pull)
    errors = gaussian.PeakMoments(*np.sqrt(variances[..., array.listed]))
    return outputs | {
        "power_error": np.where(has_width, errors.log_power * DECIBELS, np.nan),
        "mean_velocity_error": np.where(has_mean, errors.mean * abs(speed), np.nan),
        "spectrum_width_error": np.where(
            has_width, errors.width * abs(speed) / gates.folds, np.nan
        ),
    }


def _signal_quality(gates: Gate, estimate: Estimate) -> NDArray:
    """|R(1)| / R(0) of the samples in each source's beam (G, N), at the shortest interval."""
    x = gates.beams
    lag = gates.folds
    if estimate.posterior is not None:  # its beams keep strong echoes out of weak ones
        x = estimate.posterior.beams.samples.reshape(x.swapaxes(1, 2).shape).swapaxes(1, 2)
    paired = gates.valid[..., lag:] & gates.valid[..., :-lag]
    if gates.times is not None:
        lag = 1
        paired = gates.valid[..., 1:] & gates.valid[..., :-1]
        paired &= np.diff(gates.times) == np.diff(gates.times).min()
    products = np.vecdot(x[..., :-lag], x[..., lag:] * paired[:, :, None]).sum(axis=1)
    first_lag = abs(products) / np.count_nonzero(paired, axis=(1, 2)).clip(1)[:, None]
    return (first_lag / (row_energy(x) / gates.pulses[:, None] + 1e-300)).clip(max=1)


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
    gathered[..., gaussian.LOG_POWER] += log_shares[..., None]
    return gathered.reshape(len(modelled), len(shares), -1, 3)


def report_polarimetry(
    radar: Radar, gates: Gate, measured: Polarimetry, detected: NDArray, inflation: NDArray | float
) -> dict[str, Any]:
    """Apply the radar's offsets, for those of the user's sources that were `detected` (G, N).

    `inflation` multiplies the variances of the model's sources.
    """
    values = np.array(measured)
    values[3:] *= np.sqrt(inflation)
    own = Polarimetry(*np.where(detected, values[..., gates.array.listed], np.nan))
    phidp = (own.phidp + (radar.phidp_offset or 0) + 180) % 360 - 180
    return own._replace(zdr=own.zdr + (radar.zdr_offset or 0), phidp=phidp)._asdict()
