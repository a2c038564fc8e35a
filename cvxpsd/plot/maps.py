"""A moment over many gates, on a flat earth."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from cvxpsd.plot import fields
from cvxpsd.plot.common import axes_or_new, by_elevation, edges, is_marked, outwards
from cvxpsd.radar.pipeline import sweeps
from cvxpsd.radar.pipeline.dataset import radar_of
from cvxpsd.radar.support import units

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GAP = 3  # usual steps between rays; a wider one is left blank
_DIMMED = 0.7  # the opacity of the black that is laid over a marked gate
_UNDERGROUND = 0.02  # of a slice's height, which is shown below sea level


def range_height(
    spectra: xr.Dataset, ax: "Axes | None" = None, *, moment: str = "snr", limits: Any = None
) -> "Axes":
    """A moment over a vertical slice: an array's gates and elevations, or a single beam's rays.

    A beam that points up or down is drawn against time. Rays in transition are left out.
    Without a `range` coordinate, distances are in gates; without angles, the sources are stacked.
    `limits` are the colour scale's; by default it ignores outliers.
    """
    radar_of(spectra)
    moment = fields.checked(moment)
    spectra = sweeps.without_transitions(spectra.drop_dims("frequency", errors="ignore"))
    spectra, angle, label = by_elevation(spectra)
    across = sweeps.ray_dim(spectra) or "source"
    ranges, unit = outwards(spectra)
    if across != "source":
        track = sweeps.track(spectra)
        if track.mode == "vertical_pointing":
            return _time_height(spectra, axes_or_new(ax), track, moment, limits)
        angle = np.unwrap(track.elevation, period=360)
        label = "Elevation (°)"
        if track.mode not in sweeps.SLICES or not np.ptp(angle) > 0:
            angle = np.arange(len(angle))
            label = "Ray"
    values = _sweep(spectra, moment, across)
    angles = edges(angle)
    if label != "Elevation (°)" or len(angle) == 1:
        names = f"Range ({unit})", label
        return _draw(spectra, axes_or_new(ax), ranges, angles, values, moment, limits, names)
    x = np.outer(np.cos(np.deg2rad(angles)), ranges)
    y = np.outer(np.sin(np.deg2rad(angles)), ranges)
    names = f"Distance ({unit})", f"Height ({unit})"
    ax = _draw(spectra, axes_or_new(ax), x, y, values, moment, limits, names)
    if y.max() > -y.min() and "altitude" not in spectra.coords:  # it looks up from the ground
        site = radar_of(spectra).site
        sea_level = -max(site[2], 0) / 1000 if site is not None and unit == "km" else 0
        ax.set_ylim(bottom=max(y.min(), sea_level - _UNDERGROUND * y.max()))
    return ax


def _time_height(
    spectra: xr.Dataset, ax: "Axes", track: sweeps.Track, moment: str, limits: Any
) -> "Axes":
    across = sweeps.ray_dim(spectra)
    ranges, unit = outwards(spectra)
    when = np.arange(len(track.elevation))
    names = ["Ray", f"Height ({unit})"]
    if "time" in spectra.coords and spectra.time.dtype.kind == "M" and spectra.time.ndim == 1:
        seconds = (spectra.time.values - spectra.time.values[0]) / np.timedelta64(1, "s")
        if len(seconds) == len(when) and (np.diff(seconds) > 0).all():
            when = seconds
            names[0] = "Time (s)"
    ground = np.zeros(len(when) + 1)
    if "altitude" in spectra.coords and unit == "km" and spectra.altitude.notnull().all():
        altitude = np.broadcast_to(units.of(spectra.altitude, "length").values, len(when)) / 1000
        ground = np.interp(edges(when), when, altitude)
        names[1] = "Height above the sea (km)"
    y = ground[:, None] + np.sign(track.fixed_angle) * ranges
    x = np.broadcast_to(edges(when)[:, None], y.shape)
    values = _sweep(spectra, moment, across)
    return _draw(spectra, ax, x, y, values, moment, limits, (names[0], names[1]))


def plan_position(
    spectra: xr.Dataset, ax: "Axes | None" = None, *, moment: str = "snr", limits: Any = None
) -> "Axes":
    """A moment over one sweep of a rotating beam, seen from above. It needs an `azimuth`."""
    radar_of(spectra)
    moment = fields.checked(moment)
    spectra = sweeps.without_transitions(spectra)
    dim = sweeps.ray_dim(spectra)
    ranges, unit = outwards(spectra)
    if dim is None or np.isnan(sweeps.track(spectra).azimuth).all():
        raise ValueError("spectra must be of one source, with an azimuth coordinate for each ray")
    spectra = spectra.isel({dim: np.isfinite(sweeps.track(spectra).azimuth)})
    _, azimuth, _, elevation = sweeps.track(spectra)
    count = len(sweeps.split(spectra))
    if count > 1:
        raise ValueError(f"spectra must be one sweep, got {count}; choose with .where() or .isel()")
    values = _sweep(spectra, moment, dim)
    azimuth = np.unwrap(azimuth, period=360)
    # Each ray has its own two edges, with a blank row between, so that a gap stays empty.
    step = np.median(np.diff(azimuth)) if len(azimuth) > 1 else 1.0
    sides = np.array([edges(azimuth)[:-1], edges(azimuth)[1:]])
    sides = np.where(
        abs(sides - azimuth) > _GAP * abs(step) / 2,
        np.add(azimuth, [[-step / 2], [step / 2]]),
        sides,
    )
    rows = np.stack([values, values * np.nan], axis=2).reshape(2, -1, values.shape[2])[:, :-1]
    ground = ranges * np.cos(np.deg2rad(elevation))
    x = np.outer(np.sin(np.deg2rad(sides.T.ravel())), ground)
    y = np.outer(np.cos(np.deg2rad(sides.T.ravel())), ground)
    ax = axes_or_new(ax)
    ax.set_aspect("equal", "datalim")
    return _draw(spectra, ax, x, y, rows, moment, limits, (f"East ({unit})", f"North ({unit})"))


def _sweep(spectra: xr.Dataset, moment: str, across: Any) -> np.ndarray:
    """(2, rays, gates): the moment; and a one where it is drawn but its gate is marked, or NaN."""
    field = fields.values(spectra, moment)
    marked = xr.ones_like(field).where(field.notnull() & is_marked(spectra, moment))
    return np.array([_flat(spectra, each, across) for each in (field, marked)])


def _flat(spectra: xr.Dataset, field: xr.DataArray, across: Any) -> np.ndarray:
    along = sweeps.range_dim(spectra)
    field = field.squeeze(
        [d for d in field.dims if d not in (across, along) and field.sizes[d] == 1]
    )
    if field.ndim != 2:
        raise ValueError(f"spectra must be one sweep, got {dict(field.sizes)}; choose with .isel()")
    return field.transpose(across, along).values


def _draw(
    spectra: xr.Dataset,
    ax: "Axes",
    x: np.ndarray,
    y: np.ndarray,
    values: np.ndarray,
    moment: str,
    limits: Any,
    names: tuple[str, str],
) -> "Axes":
    values, marked = values
    mesh = ax.pcolormesh(x, y, values, rasterized=True, **fields.colours(moment, values, limits))
    ax.set(xlabel=names[0], ylabel=names[1], facecolor="0.85")
    count = int(is_marked(spectra, moment).sum())
    if count:
        ax.pcolormesh(x, y, marked, cmap="Greys", vmin=0, vmax=1, alpha=_DIMMED, rasterized=True)
        ax.set_title(
            f"{count} of {spectra.status.size} gates do not fit the model (dark)", size="medium"
        )
    ax.figure.colorbar(mesh, ax=ax, label=fields.label(spectra, moment), extend="both")
    return ax
