"""The figures that the commands save. They need no display."""

from pathlib import Path
from typing import Any

import xarray as xr

from cvxpsd import plot
from cvxpsd.io.writers.results import replacing
from cvxpsd.pipeline.dataset import range_dim
from cvxpsd.support.encoding import printable

PICTURES = (".png", ".pdf", ".svg", ".jpg")


def figure(title: str, size: tuple[float, float]) -> Any:
    from matplotlib.figure import Figure

    found = Figure(size, layout="constrained")
    found.suptitle(printable(title), parse_math=False)
    return found


def overview(spectra: xr.Dataset, name: str) -> Any:
    """A volume's first sweep, a gate's spectra and moments, or a single beam's spectrum."""
    title = f"{name} ({spectra.attrs['method']})"
    if spectra.noise.size > 1:
        others = {dim: 0 for dim in spectra.noise.dims if dim != range_dim(spectra)}
        found = figure(title + "".join(f", {dim} 0" for dim in others), (13, 4))
        for ax, moment in zip(
            found.subplots(1, 3, sharey=True),
            ("snr", "mean_velocity", "spectrum_width"),
            strict=True,
        ):
            plot.range_height(spectra.isel(others), ax, moment=moment).label_outer()
    elif spectra.sizes["source"] == 1:
        found = figure(title, (7, 4.5))
        plot.spectrum(spectra, found.subplots()).grid(alpha=0.3)
    else:
        found = figure(title, (12, 5))
        first, *rest = found.subplots(1, 4, sharey=True, width_ratios=(3, 1, 1, 1))
        plot.elevation_velocity(spectra, first)
        for ax, moment in zip(rest, ("power", "mean_velocity", "spectrum_width"), strict=True):
            plot.moments(spectra, ax, moment=moment, marker=".", markersize=3).label_outer()
            ax.grid(alpha=0.3)
    return found


def save(picture: Any, path: Path) -> None:
    with replacing(path) as scratch:
        picture.savefig(scratch, dpi=130)
