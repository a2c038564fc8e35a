"""Simulated I/Q with its true spectra."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from cvxpsd.model import moments
from cvxpsd.pipeline.dataset import labelled
from cvxpsd.pipeline.settings import checked_radar, segment_length
from cvxpsd.radar.geometry import Radar, has_array, speed_per_cycle
from cvxpsd.radar.simulation import echoes as simulation
from cvxpsd.radar.simulation.continuum import Continuum
from cvxpsd.radar.simulation.flaws import FlawedRadar, checked
from cvxpsd.support import checks

MAX_SAMPLES = 2**28
_FINE = 128  # bins for the true moments, at least, since a coarse grid widens a narrow echo


class Simulation(NamedTuple):
    iq: NDArray
    truth: xr.Dataset


def simulate(
    radar: Radar,
    pulses: int = 32,
    *,
    scene: str = "storm",
    power: ArrayLike | None = None,
    velocity: ArrayLike | None = None,
    width: ArrayLike | None = None,
    noise: float = 2.5,
    gates: int | None = None,
    segments: int = 1,
    seed: int = 0,
    continuous: bool = False,
    flaws: Mapping[str, float] | None = None,
) -> Simulation:
    """(iq, truth): Gaussian echoes in white noise, and a Dataset laid out like `estimate`'s.

    Args:
        radar: any radar.
        pulses: in all.
        scene: "storm", "two-winds" or "noise"; synthetic, and used unless the next three are given.
        power: of each source: a number, (N,), or (humps, N) for spectra with several humps.
        velocity: the mean, likewise, in m/s. Beyond the Nyquist velocity it aliases.
        width: the standard deviation, likewise, in m/s.
        noise: the variance of one element's sample.
        gates: adds a leading axis. A scene then varies along it, with clear air at both ends.
        segments: the truth has `pulses / segments` bins, to match `estimate`.
        seed: the same seed gives the same result, and the same weather whatever the flaws.
        continuous: fill the sky between the angles, in place of a point at each.
        flaws: any of "gains" (rms degrees); "inverted", "weak" and "noisy" (elements); "spikes"
            and "zeros" (pulses); "clutter", "offsets" and "outside" (dB above the noise). The
            truth then holds each element's `gain_db` and `gain_phase`.
    """
    radar = checked_radar(radar)
    pulses, noise = checks.count("pulses", pulses), checks.number("noise", noise, zero=True)
    count = 1 if gates is None else checks.count("gates", gates)
    checks.choice("scene", scene, simulation.SCENES)
    bins = segment_length(pulses, segments)
    if (size := count * pulses * max(radar.shape)) > MAX_SAMPLES:
        raise ValueError(
            f"gates and pulses must make at most {MAX_SAMPLES:,} samples, got {size:,}"
        )
    given = _humps(radar, power, velocity, width)
    rng, steering = np.random.default_rng(checks.count("seed", seed, 0)), radar.steering
    sky = Continuum(radar) if continuous else None
    flawed = FlawedRadar(
        radar, checked(flaws or {}, len(steering), pulses), noise, np.random.default_rng([seed, 1])
    )
    iq = np.empty((count, len(steering), pulses), complex)
    spectra = np.empty((count, radar.shape[1], bins))
    mean, spread = np.empty((2, *spectra.shape[:2]))
    for i in range(count):
        place = None if gates is None else (i + 0.5) / count
        humps = given or simulation.scene(scene, radar.shape[1], rng, place)
        humps = sky.spread(humps) if sky else humps
        weather = (sky.steering if sky else steering) @ simulation.echoes(humps, pulses, rng)
        iq[i] = flawed.record(weather, np.sqrt(noise) * simulation.white(rng, *iq.shape[1:]))
        true = {size: humps.spectrum(size) for size in {bins, max(bins, _FINE)}}
        true = {size: sky.share @ each for size, each in true.items()} if sky else true
        spectra[i], (mean[i], spread[i]) = true[bins], moments.mean_and_width(true[max(true)])
    speed = speed_per_cycle(radar)
    values = {
        "psd": spectra * radar.prt,
        "power": spectra.mean(axis=-1),
        "mean_velocity": mean * speed,
        "spectrum_width": spread * abs(speed),
        "noise": np.full(count, noise),
    }
    with np.errstate(divide="ignore", invalid="ignore"):
        values["snr"] = 10 * np.log10(values["power"] * (abs(steering) ** 2).sum(axis=0) / noise)
    truth = labelled(values, radar, ("gate",), {}, {"method": "simulated truth", "seed": seed})
    if flaws:
        truth["gain_db"] = "element", 20 * np.log10(abs(flawed.gains)), {"units": "dB"}
        truth["gain_phase"] = "element", np.angle(flawed.gains, deg=True), {"units": "degree"}
    iq = iq if has_array(radar) else iq[:, 0]
    return Simulation(iq[0], truth.isel(gate=0)) if gates is None else Simulation(iq, truth)


def _humps(radar: Radar, *given: ArrayLike | None) -> simulation.Humps | None:
    if all(value is None for value in given):
        return None
    names, sources = ("power", "velocity", "width"), radar.shape[1]
    arrays = [checks.array(name, value, float) for name, value in zip(names, given, strict=True)]
    shapes = [array.shape for array in arrays]
    wanted = f"power, velocity and width must broadcast to (humps, {sources}), got {shapes}"
    try:
        power, velocity, width, like = np.broadcast_arrays(*arrays, np.empty((1, sources)))
    except ValueError:
        raise ValueError(wanted) from None
    if like.shape[1:] != (sources,):
        raise ValueError(wanted)
    if min(power.min(), width.min()) < 0:
        raise ValueError(f"power and width must be >= 0, got {power.min():g} and {width.min():g}")
    speed = speed_per_cycle(radar)
    return simulation.Humps(power, velocity / speed, np.minimum(width / abs(speed), 2))
