"""The figures that the commands save. They need no display."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import cvxpsd.plot as plot
from cvxpsd.cli.outputs import SIGNATURE
from cvxpsd.radar.io.writers.results import replacing
from cvxpsd.radar.pipeline import sweeps
from cvxpsd.radar.pipeline.dataset import as_velocities, radar_of
from cvxpsd.radar.pipeline.fields import DISPLAYS
from cvxpsd.radar.pipeline.trees import parts_of
from cvxpsd.radar.support.encoding import printable

PICTURES = (".png", ".pdf", ".svg", ".jpg")


def figure(title: str, size: tuple[float, float]) -> Any:
    from matplotlib.figure import Figure

    picture = Figure(size, layout="constrained")
    picture.suptitle(printable(title), parse_math=False)
    return picture


def overview(
    result: xr.Dataset | xr.DataTree,
    name: str,
    field: str | None = None,
    limits: Any = None,
    sweep: int = 0,
) -> Any:
    """A sweep's maps; a gate's or a ray's spectra and moments; or one spectrum."""
    parts = parts_of(result)
    spectra = parts[0]
    title = f"{name} ({spectra.attrs['method']})"
    single = spectra.sizes["source"] == 1
    if sweeps.ray_dim(spectra):
        each = [one for part in parts for one in sweeps.split(part)]
        spectra = chosen_sweep(each, sweep)
        track = sweeps.track(spectra)
        title += f", sweep {sweep} of 0 to {len(each) - 1}" if len(each) > 1 else ""
        caption = f"{track.mode.replace('_', ' ')} at {track.fixed_angle:.1f}°"
        moving = int(np.sum(spectra.coords.get("antenna_transition", 0)))
        if moving:
            drawn = moving == len(track.azimuth)
            caption += ", in transition" if drawn else f"; rays in transition left out: {moving}"
        draw = plot.plan_position if track.mode in sweeps.TURNS else plot.range_height
        picture = _maps(spectra, title, draw, field, limits)
        picture.supxlabel(caption)
        return picture
    if spectra.noise.size > 1:
        others = [dim for dim in spectra.noise.dims if dim != sweeps.range_dim(spectra)]
        count = spectra.sizes[others[0]] if others else 1
        if not 0 <= sweep < count:
            raise ValueError(f"--sweep must be 0 to {count - 1}, got {sweep}")
        chosen = dict.fromkeys(others, 0) | dict.fromkeys(others[:1], sweep)
        spectra = spectra.isel(chosen)
        title = title + "".join(f", {d} {i}" for d, i in chosen.items())
        if not single:
            return _maps(spectra, title, plot.range_height, field, limits)
    if single and spectra.noise.size == 1:
        picture = figure(title, (9.5, 4.5))
        plot.spectrum(spectra, picture.subplots(), details=True, **_scale(limits)).grid(alpha=0.3)
        return picture
    names = [field] if field else _usual(spectra, "power")
    picture = figure(title, (6 + 2 * len(names), 5))
    first, *others = picture.subplots(
        1, 1 + len(names), sharey=True, width_ratios=[3] + [1] * len(names)
    )
    draw_spectra = plot.range_velocity if single else plot.elevation_velocity
    draw_spectra(spectra, first, **_scale(None if field else limits))
    for ax, moment in zip(others, names, strict=True):
        plot.moments(spectra, ax, moment=moment, marker=".", markersize=3).label_outer()
        ax.set(
            xlim=limits if field else None,
            xlabel=ax.get_xlabel().replace(", positive", ",\npositive"),
        )
        ax.grid(alpha=0.3)
    return picture


def chosen_sweep(each: list[xr.Dataset], number: int) -> xr.Dataset:
    if not 0 <= number < len(each):
        raise ValueError(f"--sweep must be 0 to {len(each) - 1}, got {number}")
    return each[number]


def chosen_ray(result: xr.Dataset | xr.DataTree, sweep: int, ray: int) -> xr.Dataset:
    """One ray of a dish's sweep, or one elevation of an array's."""
    parts = parts_of(result)
    dim = sweeps.ray_dim(parts[0])
    if dim is not None:
        spectra = chosen_sweep([one for part in parts for one in sweeps.split(part)], sweep)
    else:
        spectra = parts[0]
        others = [dim for dim in spectra.noise.dims if dim != sweeps.range_dim(spectra)]
        dim = others[-1] if others and spectra.sizes["source"] == 1 else "source"
    if not 0 <= ray < spectra.sizes[dim]:
        raise ValueError(f"--ray must be 0 to {spectra.sizes[dim] - 1}, got {ray}")
    return spectra.isel({dim: [ray] if dim == "source" else ray})


def _scale(limits: Any) -> dict[str, Any]:
    return {} if limits is None else {"top": limits[1], "span": limits[1] - limits[0]}


def _usual(spectra: xr.Dataset, strength: str) -> list[str]:
    """The fields of an overview. `strength` stands in for the reflectivity, if that is unknown."""
    calibrated = radar_of(spectra).constant is not None and "range" in spectra.coords
    present = as_velocities(spectra)
    others = [name for name, display in DISPLAYS.items() if display.in_overview and name in present]
    return ["reflectivity" if calibrated else strength, *others]


def _maps(spectra: xr.Dataset, title: str, draw: Any, field: str | None, limits: Any) -> Any:
    if limits is not None and field is None:
        raise ValueError("--limits needs --field, to say which map they are for")
    names = [field] if field else _usual(spectra, "snr")
    rows = -(-len(names) // 3)
    picture = figure(title, (7.5, 6) if field else (14, 0.3 + 3.8 * rows))
    for ax, moment in zip(
        picture.subplots(rows, len(names) // rows, squeeze=False).flat, names, strict=True
    ):
        draw(spectra, ax, moment=moment, limits=limits)
    return picture


def save(picture: Any, path: Path) -> None:
    with replacing(path) as scratch:
        signed = {"metadata": {"Software": SIGNATURE}} if scratch.suffix == ".png" else {}
        picture.savefig(scratch, dpi=130, **signed)
