"""From a method's estimate to what the user asked for: their own sources, in physical units."""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.geometry import Radar, beam_share, speed_per_cycle
from cvxpsd.radar.method import Estimate
from cvxpsd.radar.pipeline.assessment import Assessment
from cvxpsd.radar.pipeline.fields import FIELDS, VELOCITY
from cvxpsd.radar.polarimetry import Polarimetry
from cvxpsd.radar.preprocessing.gate import Gate
from cvxpsd.radar.preprocessing.noise_floor import MIN_FLOOR_SAMPLES
from cvxpsd.radar.support.energy import row_energy

_FLAT_WIDTH = 0.23  # cycles for the shortest interval. White noise has 0.29
_VELOCITY_BY_CHANCE = 0.03  # that a white echo is given one


def report(
    radar: Radar, gates: Gate, assessment: Assessment, estimate: Estimate, noise: NDArray
) -> dict[str, NDArray]:
    """The fields of each source of G stacked gates, whose elements have this noise (G,)."""
    array = gates.array
    spectra = assessment.spectrum
    power = spectra.mean(axis=-1)
    detected_power = power * assessment.detected
    gain = array.gain
    outside = np.zeros(len(noise))
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = array.shares
        if shares is not None:
            modelled_power = power.sum(axis=-1)
            spectra = shares @ spectra
            power = power @ shares.T
            detected_power = detected_power @ shares.T
            gain = shares @ gain / shares.sum(axis=1)
            outside = np.nan_to_num(1 - power.sum(axis=-1) / modelled_power).clip(0)
        in_a_beam = power / beam_share(radar)
        snr = 10 * np.log10(in_a_beam * gain / noise[:, None])

    sqi = _signal_quality(gates, estimate.beams(gates))[:, array.listed]
    values = {
        "psd": spectra * radar.step,
        "power": power,
        "snr": snr,
        "sqi": sqi,
        "outside": outside,
    }
    has_echo = detected_power > power / 2
    moments = estimate.moments(gates, spectra) | estimate.errors(gates, assessment.check)
    is_flat = _is_flat(gates, moments["spectrum_width"], sqi) & estimate.may_be_flat(gates)
    for name, moment in moments.items():
        is_known = has_echo & ~is_flat if name.startswith("mean_velocity") else has_echo
        values[name] = np.where(is_known, moment * _unit_of(name, radar), np.nan)
    return values


def _is_flat(gates: Gate, width: NDArray, sqi: NDArray) -> NDArray:
    """Whether each echo (G, N) fills the band so evenly that the samples tell no velocity."""
    shortest = gates.folds if gates.times is None else np.diff(gates.times).min()
    pairs = gates.samples * (
        1 if gates.times is None else np.mean(np.diff(gates.times) == shortest)
    )
    could_be_chance = pairs[:, None] * sqi**2 < -np.log(_VELOCITY_BY_CHANCE)
    has_enough_samples = gates.samples[:, None] >= MIN_FLOOR_SAMPLES
    return has_enough_samples & could_be_chance & (width * shortest > _FLAT_WIDTH)


def _unit_of(name: str, radar: Radar) -> float:
    """The factor that takes a field from cycles per step to m/s, if it is a velocity."""
    field = FIELDS[name]
    if field.units != VELOCITY:
        return 1.0
    return speed_per_cycle(radar) if field.signed else abs(speed_per_cycle(radar))


def _signal_quality(gates: Gate, x: NDArray) -> NDArray:
    """SQI (G, N), which is |R(1)| / R(0) of beams x (G, J, N, L) at the shortest interval."""
    lag = gates.folds if gates.times is None else 1
    paired = gates.valid[..., lag:] & gates.valid[..., :-lag]
    if gates.times is not None:
        paired &= np.diff(gates.times) == np.diff(gates.times).min()
    products = np.vecdot(x[..., :-lag], x[..., lag:] * paired[:, :, None]).sum(axis=1)
    first_lag = abs(products) / np.count_nonzero(paired, axis=(1, 2)).clip(1)[:, None]
    power = row_energy(x) / gates.pulses[:, None]
    return (first_lag / (power + 1e-300)).clip(max=1)


def report_polarimetry(
    radar: Radar, gates: Gate, measured: Polarimetry, detected: NDArray
) -> dict[str, NDArray]:
    """Apply the radar's offsets, for those of the user's sources that were `detected` (G, N)."""
    listed = np.array(measured)[..., gates.array.listed]
    measured = Polarimetry(*np.where(detected, listed, np.nan))
    zdr = measured.zdr + (radar.zdr_offset or 0)
    phidp = (measured.phidp + (radar.phidp_offset or 0) + 180) % 360 - 180
    return measured._replace(zdr=zdr, phidp=phidp)._asdict()
