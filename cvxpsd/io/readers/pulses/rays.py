"""One mode of a stream, as an array (ray, gate, polarization, pulse) that is read as needed."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.io.readers.metadata import range_coordinate
from cvxpsd.io.readers.pulses import samples
from cvxpsd.io.readers.pulses.modes import Mode, modes
from cvxpsd.io.readers.pulses.stream import Stream
from cvxpsd.io.readers.stored import Contents, Index, Variable
from cvxpsd.pipeline.pulse_times import PulseTimes
from cvxpsd.radar import toml
from cvxpsd.radar.timing import MIN_PULSES
from cvxpsd.support import checks

_QUIETLY = 0.1  # of the pulses may be left out, as the ends of sweeps are, without a warning


def as_rays(stream: Stream, pulses: int | None, mode: int | None) -> Contents:
    """By default, with the radar's own dwell, and in the mode that has most rays."""
    pulses = _dwell(stream) if pulses is None else checks.count("pulses", pulses, MIN_PULSES)
    found = modes(stream, pulses)
    listed = [f"mode {i}: {each}" for i, each in enumerate(found)]
    chosen = found[_choose(stream, found, pulses, mode)]
    if len(found) > 1 and mode is None:
        warnings.warn(
            f"{stream.path} has several modes, and only mode {found.index(chosen)} is read; choose"
            f" with --mode. {'; '.join(listed)}",
            stacklevel=2,
        )
    elif (left := len(stream.pulses) - pulses * sum(len(m.firsts) for m in found)) > max(
        _QUIETLY * len(stream.pulses), pulses
    ):
        warnings.warn(
            f"{left:,} of the {len(stream.pulses):,} pulses in {stream.path} make no whole ray of"
            f" {pulses}, between its gaps and changes, and are left out",
            stacklevel=2,
        )
    rays = np.lib.stride_tricks.sliding_window_view(stream.pulses, pulses)
    column = partial(_column, rays, chosen.firsts)
    gates, both = int(column("gates").max()), chosen.setup.channels > 1
    sizes = {"ray": len(chosen.firsts), "gate": gates, "polarization": 2, "pulse": pulses}
    sizes = {dim: size for dim, size in sizes.items() if both or dim != "polarization"}
    load = partial(_load, stream, chosen, pulses)
    prt = chosen.prt if len(chosen.prt) > 1 else chosen.prt[0]
    return Contents(
        stream.format,
        [Variable("iq", tuple(sizes.values()), np.dtype("c8"), load, tuple(sizes))],
        {"radar": toml.write({"prt": prt} | chosen.setup.radar_keys())},
        coords=_coordinates(column, chosen.setup.metres(gates)),
        pulse_times=PulseTimes("the file", np.cumsum([0, *np.resize(prt, pulses - 1)]), True),
        notes=[f"{len(stream.pulses):,} pulses, in rays of {pulses}", *listed],
    )


def _dwell(stream: Stream) -> int:
    dwell = stream.setups[np.bincount(stream.pulses["setup"]).argmax()].dwell
    if not MIN_PULSES <= dwell <= len(stream.pulses):
        raise ValueError(
            f"it has {len(stream.pulses):,} pulses and does not say how many make a ray; give"
            " --pulses, such as 32"
        )
    return dwell


def _choose(stream: Stream, found: list[Mode], pulses: int, mode: int | None) -> int:
    if mode is not None and checks.count("mode", mode, 0) >= len(found) > 0:
        raise ValueError(f"--mode must be 0 to {len(found) - 1}, got {mode}")
    if found and mode is None:
        mode = max(
            range(len(found)), key=lambda i: (not found[i].setup.refusal, len(found[i].firsts))
        )
    setup = found[mode].setup if found and mode is not None else stream.setups[0]
    if setup.refusal:
        raise ValueError(f"its pulses were sent with {setup.refusal}, which is not supported")
    if mode is None or not found:
        raise ValueError(
            f"no {pulses} of its {len(stream.pulses):,} pulses follow each other without a gap or a"
            " change of sweep or mode; give fewer --pulses"
        )
    return mode


def _column(rays: NDArray, firsts: NDArray, name: str) -> NDArray:
    """One field of each pulse of each ray."""
    return rays[name][firsts]


def _coordinates(column: Any, metres: NDArray) -> dict[str, Any]:
    def direction(name: str) -> NDArray:
        degrees = column(name)
        turns = np.exp(1j * np.deg2rad(np.where(abs(degrees) <= 720, degrees, np.nan), dtype=float))
        return np.angle(turns.sum(axis=1), deg=True).round(6)

    times, sweeps = column("time"), column("sweep")[:, 0]
    middle = times[:, 0] + (times[:, -1] - times[:, 0]) // 2
    found = {
        "azimuth": ("ray", direction("azimuth") % 360, {"units": "degree"}),
        "elevation": ("ray", direction("elevation"), {"units": "degree"}),
        "time": ("ray", middle.astype("M8[ns]")),
        "sweep": ("ray", np.cumsum(np.diff(sweeps, prepend=sweeps[0]) != 0)),
    }
    return found | (
        {"range": range_coordinate("gate", metres)} if np.isfinite(metres).all() else {}
    )


def _load(stream: Stream, mode: Mode, count: int, index: Index) -> NDArray:
    """A gate that a pulse did not record is NaN."""
    rays, gates, *channels, pulses = index
    wanted = range(mode.setup.channels)[channels[0] if channels else slice(None)]
    firsts, within = mode.firsts[rays], range(count)[pulses]
    low, high = gates.start or 0, gates.stop
    out = np.full((len(firsts), high - low, len(wanted), len(within)), np.nan, np.complex64)
    with stream.path.open("rb") as file, np.errstate(all="ignore"):
        for ray, first in zip(out, firsts, strict=True):
            rows = stream.pulses[first : first + count][pulses].tolist()
            for t, (start, stride, recorded, encoding, scale, offset, *_) in enumerate(rows):
                pair, size = samples.pair_bytes(encoding), max(min(high, recorded) - low, 0)
                for c, channel in enumerate(wanted):
                    file.seek(start + channel * stride + low * pair)
                    ray[:size, c, t] = samples.decode(
                        file.read(size * pair), encoding, scale, offset
                    )
    return out if channels else out[:, :, 0]
