"""Where a result's rays point: which dimension holds them, and how they make up sweeps."""

from collections.abc import Hashable

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from cvxpsd.support import units

_STILL = 0.3  # degrees; an antenna that moves less is pointing


def range_dim(spectra: xr.Dataset) -> Hashable:
    """The gate dimension that runs outwards: that of the `range` coordinate, or else the last."""
    gates = [dim for dim in spectra.power.dims if dim != "source"]
    if not gates:
        raise ValueError("spectra must have several gates, got one")
    ranged = "range" in spectra.coords and spectra["range"].ndim == 1
    return spectra["range"].dims[0] if ranged else gates[-1]


def ray_dim(spectra: xr.Dataset) -> Hashable | None:
    """That of a single beam's `azimuth` or `elevation`, if it has either for each ray."""
    if spectra.sizes["source"] == 1 and spectra.power.ndim > 2:
        for name in ("azimuth", "elevation"):
            if name in spectra.coords and spectra[name].ndim == 1:
                return (
                    spectra[name].dims[0] if spectra[name].dims[0] != range_dim(spectra) else None
                )
    return None


def pointing(spectra: xr.Dataset, name: str) -> NDArray:
    """The "azimuth" or "elevation" of each ray of a single beam; NaN if it is not known."""
    known = spectra.angle.values[0] if name == "elevation" else np.nan
    values = units.of(spectra[name], "angle").values if name in spectra.coords else known
    return np.broadcast_to(values, spectra.sizes[ray_dim(spectra)]).astype(float)


def split(spectra: xr.Dataset) -> list[xr.Dataset]:
    """A single beam's rays, sweep by sweep."""
    dim = ray_dim(spectra)
    if "sweep" not in spectra.coords or spectra.sweep.dims != (dim,):
        return [spectra]
    edges = np.flatnonzero(np.diff(spectra.sweep.values)) + 1
    return [spectra.isel({dim: rays}) for rays in np.split(np.arange(spectra.sizes[dim]), edges)]


def kind(sweep: xr.Dataset) -> str:
    """As CfRadial names it: "azimuth_surveillance", "sector", "rhi" or "pointing"."""
    angles = (np.nan_to_num(pointing(sweep, name)) for name in ("azimuth", "elevation"))
    turned, raised = (np.ptp(np.unwrap(each, period=360)) for each in angles)
    if max(turned, raised) < _STILL:
        return "pointing"
    rays = sweep.sizes[ray_dim(sweep)]
    whole = turned * (rays + 1) / rays > 330
    return "rhi" if raised > turned else "azimuth_surveillance" if whole else "sector"
