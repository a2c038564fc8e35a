"""Simulated I/Q with its true spectra."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from cvxpsd.radar.geometry import (
    Radar,
    beam_share,
    checked_radar,
    core_shape,
    has_both,
    pulses_in_a_turn,
    retimed,
    speed_per_cycle,
    wavelength_of,
)
from cvxpsd.radar.pipeline.dataset import labelled
from cvxpsd.radar.simulation import echoes as simulation
from cvxpsd.radar.simulation.flaws import checked
from cvxpsd.radar.simulation.scenes import SCENES
from cvxpsd.radar.simulation.weather import Drawn, Weather
from cvxpsd.radar.timing import segment_length
from cvxpsd.support import checks

MAX_SAMPLES = 2**28
POLARIMETRIC = "zdr", "phidp", "rhohv"  # the arguments, in the order of `Weather.polarimetric`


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
        scene: a smooth "storm"; "paper", a rough one that is a stand-in for the paper's, fitted
            to its Table 1; "two-winds" or "noise"; rain with a thin "outflow", "jet", "turbulence"
            or "bright-band"; or rain whose spectrum is "weak-peak", "hail" or "flat-top". All are
            synthetic. It is not used if the next three are given.
        power: of each source: a number, (N,), or (peaks, N) for spectra with several peaks.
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
    peaks = (power, velocity, width)
    polarimetric = (zdr, phidp, rhohv)
    simulator = Simulator(
        radar,
        pulses,
        scene,
        noise,
        gates,
        rays,
        seed,
        continuous,
        flaws,
        segments,
        peaks,
        polarimetric,
    )
    _check_size("gates and pulses", simulator.count * simulator.gate_size)
    values = {
        k: v.reshape(simulator.shape + v.shape[1:])
        for k, v in simulator.draw(0, simulator.count).items()
    }
    return Simulation(values.pop("iq"), simulator.truth(values))


class Simulator:
    """`simulate`, a few gates at a time."""

    def __init__(
        self,
        radar: Radar,
        pulses: int,
        scene: str,
        noise: float,
        gates: int | None,
        rays: int | None,
        seed: int,
        continuous: bool,
        flaws: Mapping[str, float] | None,
        segments: int = 1,
        peaks: tuple = (None,) * 3,
        polarimetric: tuple = (None,) * 3,
    ) -> None:
        self.radar = checked_radar(radar)
        self.pulses = checks.count("pulses", pulses)
        wavelength_of(radar, "a simulation")
        self.noise = checks.number("noise", noise, zero=True)
        self.seed = checks.count("seed", seed, 0)
        given = {"ray": rays, "gate": gates}
        self.sizes = {k: checks.count(k + "s", v) for k, v in given.items() if v is not None}
        self.shape = tuple(self.sizes.values())
        self.flawed = bool(flaws)
        self.count = math.prod(self.shape)
        scene = checks.choice("scene", scene, SCENES)
        bins = segment_length(self.pulses, segments)
        _check_size("pulses", self.pulses * max(radar.shape) * (1 + has_both(radar)))
        self.timed, times = retimed(radar, segments, bins)
        if times is None:  # only an even radar's echo runs on from one segment to the next
            times = np.indices((segments, bins) if np.ndim(radar.prt) else (1, self.pulses))[1]
        else:
            bins = int(times.max()) + 1
        self.gate_size = segments * bins * max(radar.shape) * (1 + has_both(radar))
        _check_size("pulses", self.gate_size)
        self.weather = Weather(
            self.timed,
            times,
            bins,
            _humps(self.timed, *peaks) or scene,
            _polarimetric(radar, *polarimetric),
            self.noise,
            continuous,
            checked(flaws or {}, radar.shape[0], self.pulses),
            self.seed,
        )

    def draw(self, first: int, end: int) -> dict[str, NDArray]:
        """The "iq" and the truth of these gates, counted along the rays. Ask for them in order."""
        rays = self.sizes.get("ray")
        gates = self.sizes.get("gate")
        drawn = []
        for ray, gate in (divmod(i, gates or 1) for i in range(first, end)):
            distance = gates and (gate + 0.5) / gates
            drawn.append(self.weather.draw(distance, rays and _azimuth(ray, rays)))
        whole = Drawn(*map(np.array, zip(*drawn, strict=True)))
        iq = whole.iq
        turn = pulses_in_a_turn(self.radar)
        if turn:
            iq = iq.reshape(len(iq), 2, -1, self.pulses)
            iq = np.where(np.arange(self.pulses) // turn % 2, iq[:, 1], iq[:, 0])
        iq = iq.reshape(-1, *core_shape(self.radar, self.pulses))
        return {"iq": iq} | _truth(self.timed, whole, self.noise)

    def truth(self, values: dict[str, NDArray]) -> xr.Dataset:
        """From what `draw` gave for all the gates, in their shape."""
        truth = labelled(
            values,
            self.timed,
            tuple(self.sizes),
            {},
            {"method": "simulated truth", "seed": self.seed},
        )
        rays = self.sizes.get("ray")
        if rays:
            truth.coords["azimuth"] = "ray", _azimuth(np.arange(rays), rays), {"units": "degree"}
        if self.flawed:
            gains = self.weather.flawed.gains
            truth["gain_db"] = "element", 20 * np.log10(abs(gains)), {"units": "dB"}
            truth["gain_phase"] = "element", np.angle(gains, deg=True), {"units": "degree"}
        return truth


def _azimuth(ray: Any, rays: int) -> Any:
    return (ray + 0.5) * 360 / rays


def _check_size(what: str, size: int) -> None:
    if size > MAX_SAMPLES:
        advice = "; the command cvxpsd simulate streams more to a file" if "gates" in what else ""
        raise ValueError(f"{what} must make at most {MAX_SAMPLES:,} samples, got {size:,}{advice}")


def _truth(radar: Radar, drawn: Drawn, noise: float) -> dict[str, NDArray]:
    speed = speed_per_cycle(radar)
    power = drawn.spectrum.mean(axis=-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        in_a_beam = power / beam_share(radar)
        snr = 10 * np.log10(in_a_beam * (abs(radar.steering) ** 2).sum(axis=0) / noise)
    values = {
        "psd": drawn.spectrum * radar.step,
        "power": power,
        "mean_velocity": drawn.moments[..., 0, :] * speed,
        "spectrum_width": drawn.moments[..., 1, :] * abs(speed),
        "noise": np.full(power.shape[:-1], noise),
        "snr": snr,
    }
    if has_both(radar):
        polarimetric = np.where(power > 0, np.moveaxis(drawn.polarimetric, -2, 0), np.nan)
        polarimetric[0] += radar.zdr_offset or 0
        polarimetric[1] = (polarimetric[1] + (radar.phidp_offset or 0) + 180) % 360 - 180
        values |= dict(zip(POLARIMETRIC, polarimetric, strict=True))
    return values


def _polarimetric(radar: Radar, *given: ArrayLike | None) -> NDArray:
    rows = np.full((3, radar.shape[1]), np.nan)
    for row, name, value in zip(rows, POLARIMETRIC, given, strict=True):
        if value is None:
            continue
        if not has_both(radar):
            raise ValueError(f'{name} needs a radar with polarizations="HV", got {radar}')
        value = checks.array(name, value, float)
        if value.shape not in ((), (1,), row.shape):
            raise ValueError(
                f"{name} must be a number or have shape {row.shape}, got {value.shape}"
            )
        row[:] = value
    if ((rows[2] < 0) | (rows[2] > 1)).any():
        raise ValueError(f"rhohv must be from 0 to 1, got {rows[2].min():g} to {rows[2].max():g}")
    return rows


def _humps(radar: Radar, *given: ArrayLike | None) -> simulation.Peaks | None:
    if all(value is None for value in given):
        return None
    names = ("power", "velocity", "width")
    sources = radar.shape[1]
    arrays = [checks.array(name, value, float) for name, value in zip(names, given, strict=True)]
    shapes = [array.shape for array in arrays]
    wanted = f"power, velocity and width must broadcast to (peaks, {sources}), got {shapes}"
    try:
        power, velocity, width, like = np.broadcast_arrays(*arrays, np.empty((1, sources)))
    except ValueError:
        raise ValueError(wanted) from None
    if like.shape[1:] != (sources,):
        raise ValueError(wanted)
    if min(power.min(), width.min()) < 0:
        raise ValueError(f"power and width must be >= 0, got {power.min():g} and {width.min():g}")
    speed = speed_per_cycle(radar)
    return simulation.Peaks(power, velocity / speed, np.minimum(width / abs(speed), 2))
