"""Where a result's rays point: which dimension holds them, and how they make up sweeps."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from cvxpsd.radar.pipeline.fields import METERS_PER_SECOND
from cvxpsd.radar.support import units

_STILL = 0.3  # degrees; an antenna that moves less is pointing
_VERTICAL = 5.0  # degrees from the zenith or the nadir, within which a beam points there
_IN_PLANE = 2.0  # degrees by which the rays of an RHI may stray from its plane
_HIGH = 60.0  # degrees of elevation, which an RHI must reach to have passed over the top

# The modes that a file may state in `scan_mode`, by IWRF's numbers. The angles tell the others.
DECLARED = {2: "coplane", 7: "idle", 11: "sunscan", 17: "sunscan_rhi"}
DECLARED |= dict.fromkeys((3, 16), "rhi") | dict.fromkeys((9, 14), "elevation_surveillance")
SLICES = "rhi", "sunscan_rhi", "elevation_surveillance"  # which hold their azimuth
TURNS = "azimuth_surveillance", "sector"

# The coordinates of each ray from a moving platform, with their units.
PLATFORM = {"latitude": "degrees_north", "longitude": "degrees_east", "altitude": "meters"}
PLATFORM |= dict.fromkeys(("heading", "roll", "pitch", "drift", "rotation", "tilt"), "degrees")
PLATFORM |= {f"{way}_velocity": METERS_PER_SECOND for way in ("eastward", "northward", "vertical")}


class Track(NamedTuple):
    """How a single beam moved during one sweep. What is not known is NaN.

    Attributes:
        mode: as CfRadial names it.
        azimuth, elevation: of each ray. Past the zenith, an RHI's elevation runs on beyond 90°.
        fixed_angle: the one of those that it held.
    """

    mode: str
    azimuth: NDArray
    elevation: NDArray
    fixed_angle: float


def range_dim(spectra: xr.Dataset) -> Hashable:
    """The gate dimension that runs outwards: that of the `range` coordinate, or else the last."""
    gates = [dim for dim in spectra.power.dims if dim != "source"]
    if not gates:
        raise ValueError("spectra must have several gates, got one")
    ranged = "range" in spectra.coords and spectra["range"].ndim == 1
    return spectra["range"].dims[0] if ranged else gates[-1]


def ray_dim(spectra: xr.Dataset) -> Hashable | None:
    """The dimension of a single beam's `azimuth` or `elevation`, if it has one for each ray."""
    if spectra.sizes["source"] == 1 and spectra.power.ndim > 2:
        for name in ("azimuth", "elevation"):
            if name in spectra.coords and spectra[name].ndim == 1:
                dim = spectra[name].dims[0]
                return None if dim == range_dim(spectra) else dim
    return None


def _pointing(sweep: xr.Dataset, name: str, dim: Hashable) -> NDArray:
    known = sweep.angle.values[0] if name == "elevation" and "angle" in sweep.coords else np.nan
    values = units.of(sweep[name], "angle").values if name in sweep.coords else known
    return np.broadcast_to(values, sweep.sizes[dim]).astype(float)


def split(spectra: xr.Dataset) -> list[xr.Dataset]:
    """A single beam's rays, sweep by sweep."""
    dim = ray_dim(spectra)
    if "sweep" not in spectra.coords or spectra.sweep.dims != (dim,):
        return [spectra]
    edges = np.flatnonzero(np.diff(spectra.sweep.values)) + 1
    return [spectra.isel({dim: rays}) for rays in np.split(np.arange(spectra.sizes[dim]), edges)]


def without_transitions(sweep: xr.Dataset) -> xr.Dataset:
    """Less the rays on the way to or from another sweep, unless it has no others."""
    if "antenna_transition" not in sweep.coords or sweep.antenna_transition.all():
        return sweep
    moving = sweep.antenna_transition
    return sweep.isel({moving.dims[0]: moving.values == 0}) if moving.ndim else sweep


def track(sweep: xr.Dataset, dim: Hashable | None = None) -> Track:
    """Of the rays along `dim`; by default, those of a result."""
    dim = dim or ray_dim(sweep)
    steady = without_transitions(sweep)
    azimuth = _pointing(sweep, "azimuth", dim)
    elevation = _pointing(sweep, "elevation", dim)
    turn = _pointing(steady, "azimuth", dim)
    rise = _pointing(steady, "elevation", dim)
    known = np.isfinite(turn + rise)
    if known.any():
        turn = turn[known]
        rise = rise[known]
    turn = np.nan_to_num(turn)
    rise = np.nan_to_num(rise)

    declared = DECLARED.get(int(np.median(steady.coords.get("scan_mode", 0))))
    off_plane = abs(np.sin(np.deg2rad(turn - turn[0])) * np.cos(np.deg2rad(rise)))
    in_plane = rise.max() > _HIGH and (off_plane < np.deg2rad(_IN_PLANE)).all()
    if not declared and (abs(abs(rise) - 90) < _VERTICAL).all():
        return Track("vertical_pointing", azimuth, elevation, _middle(rise))
    if in_plane:
        azimuth, elevation = _onward(azimuth, elevation, turn[0])
        turn, rise = _onward(turn, rise, turn[0])
    mode = declared or _mode(turn, rise)
    return Track(mode, azimuth, elevation, _middle(turn) % 360 if mode in SLICES else _middle(rise))


def _onward(azimuth: NDArray, elevation: NDArray, ahead: float) -> tuple[NDArray, NDArray]:
    """Describe the rays that face away from the azimuth `ahead` by an elevation past 90°."""
    behind = np.cos(np.deg2rad(azimuth - ahead)) < 0
    azimuth = np.where(behind, (azimuth + 180) % 360, azimuth)
    elevation = np.where(behind, 180 - elevation, elevation)
    return azimuth, elevation


def _mode(azimuth: NDArray, elevation: NDArray) -> str:
    turned = np.ptp(np.unwrap(azimuth, period=360))
    raised = np.ptp(np.unwrap(elevation, period=360))
    if max(turned, raised) < _STILL:
        return "pointing"
    whole = turned * (len(azimuth) + 1) / len(azimuth) > 330
    if raised > turned:
        return "rhi"
    return "azimuth_surveillance" if whole else "sector"


def _middle(degrees: NDArray) -> float:
    return float(np.sort(np.unwrap(degrees, period=360))[len(degrees) // 2])
