"""What the command says of a result."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from cvxpsd.radar.io.readers.stored import Contents
from cvxpsd.radar.pipeline import sweeps
from cvxpsd.radar.pipeline.dataset import as_velocities, has_echo, radar_of
from cvxpsd.radar.pipeline.fields import FIELDS, Field
from cvxpsd.radar.pipeline.status import RAISED_FLOOR, Status

_ANGLE = Field("angle", "elevation", "degree", column="angle °")


def statuses(status: np.ndarray) -> str:
    counts = [(int((status == s).sum()), s.name.lower().replace("_", " ")) for s in Status]
    return "gates: " + ", ".join(f"{count} {name}" for count, name in counts if count)


def sweep(contents: Contents) -> str:
    """A line on one sweep of a file of pulses."""
    track = sweeps.track(xr.Dataset(coords=contents.coords), "ray")
    rays, gates, *_ = contents.variables[0].shape
    mode = track.mode.replace("_", " ")
    return f"{mode} at {track.fixed_angle:.1f}°, {rays} rays of {gates} gates"


def one_gate(spectra: xr.Dataset) -> Iterator[str]:
    """Its noise and Nyquist velocity, and a row of moments for each source that has an echo."""
    gate = as_velocities(spectra).squeeze(spectra.noise.dims)
    radar = radar_of(spectra)
    band = "no wavelength was given, so the moments are in hertz"
    if radar.wavelength is not None:
        band = f"Nyquist velocity {radar.nyquist:.4g} m/s; positive is {radar.velocity_positive}"
    with np.errstate(divide="ignore"):
        gate = gate.assign(power=10 * np.log10(gate.power))
        noise_db = 10 * np.log10(gate.noise.item())
    yield f"noise {gate.noise.item():.4g} ({noise_db:.1f} dB); {band}"
    if gate.get("floor", 0) > RAISED_FLOOR * gate.noise:
        yield f"floor {10 * np.log10(gate.floor.item()):.1f} dB: no weaker echo is reported"
    if gate.get("clutter_power", 0) > 0:
        yield f"clutter {10 * np.log10(gate.clutter_power.item()):.1f} dB, removed"

    sources = radar.shape[1]
    echoes = np.flatnonzero(has_echo(gate))
    if len(echoes):
        columns = [["source", *map(str, echoes)]] if sources > 1 else []
        columns += _columns(gate, echoes, hertz=radar.wavelength is None)
        widths = [max(map(len, column)) for column in columns]
        for row in zip(*columns, strict=True):
            yield "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True))
    if not len(echoes):
        yield "no echo"
    elif len(echoes) < sources:
        yield f"no echo in {sources - len(echoes)} of {sources} sources"


def _columns(gate: xr.Dataset, sources: np.ndarray, hertz: bool) -> Iterator[list[str]]:
    """A title and a cell for each of these sources, for every field that the gate has."""
    for name, field in {"angle": _ANGLE, **FIELDS}.items():
        title = field.in_hertz().column if hertz else field.column
        if title is None or name not in gate.variables or gate[name].isnull().all():
            continue
        cells = [f"{value:.{field.digits}f}" for value in gate[name].values[sources]]
        if f"{name}_error" in gate:
            errors = gate[f"{name}_error"].values[sources]
            cells = [f"{x} ± {e:.{field.digits}f}" for x, e in zip(cells, errors, strict=True)]
        yield [title, *cells]
