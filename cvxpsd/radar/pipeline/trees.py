"""A volume as an `xarray.DataTree` of sweeps, laid out as xradar's are."""

import re

import numpy as np
import xarray as xr

from cvxpsd.radar.pipeline import sweeps

_NODE = re.compile(r"sweep_(\d+)")


def node_name(number: int) -> str:
    return f"sweep_{number}"


def as_tree(parts: list[xr.Dataset]) -> xr.DataTree:
    """Of I/Q or of results, with rays along `ray`."""
    nodes = [as_node(part, number) for number, part in enumerate(parts)]
    by_name = {node_name(number): node for number, node in enumerate(nodes)}
    return xr.DataTree.from_dict({"/": root(nodes, parts[0].attrs), **by_name})


def as_node(part: xr.Dataset, number: int) -> xr.Dataset:
    """With its sweep's number, mode and fixed angle. Text is an object, which Zarr can store."""
    labels: dict = {"sweep_number": number}
    if "azimuth" in part.coords and part.azimuth.dims == ("ray",):
        track = sweeps.track(part, "ray")
        labels["sweep_mode"] = (), np.array(track.mode, object)
        labels["sweep_fixed_angle"] = (), track.fixed_angle, {"units": "degree"}
    return part.drop_vars("sweep", errors="ignore").assign_coords(labels)


def root(nodes: list[xr.Dataset], of_a_sweep: dict) -> xr.Dataset:
    names = np.array([node_name(number) for number in range(len(nodes))], object)
    angles = [float(node.get("sweep_fixed_angle", "nan")) for node in nodes]
    shared = "format_version", "method", "version"
    attrs = {name: of_a_sweep[name] for name in shared if name in of_a_sweep}
    return xr.Dataset(
        {"sweep_group_name": ("sweep", names), "sweep_fixed_angle": ("sweep", angles)},
        attrs=attrs | {"sweeps": len(nodes)},
    )


def parts_of(volume: xr.Dataset | xr.DataTree) -> list[xr.Dataset]:
    """A tree's sweeps in order; or the one Dataset that this is, or that a lone node holds."""
    if not isinstance(volume, xr.DataTree):
        return [volume]
    matches = filter(None, map(_NODE.fullmatch, volume.children))
    numbered = {int(match[1]): match[0] for match in matches}
    return [volume[numbered[n]].to_dataset() for n in sorted(numbered)] or [volume.to_dataset()]
