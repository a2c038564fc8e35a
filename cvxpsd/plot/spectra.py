"""Pictures of what `estimate` returns."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from cvxpsd.pipeline.dataset import radar_of, range_dim
from cvxpsd.pipeline.job import Status
from cvxpsd.plot.common import axes_or_new, db
from cvxpsd.support import checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOMENTS = {
    "power": ("Power (dB)", "viridis"),
    "snr": ("SNR (dB)", "viridis"),
    "mean_velocity": ("Mean velocity (m/s)", "coolwarm"),
    "spectrum_width": ("Spectrum width (m/s)", "magma"),
}
_PSD = "PSD (dB, per Hz)"


def _one_gate(spectra: xr.Dataset) -> xr.Dataset:
    radar_of(spectra)
    gates = [dim for dim in spectra.psd.dims if dim not in ("source", "frequency")]
    if many := {dim: spectra.sizes[dim] for dim in gates if spectra.sizes[dim] > 1}:
        raise ValueError(f"spectra must be one gate, got {many}; choose one with .isel()")
    return spectra.squeeze(gates)


def _elevation(spectra: xr.Dataset) -> tuple[xr.Dataset, np.ndarray, str]:
    if spectra.angle.isnull().any():
        return spectra, np.arange(spectra.sizes["source"]), "Source"
    spectra = spectra.sortby("angle")
    return spectra, spectra.angle.values, "Elevation (°)"


def _velocity_label(spectra: xr.Dataset) -> str:
    return f"Velocity (m/s, positive {radar_of(spectra).velocity_positive})"


def _note_any_trouble(spectra: xr.Dataset, ax: "Axes") -> None:
    if spectra.get("status") == Status.MISFIT:
        note = "The model does not fit this gate"
        ax.text(0.5, 0.95, note, transform=ax.transAxes, ha="center", bbox={"facecolor": "white"})
    if not (spectra.psd > 0).any():
        note = "No usable samples" if spectra.psd.isnull().all() else "No signal above the noise"
        ax.text(0.5, 0.5, note, transform=ax.transAxes, ha="center", bbox={"facecolor": "white"})


def _peak(spectra: xr.Dataset) -> float:
    """The top of the dB scale; the noise level if there is no signal."""
    peak = (
        float(spectra.psd.fillna(0).max())
        or float(spectra.noise.fillna(0)) * radar_of(spectra).step
    )
    return float(db(peak or 1.0))


def _moment(spectra: xr.Dataset, name: str) -> xr.DataArray:
    found = spectra[checks.choice("moment", name, _MOMENTS)].where(spectra.mean_velocity.notnull())
    return found.copy(data=db(found.values)) if name == "power" else found


def elevation_velocity(
    spectra: xr.Dataset,
    ax: "Axes | None" = None,
    *,
    top: float | None = None,
    span: float = 40,
    colorbar: bool = True,
) -> "Axes":
    """One gate's PSD, over the `span` dB below `top` (by default, its peak)."""
    spectra, height, label = _elevation(_one_gate(spectra))
    ax, top = axes_or_new(ax), _peak(spectra) if top is None else top
    levels = db(spectra.psd.transpose("source", "frequency").values)
    mesh = ax.pcolormesh(
        spectra.velocity, height, levels, vmin=top - span, vmax=top, rasterized=True
    )
    ax.set(xlabel=_velocity_label(spectra), ylabel=label)
    _note_any_trouble(spectra, ax)
    if colorbar:
        ax.figure.colorbar(mesh, ax=ax, label=_PSD, extend="min")
    return ax


def spectrum(
    spectra: xr.Dataset,
    ax: "Axes | None" = None,
    *,
    source: int | None = None,
    span: float = 50,
    **line: Any,
) -> "Axes":
    """One source's PSD; by default the strongest. Other keywords go to `Axes.plot`."""
    spectra = _one_gate(spectra)
    if "source" in spectra.dims:
        strongest = int(np.argmax(spectra.power.fillna(0).values))
        spectra = spectra.isel(source=strongest if source is None else source)
    ax = axes_or_new(ax)
    top = max(_peak(spectra) + 3, ax.get_ylim()[1] if ax.lines else -np.inf)
    ax.plot(spectra.velocity, db(spectra.psd.values), **line)
    ax.set(xlabel=_velocity_label(spectra), ylabel=_PSD, ylim=(top - span, top))
    _note_any_trouble(spectra, ax)
    return ax


def moments(
    spectra: xr.Dataset, ax: "Axes | None" = None, *, moment: str = "mean_velocity", **line: Any
) -> "Axes":
    """ "power", "snr", "mean_velocity" or "spectrum_width" of one gate, against elevation."""
    spectra, height, label = _elevation(_one_gate(spectra))
    values, ax = _moment(spectra, moment).values, axes_or_new(ax)
    if moment == "mean_velocity":  # no line is drawn across a fold
        folds = 1 + np.flatnonzero(abs(np.diff(values)) > radar_of(spectra).nyquist)
        values, height = (np.insert(x.astype(float), folds, np.nan) for x in (values, height))
    ax.plot(values, height, **line)
    ax.set(xlabel=_MOMENTS[moment][0], ylabel=label)
    return ax


def range_height(spectra: xr.Dataset, ax: "Axes | None" = None, *, moment: str = "snr") -> "Axes":
    """A moment over a vertical slice of gates and elevations, on a flat earth.

    Without a `range` coordinate, distances are in gates; without angles, the sources are stacked.
    """
    radar, along = radar_of(spectra), range_dim(spectra)
    spectra, angle, label = _elevation(spectra.drop_dims("frequency"))
    field = _moment(spectra, moment)
    field = field.squeeze(
        [d for d in field.dims if d not in ("source", along) and field.sizes[d] == 1]
    )
    if field.ndim != 2:
        raise ValueError(f"spectra must be one sweep, got {dict(field.sizes)}; choose with .isel()")
    ranged = "range" in spectra.coords
    out = _edges(spectra["range"].values / 1000 if ranged else np.arange(field.sizes[along]) + 0.5)
    unit, ax, up = "km" if ranged else "gates", axes_or_new(ax), _edges(angle)
    if label == "Source" or len(angle) == 1:
        x, y, names = out, up, (f"Range ({unit})", label)
    else:
        x, y = (np.outer(part(np.deg2rad(up)), out) for part in (np.cos, np.sin))
        names = f"Distance ({unit})", f"Height ({unit})"
    values = field.transpose("source", along).values
    limit = np.nanmax(abs(values), initial=radar.nyquist)
    limits: dict[str, Any] = {"vmin": -limit, "vmax": limit} if moment == "mean_velocity" else {}
    mesh = ax.pcolormesh(x, y, values, cmap=_MOMENTS[moment][1], rasterized=True, **limits)
    ax.set(xlabel=names[0], ylabel=names[1])
    if "status" in spectra and (count := int((spectra.status == Status.MISFIT).sum())):
        ax.set_title(f"{count} of {spectra.status.size} gates do not fit the model", size="medium")
    ax.figure.colorbar(mesh, ax=ax, label=_MOMENTS[moment][0])
    return ax


def _edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    padded = np.pad(centres.astype(float), 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2
