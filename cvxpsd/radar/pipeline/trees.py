"""A volume as an `xarray.DataTree` of sweeps, laid out as xradar's are."""

import re

import xarray as xr

from cvxpsd.radar.pipeline import sweeps

_NODE = re.compile(r"sweep_(\d+)")


def node_name(number: int) -> str:
    return f"sweep_{number}"


def as_tree(parts: list[xr.Dataset]) -> xr.DataTree:
    """Of I/Q or of results, with rays along `ray`."""
    nodes = {}
    for number, part in enumerate(parts):
        labels: dict = {"sweep_number": number}
        if "azimuth" in part.coords and part.azimuth.dims == ("ray",):
            track = sweeps.track(part, "ray")
            labels["sweep_mode"] = track.mode
            labels["sweep_fixed_angle"] = (), track.fixed_angle, {"units": "degree"}
        nodes[node_name(number)] = part.drop_vars("sweep", errors="ignore").assign_coords(labels)
    angles = [float(node.get("sweep_fixed_angle", "nan")) for node in nodes.values()]
    root = xr.Dataset(
        {"sweep_group_name": ("sweep", list(nodes)), "sweep_fixed_angle": ("sweep", angles)},
        attrs=root_attributes(parts[0].attrs, len(parts)),
    )
    return xr.DataTree.from_dict({"/": root, **nodes})


def root_attributes(of_a_sweep: dict, count: int) -> dict:
    shared = "format_version", "method", "version"
    return {name: of_a_sweep[name] for name in shared if name in of_a_sweep} | {"sweeps": count}


def parts_of(volume: xr.Dataset | xr.DataTree) -> list[xr.Dataset]:
    """A tree's sweeps in order; or the one Dataset that this is, or that a lone node holds."""
    if not isinstance(volume, xr.DataTree):
        return [volume]
    matches = filter(None, map(_NODE.fullmatch, volume.children))
    numbered = {int(match[1]): match[0] for match in matches}
    return [volume[numbered[n]].to_dataset() for n in sorted(numbered)] or [volume.to_dataset()]
