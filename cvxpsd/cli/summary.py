"""What the command says of a result."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from cvxpsd.radar.io.readers.stored import Contents
from cvxpsd.radar.pipeline import sweeps
from cvxpsd.radar.pipeline.assessment import RAISED
from cvxpsd.radar.pipeline.dataset import as_velocities, has_echo, radar_of
from cvxpsd.radar.pipeline.job import Status

_COLUMNS = {
    "angle": "angle °",
    "power": "power dB",
    "snr": "SNR dB",
    "mean_velocity": "velocity m/s",
    "spectrum_width": "width m/s",
    "zdr": "ZDR dB",
    "phidp": "ΦDP °",
    "rhohv": "ρHV",
}
_IN_HERTZ = {"mean_velocity": "mean Hz", "spectrum_width": "width Hz"}


def statuses(status: np.ndarray) -> str:
    counts = [(int((status == s).sum()), s.name.lower().replace("_", " ")) for s in Status]
    return "gates: " + ", ".join(f"{count} {name}" for count, name in counts if count)


def sweep(contents: Contents) -> str:
    """Of a file of pulses."""
    track, (rays, gates, *_) = (
        sweeps.track(xr.Dataset(coords=contents.coords), "ray"),
        contents.variables[0].shape,
    )
    mode = track.mode.replace("_", " ")
    return f"{mode} at {track.fixed_angle:.1f}°, {rays} rays of {gates} gates"


def one_gate(spectra: xr.Dataset) -> Iterator[str]:
    """Its noise and Nyquist velocity, and a row of moments for each source that has an echo."""
    gate, radar = as_velocities(spectra).squeeze(spectra.noise.dims), radar_of(spectra)
    titles, band = _COLUMNS | _IN_HERTZ, "no wavelength was given, so the moments are in hertz"
    if radar.wavelength is not None:
        titles = _COLUMNS
        band = f"Nyquist velocity {radar.nyquist:.4g} m/s; positive is {radar.velocity_positive}"
    with np.errstate(divide="ignore"):
        gate = gate.assign(power=10 * np.log10(gate.power))
        yield (f"noise {gate.noise.item():.4g} ({10 * np.log10(gate.noise.item()):.1f} dB); {band}")
    if gate.get("floor", 0) > RAISED * gate.noise:
        yield f"floor {10 * np.log10(gate.floor.item()):.1f} dB: no weaker echo is reported"
    if gate.get("clutter_power", 0) > 0:
        yield f"clutter {10 * np.log10(gate.clutter_power.item()):.1f} dB, removed"
    there = np.flatnonzero(has_echo(gate))
    columns = [["source", *map(str, there)]] * (radar.shape[1] > 1)
    for name, title in titles.items():
        if name in gate.variables and gate[name].notnull().any():
            digits = 3 if name == "rhohv" else 2
            cells = [f"{x:.{digits}f}" for x in gate[name].values[there]]
            if (error := gate.get(f"{name}_error")) is not None:
                cells = [
                    f"{x} ± {e:.{digits}f}" for x, e in zip(cells, error.values[there], strict=True)
                ]
            columns.append([title, *cells])
    widths = [max(map(len, column)) for column in columns]
    for row in zip(*columns, strict=True) if len(there) else ():
        yield "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True))
    if empty := radar.shape[1] - len(there):
        yield "no echo" + f" in {empty} of {radar.shape[1]} sources" * bool(len(there))
