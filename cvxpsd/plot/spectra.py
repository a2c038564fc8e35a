"""Pictures of what `estimate` returns."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from cvxpsd.plot import detail, fields
from cvxpsd.plot.common import axes_or_new, by_elevation, db, edges, is_marked, outwards
from cvxpsd.radar.geometry import speed_per_cycle
from cvxpsd.radar.pipeline.dataset import as_velocities, radar_of
from cvxpsd.radar.pipeline.status import Cause, Status
from cvxpsd.radar.pipeline.sweeps import range_dim

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PSD = "PSD (dB, per Hz)"


def _one_gate(spectra: xr.Dataset) -> xr.Dataset:
    radar_of(spectra)
    gates = [dim for dim in spectra.psd.dims if dim not in ("source", "frequency")]
    many = {dim: spectra.sizes[dim] for dim in gates if spectra.sizes[dim] > 1}
    if many:
        raise ValueError(f"spectra must be one gate, got {many}; choose one with .isel()")
    return as_velocities(spectra).squeeze(gates)


def _note_any_trouble(spectra: xr.Dataset, ax: "Axes") -> None:
    if spectra.get("status") == Status.MISFIT:
        cause = Cause(int(spectra.get("misfit_cause", 0)))
        note = "The model does not fit this gate" + (f" ({cause.name.lower()})" if cause else "")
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


def elevation_velocity(
    spectra: xr.Dataset,
    ax: "Axes | None" = None,
    *,
    top: float | None = None,
    span: float = 40,
    colorbar: bool = True,
) -> "Axes":
    """One gate's PSD, over the `span` dB below `top` (by default, its peak)."""
    spectra, height, label = by_elevation(_one_gate(spectra))
    ax = axes_or_new(ax)
    top = _peak(spectra) if top is None else top
    levels = db(spectra.psd.transpose("source", "frequency").values)
    mesh = ax.pcolormesh(
        spectra.velocity, height, levels, vmin=top - span, vmax=top, rasterized=True
    )
    ax.set(xlabel=fields.label(spectra, "mean_velocity"), ylabel=label)
    _note_any_trouble(spectra, ax)
    if colorbar:
        ax.figure.colorbar(mesh, ax=ax, label=_PSD, extend="min")
    return ax


def spectrum(
    spectra: xr.Dataset,
    ax: "Axes | None" = None,
    *,
    source: int | None = None,
    top: float | None = None,
    span: float = 50,
    details: bool = False,
    iq: Any = None,
    **line: Any,
) -> "Axes":
    """One source's PSD; by default the strongest. Other keywords go to `Axes.plot`.

    `details` adds the noise level and the moments. So does a single beam's `iq`, along with its
    periodogram.
    """
    spectra = _one_gate(spectra)
    scaled = top is not None
    if iq is not None:
        if radar_of(spectra).shape != (1, 1) or np.size(iq) > 2 * np.shape(iq)[-1]:
            raise ValueError(f"iq must be one gate of a single beam, got shape {np.shape(iq)}")
        spectra = spectra.assign(periodogram=detail.periodogram(spectra, iq))
        details = True
    if "source" in spectra.dims:
        strongest = int(np.argmax(spectra.power.fillna(0).values))
        spectra = spectra.isel(source=strongest if source is None else source)
    ax = axes_or_new(ax)
    if top is None:
        top = max(_peak(spectra) + 3, ax.get_ylim()[1] if ax.lines else -np.inf)
    line = {"label": "Estimate"} | line if details else line
    (drawn,) = ax.plot(spectra.velocity, db(spectra.psd.values), **line)
    ax.set(xlabel=fields.label(spectra, "mean_velocity"), ylabel=_PSD, ylim=(top - span, top))
    if details:
        detail.draw(spectra, ax, drawn.get_color())
    if scaled:
        ax.set_ylim(top - span, top)
    _note_any_trouble(spectra, ax)
    return ax


def moments(
    spectra: xr.Dataset,
    ax: "Axes | None" = None,
    *,
    moment: str = "mean_velocity",
    errors: bool = True,
    **line: Any,
) -> "Axes":
    """A moment of one gate against elevation, or of a single beam's gates against range.

    `moment` is "power", "reflectivity", "snr", "mean_velocity", "spectrum_width", "zdr", "phidp" or
    "rhohv". With `errors`, a band shows one standard error each way, where the result has them.
    """
    radar_of(spectra)
    if spectra.sizes.get("source", 1) == 1 and spectra.noise.size > 1:
        ranges, unit = outwards(spectra)
        spectra = _one_ray(spectra)
        position = (ranges[1:] + ranges[:-1]) / 2
        label = f"Range ({unit})"
    else:
        spectra, position, label = by_elevation(_one_gate(spectra))
    moment = fields.checked(moment)
    values = fields.values(spectra, moment).values
    ax = axes_or_new(ax)
    drawn = values
    heights = position
    name = ("power" if moment in ("snr", "reflectivity") else moment) + "_error"
    rows = np.array(
        [position, values, spectra[name].values if name in spectra else values * np.nan]
    )
    if moment == "mean_velocity":  # no line is drawn across a fold
        folds = 1 + np.flatnonzero(
            abs(np.diff(values)) > abs(speed_per_cycle(radar_of(spectra))) / 2
        )
        rows = np.insert(rows, folds, np.nan, axis=1)
    position, values, error = rows
    colour = ax.plot(values, position, **line)[0].get_color()
    if errors and name in spectra:
        band = values - error, values + error
        ax.fill_betweenx(position, *band, color=colour, alpha=0.25, linewidth=0)
    marked = is_marked(spectra, moment).values
    if spectra.noise.ndim and marked.any():
        ax.plot(drawn[marked], heights[marked], "kx", markersize=4)
    ax.set(xlabel=fields.label(spectra, moment), ylabel=label)
    return ax


def _one_ray(spectra: xr.Dataset) -> xr.Dataset:
    others = [dim for dim in spectra.power.dims if dim != range_dim(spectra)]
    many = {dim: spectra.sizes[dim] for dim in others if spectra.sizes[dim] > 1}
    if many:
        raise ValueError(f"spectra must be one ray of one source, got {many}; choose with .isel()")
    return as_velocities(spectra).squeeze(others)


def range_velocity(
    spectra: xr.Dataset, ax: "Axes | None" = None, *, top: float | None = None, span: float = 50
) -> "Axes":
    """The PSD of one source along its gates, over the `span` dB below `top`.

    By default that is near the peak, but ignores the few strongest gates.
    """
    radar_of(spectra)
    one_ray = _one_ray(spectra)
    ranges, unit = outwards(spectra)
    spectra = one_ray
    ax = axes_or_new(ax)
    psd = spectra.psd.transpose(..., "frequency").values
    if top is None:
        peaks = np.nan_to_num(psd).max(axis=1)
        top = float(db(np.quantile(peaks[peaks > 0], 0.98) if peaks.any() else 1.0))
    velocity = edges(spectra.velocity.values)
    mesh = ax.pcolormesh(velocity, ranges, db(psd), vmin=top - span, vmax=top, rasterized=True)
    ax.set(xlabel=fields.label(spectra, "mean_velocity"), ylabel=f"Range ({unit})")
    marked = is_marked(spectra).values
    if marked.any():
        heights = ((ranges[1:] + ranges[:-1]) / 2)[marked]
        ax.plot(np.full(len(heights), velocity.min()), heights, "r>", markersize=4, clip_on=False)
        ax.set_title(f"{len(heights)} of {marked.size} gates are marked", size="medium")
    ax.figure.colorbar(mesh, ax=ax, label=_PSD, extend="both")
    return ax
