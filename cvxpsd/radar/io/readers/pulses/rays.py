"""Some of a stream's rays, as an array (ray, gate, polarization, pulse) that is read as needed."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from cvxpsd.radar import instrument, toml
from cvxpsd.radar.io.readers.metadata import range_coordinate
from cvxpsd.radar.io.readers.pulses import receivers
from cvxpsd.radar.io.readers.pulses.stream import Fix, Pulse, Setup, Stream
from cvxpsd.radar.io.readers.stored import Contents, Index, Variable
from cvxpsd.radar.pipeline import sweeps
from cvxpsd.radar.pipeline.pulse_times import PulseTimes
from cvxpsd.radar.pipeline.ray_timing import RAY_PRT

_NEW_ANGLE = 0.05  # degrees by which the angle that the antenna is told to hold must change
# What the navigation of a parked platform may wander by: about 10 m in its position, and in degrees
# its heading, roll and pitch.
_PARKED = 1e-4, 1e-4, 10.0, 0.5, 0.5, 0.5
_PARKED_SPEED = 0.3  # m/s


class Rays(NamedTuple):
    """R rays that one Radar describes.

    Attributes:
        firsts: (R,), the number of each one's first pulse.
        pulses: in each.
        prt: from each pulse of a ray to the next; it repeats.
        own_prt: (R,), if their pulses are even, but not at one rate.
    """

    setup: Setup
    firsts: NDArray
    pulses: int
    prt: list[float]
    own_prt: NDArray | None = None

    def column(self, stream: Stream, name: str) -> NDArray:
        """One field (R, pulses) of the index."""
        return sliding_window_view(stream.pulses[name], self.pulses)[self.firsts]


def as_contents(stream: Stream, rays: Rays, notes: list[str]) -> Contents:
    gates = int(rays.column(stream, "gates").max())
    sizes = {"ray": len(rays.firsts), "gate": gates, "polarization": 2, "pulse": rays.pulses}
    if rays.setup.receivers.polarizations != "HV":
        del sizes["polarization"]
    fixes = stream.fixes[stream.pulses["fix"][rays.firsts + rays.pulses // 2]]
    prt = rays.prt if len(rays.prt) > 1 else rays.prt[0]
    times = PulseTimes("the file", np.cumsum([0, *np.resize(prt, rays.pulses - 1)]), True)
    load = partial(_load, stream, rays)
    radar = toml.write({"prt": prt} | rays.setup.radar_keys(Fix(*fixes[0].tolist())))
    return Contents(
        stream.format,
        [Variable("iq", tuple(sizes.values()), np.dtype("c8"), load, tuple(sizes))],
        {"radar": radar} | instrument.as_attributes(rays.setup.instrument),
        skipped=[*receivers.left_out(rays.setup), *stream.skipped],
        coords=_coordinates(stream, rays, gates) | _platform(fixes),
        pulse_times=times if rays.own_prt is None else None,
        notes=notes,
    )


def sweep_numbers(stream: Stream, firsts: NDArray, pulses: int) -> NDArray:
    """Counted from 0, for rays in the order of their `firsts`.

    A file may number no sweeps, but still show them by the angle that its antenna is told to hold.
    """
    first = stream.pulses[firsts]
    last = stream.pulses[firsts + pulses - 1]
    is_held = first["fixed_angle"] == last["fixed_angle"]
    held = np.flatnonzero(is_held)
    begins = np.diff(first["sweep"], prepend=first["sweep"][0]) != 0
    numbers = np.cumsum(begins)
    moved = abs(np.diff(first["fixed_angle"][held])) > _NEW_ANGLE
    begins[held[1:][moved & (np.diff(numbers[held]) == 0)]] = True
    return np.cumsum(begins)


def _coordinates(stream: Stream, rays: Rays, gates: int) -> dict[str, Any]:
    def direction(name: str) -> NDArray:
        """The mean over the pulses that know it."""
        degrees = rays.column(stream, name)
        is_known = abs(degrees) <= 720
        turns = np.exp(1j * np.deg2rad(np.where(is_known, degrees, 0), dtype=float)) * is_known
        mean = np.angle(turns.sum(axis=1), deg=True)
        return np.where(is_known.any(axis=1), mean, np.nan).round(6)

    first = stream.pulses[rays.firsts]
    last = stream.pulses[rays.firsts + rays.pulses - 1]
    middle = first["time"] + (last["time"] - first["time"]) // 2
    coords: dict[str, Any] = {
        "azimuth": ("ray", direction("azimuth") % 360, {"units": "degree"}),
        "elevation": ("ray", direction("elevation"), {"units": "degree"}),
        "time": ("ray", middle.astype("M8[ns]")),
        "sweep": ("ray", sweep_numbers(stream, rays.firsts, rays.pulses)),
    }
    metres = rays.setup.metres(gates)
    if np.isfinite(metres).all():
        coords["range"] = range_coordinate("gate", metres)
    if first["transition"].any():
        coords["antenna_transition"] = "ray", first["transition"].astype(np.int8)
    if np.isin(first["scan_mode"], list(sweeps.DECLARED)).any():
        coords["scan_mode"] = "ray", first["scan_mode"].astype(np.int8)
    if rays.own_prt is not None:
        coords[RAY_PRT] = "ray", rays.own_prt, {"long_name": "pulse interval", "units": "s"}
    return coords


def _platform(fixes: NDArray) -> dict[str, Any]:
    """Coordinates from each ray's fix (R, fields), if the platform moves."""
    fix = Fix(*fixes.T)
    changes = np.fmax.reduce(fixes) - np.fmin.reduce(fixes)
    speed = np.abs([fix.eastward_velocity, fix.northward_velocity, fix.vertical_velocity])
    if not (changes[: len(_PARKED)] > _PARKED).any() and not (speed > _PARKED_SPEED).any():
        return {}
    return {
        name: ("ray", values, {"units": sweeps.PLATFORM[name]})
        for name, values in zip(Fix._fields, fixes.T, strict=True)
    }


def _load(stream: Stream, rays: Rays, index: Index) -> NDArray:
    """A gate that a pulse did not record is NaN."""
    chosen, gates, *polarizations, pulses = index
    wanted = polarizations[0] if polarizations else slice(1)
    firsts = rays.firsts[chosen]
    low = gates.start or 0
    high = gates.stop
    shape = len(firsts), high - low, len(range(2)[wanted]), len(range(rays.pulses)[pulses])
    out = np.full(shape, np.nan, np.complex64)
    with stream.path.open("rb") as file, np.errstate(all="ignore"):
        for ray, first in zip(out, firsts, strict=True):
            for t, row in enumerate(stream.pulses[first : first + rays.pulses][pulses].tolist()):
                pulse = Pulse(*row)
                channels = receivers.channels_of(rays.setup.receivers, pulse)[wanted]
                for c, channel in enumerate(channels):
                    values = receivers.read(file, pulse, channel, low, high)
                    ray[: len(values), c, t] = values
    return out if polarizations else out[:, :, 0]
