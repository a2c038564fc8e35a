"""What every picture needs."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from cvxpsd.radar.pipeline.dataset import is_misfit
from cvxpsd.radar.pipeline.status import Status
from cvxpsd.radar.pipeline.sweeps import range_dim
from cvxpsd.radar.support import units

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes_or_new(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def db(values: Any) -> np.ndarray:
    return 10 * np.log10(np.maximum(values, 1e-300))


def is_marked(spectra: xr.Dataset, name: str = "mean_velocity") -> xr.DataArray:
    """For each gate, whether its status says that this field should not be trusted."""
    return is_misfit(spectra, name) | (spectra.get("status", Status.OK) == Status.NOT_CONVERGED)


def by_elevation(spectra: xr.Dataset) -> tuple[xr.Dataset, np.ndarray, str]:
    """With the sources in order, where each is, and what to call that axis."""
    if spectra.angle.isnull().any():
        return spectra, np.arange(spectra.sizes["source"]), "Source"
    spectra = spectra.sortby("angle")
    return spectra, spectra.angle.values, "Elevation (°)"


def outwards(spectra: xr.Dataset) -> tuple[np.ndarray, str]:
    """The gates' edges, and their unit."""
    if "range" in spectra.coords and spectra["range"].ndim == 1:
        return edges(units.of(spectra["range"], "length").values / 1000), "km"
    return np.arange(spectra.sizes[range_dim(spectra)] + 1.0), "gates"


def edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    padded = np.pad(centres.astype(float), 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2
