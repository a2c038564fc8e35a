"""Simulated I/Q with its true spectra."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from cvxpsd.pipeline.dataset import labelled
from cvxpsd.pipeline.report import POLARIMETRIC
from cvxpsd.pipeline.settings import checked_radar, segment_length
from cvxpsd.radar.geometry import Radar, channels, core_shape, retimed, speed_per_cycle
from cvxpsd.radar.simulation import echoes as simulation
from cvxpsd.radar.simulation.flaws import checked
from cvxpsd.radar.simulation.weather import Drawn, Weather
from cvxpsd.support import checks

MAX_SAMPLES = 2**28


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
    rays: int | None = None,
    zdr: ArrayLike | None = None,
    phidp: ArrayLike | None = None,
    rhohv: ArrayLike | None = None,
) -> Simulation:
    """(iq, truth): Gaussian echoes in white noise, and a Dataset laid out like `estimate`'s.

    Args:
        radar: any radar, with even or uneven pulses and one polarisation or two.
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
        rays: adds an axis before the gates, around the compass. The truth has their `azimuth`.
        zdr: in dB, for two polarisations: a number or (N,). By default, that of rain.
        phidp: in degrees, likewise.
        rhohv: from 0 to 1, likewise.
    """
    radar = checked_radar(radar)
    pulses, noise = checks.count("pulses", pulses), checks.number("noise", noise, zero=True)
    sizes = {
        k: checks.count(k + "s", v)
        for k, v in {"ray": rays, "gate": gates}.items()
        if v is not None
    }
    checks.choice("scene", scene, simulation.SCENES)
    bins, count = segment_length(pulses, segments), int(np.prod(list(sizes.values())))
    timed, times = retimed(radar, segments, bins)
    if times is None:  # only an even radar's echo runs on from one segment to the next
        times = np.indices((segments, bins) if np.ndim(radar.prt) else (1, pulses))[1]
    else:
        bins = int(times.max()) + 1
    if (size := count * segments * bins * max(radar.shape) * channels(radar)) > MAX_SAMPLES:
        raise ValueError(
            f"gates and pulses must make at most {MAX_SAMPLES:,} samples, got {size:,}"
        )
    weather = Weather(
        timed,
        times,
        bins,
        _humps(timed, power, velocity, width) or scene,
        _polarimetric(radar, zdr, phidp, rhohv),
        noise,
        continuous,
        checked(flaws or {}, radar.shape[0], pulses),
        checks.count("seed", seed, 0),
    )
    azimuths = [None] if rays is None else list((np.arange(rays) + 0.5) * 360 / rays)
    places = [None] if gates is None else list((np.arange(gates) + 0.5) / gates)
    drawn = [weather.draw(place, azimuth) for azimuth in azimuths for place in places]
    whole = Drawn(
        *(np.reshape(x, (*sizes.values(), *x[0].shape)) for x in zip(*drawn, strict=True))
    )
    coords = {} if rays is None else {"azimuth": ("ray", azimuths, {"units": "degree"})}
    attrs = {"method": "simulated truth", "seed": seed}
    truth = labelled(_truth(timed, whole, noise), timed, tuple(sizes), coords, attrs)
    if flaws:
        gains = weather.flawed.gains
        truth["gain_db"] = "element", 20 * np.log10(abs(gains)), {"units": "dB"}
        truth["gain_phase"] = "element", np.angle(gains, deg=True), {"units": "degree"}
    return Simulation(whole.iq.reshape(*sizes.values(), *core_shape(radar, pulses)), truth)


def _truth(radar: Radar, drawn: Drawn, noise: float) -> dict[str, NDArray]:
    speed, power = speed_per_cycle(radar), drawn.spectrum.mean(axis=-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        snr = 10 * np.log10(power * (abs(radar.steering) ** 2).sum(axis=0) / noise)
    values = {
        "psd": drawn.spectrum * radar.step,
        "power": power,
        "mean_velocity": drawn.moments[..., 0, :] * speed,
        "spectrum_width": drawn.moments[..., 1, :] * abs(speed),
        "noise": np.full(power.shape[:-1], noise),
        "snr": snr,
    }
    if channels(radar) > 1:
        found = np.where(power > 0, np.moveaxis(drawn.polarimetric, -2, 0), np.nan)
        found[0] += radar.zdr_offset or 0
        found[1] = (found[1] + (radar.phidp_offset or 0) + 180) % 360 - 180
        values |= dict(zip(POLARIMETRIC, found, strict=True))
    return values


def _polarimetric(radar: Radar, *given: ArrayLike | None) -> NDArray:
    found = np.full((3, radar.shape[1]), np.nan)
    for row, name, value in zip(found, POLARIMETRIC, given, strict=True):
        if value is None:
            continue
        if channels(radar) == 1:
            raise ValueError(f'{name} needs a radar with polarizations="HV", got {radar}')
        if (value := checks.array(name, value, float)).shape not in ((), (1,), row.shape):
            raise ValueError(
                f"{name} must be a number or have shape {row.shape}, got {value.shape}"
            )
        row[:] = value
    if ((found[2] < 0) | (found[2] > 1)).any():
        raise ValueError(f"rhohv must be from 0 to 1, got {found[2].min():g} to {found[2].max():g}")
    return found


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
