"""A file's I/Q, with its axes in order, read a piece at a time."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from cvxpsd.radar import toml
from cvxpsd.radar.geometry import ARRAY_KEYS, Radar, channels, has_array
from cvxpsd.radar.io.readers import complex_forms, metadata
from cvxpsd.radar.io.readers.formats import open_file
from cvxpsd.radar.io.readers.layout import settle
from cvxpsd.radar.io.readers.stored import Contents, Index, Variable, reading
from cvxpsd.radar.pipeline.pulse_times import PulseTimes
from cvxpsd.radar.support.encoding import as_text
from cvxpsd.radar.support.sizes import check_size
from cvxpsd.radar.timing import MIN_PULSES, is_even

TOO_MANY_GATES = "; choose one gate with --gate, or stream them all with -o NAME.zarr"


@dataclass(frozen=True)
class Recording:
    """Axis i is axis `order[i]` of the variable, is called `dims[i]`, and is cut to `picks[i]`."""

    path: Path
    contents: Contents
    variable: Variable
    order: tuple[int, ...]
    dims: tuple[str, ...]
    picks: tuple[range | int, ...]
    settled_by: str  # what named the axes
    coords: dict[str, xr.Variable]
    core: tuple[str, ...]  # the dims that are not gates
    pulse_times: PulseTimes | None

    @property
    def radar_keys(self) -> dict[str, Any]:
        """What the variable and its pulses' times say of the radar."""
        prt = self.pulse_times and self.pulse_times.prt()
        own = self.variable.attrs.get("radar")
        if not isinstance(own, dict):
            own = toml.parse(as_text(own)) if "=" in as_text(own) else {}
        return ({"prt": prt} if prt else {}) | own

    @property
    def sizes(self) -> dict[str, int]:
        return {
            d: len(p) for d, p in zip(self.dims, self.picks, strict=True) if isinstance(p, range)
        }

    @property
    def gates(self) -> dict[str, int]:
        return {dim: size for dim, size in self.sizes.items() if dim not in self.core}

    def pick(self, dim: str, which: slice | int) -> "Recording":
        picks = [
            p[which] if d == dim and isinstance(p, range) else p
            for d, p in zip(self.dims, self.picks, strict=True)
        ]
        coords = {k: v.isel({dim: which}, missing_dims="ignore") for k, v in self.coords.items()}
        return replace(self, picks=tuple(picks), coords=coords)

    def load(self, region: Index = ()) -> NDArray:
        """The samples of a region of the gates."""
        cuts = iter(region)
        index = [slice(None)] * len(self.order)
        for axis, pick in zip(self.order, self.picks, strict=True):
            part = (
                pick[next(cuts, slice(None))] if isinstance(pick, range) else range(pick, pick + 1)
            )
            index[axis] = slice(part.start, part.stop)
        with reading(self.path):
            shape = tuple(cut.stop - cut.start for cut in index)
            check_size(
                repr(self.variable.name), shape, self.variable.dtype.itemsize, TOO_MANY_GATES
            )
            values = self.variable.load(tuple(index)).transpose(self.order)
        single = tuple(0 if isinstance(pick, int) else slice(None) for pick in self.picks)
        middle = complex_forms.mid_scale(values.flat[:4096])
        if middle:
            warnings.warn(
                f"{self.path} holds whole numbers around {middle:g}, as an unsigned converter gives"
                " them. Subtract that from I and Q, or else use the clutter filter",
                stacklevel=1,
            )
        return np.ascontiguousarray(values[single], self.variable.dtype.newbyteorder("="))

    def labelled(self, values: Any = None) -> xr.DataArray:
        """With these `values` standing for its samples, or else with them all loaded."""
        coords: dict[str, Any] = dict(self.coords)
        if "polarization" in self.core and self.sizes["polarization"] == 2:
            coords["polarization"] = "polarization", ["H", "V"]
        times = self.pulse_times
        if times and (times.in_seconds or not is_even(np.diff(times.values))):
            coords["pulse_time"] = times.coordinate()
        samples = xr.Variable(tuple(self.sizes), self.load() if values is None else values)
        attrs = metadata.instrument_attributes(self.contents)
        return xr.DataArray(samples, coords, name=self.variable.name, attrs=attrs)

    @property
    def layout(self) -> str:
        return "(" + ", ".join(f"{dim} {size}" for dim, size in self.sizes.items()) + ")"

    def check_fits(self, radar: Radar) -> None:
        if self.pulse_times is not None:
            self.pulse_times._replace(name=f"{self.path}: {self.pulse_times.name}").check(radar.prt)
        if channels(radar) > 1 and self.sizes.get("polarization") != 2:
            raise ValueError(
                f"{self.path} has shape {self.variable.shape}, read as {self.layout}, but H and V"
                " need an axis of two; name it polarization in --axes"
            )
        if self.sizes.get("element", 1) != radar.shape[0] or self.sizes["pulse"] < MIN_PULSES:
            needs = f"{radar.shape[0]} elements" if has_array(radar) else "a single beam"
            raise ValueError(
                f"{self.path} has shape {self.variable.shape}, read as {self.layout}, but the"
                f" radar needs (..., {radar.shape[0]}, pulses): {needs}, and {MIN_PULSES}"
                f" pulses or more; {self._remedy(radar)}"
            )

    def _remedy(self, radar: Radar) -> str:
        stored = self.variable.shape
        fits = [i for i, size in enumerate(stored) if size == radar.shape[0] and has_array(radar)]
        if self.settled_by != "the file" and len(stored) > 1 and (fits or not has_array(radar)):
            names = dict.fromkeys(range(len(stored)), "gate") | dict.fromkeys(fits[-1:], "element")
            others = [i for i in reversed(names) if names[i] == "gate"]
            names[max(others, key=lambda i: stored[i] >= MIN_PULSES)] = "pulse"
            return f"name the axes as they are stored, such as --axes {','.join(names.values())}"
        if "element" not in self.sizes:
            return "for a single beam, give --wavelength and --prt alone"
        return f"give --elements {self.sizes['element']} if the radar is wrong, or else --axes"


def arrange(
    path: Path,
    contents: Contents,
    var: str | None,
    axes: str | Sequence[str] | None,
    elements: bool | None,
    both: bool = False,
    ranged: bool = True,
) -> Recording:
    """Whether the radar has an axis of `elements`, if that is known, and `both` polarisations.

    The file's own ranges are left out unless `ranged`.
    """
    with reading(path):
        pair = complex_forms.choose_h_and_v(contents, var)
        variable = pair[0] if pair else complex_forms.choose(contents, var)
        both = both and not pair
        if 0 in variable.shape or not variable.shape:
            raise ValueError(f"{variable.name!r} is empty, with shape {variable.shape}")
        own = variable.dims if axes is not None else metadata.dimension_names(contents, variable)
        stored, order, dims, core, settled_by = settle(variable.shape, own, axes, elements, both)
        sizes = {dim: variable.shape[i] for dim, i in zip(dims, order, strict=True)}
        times = metadata.pulse_times(contents, (own or stored)[order[-1]], sizes["pulse"])
        gates = {dim: sizes[dim] for dim in dims[:-core]}
        renamed = {(variable.dims or stored)[i]: dim for i, dim in zip(order, gates, strict=False)}
        coords = metadata.coordinates(contents, variable, gates, renamed, ranged)
    if pair:
        variable = complex_forms.stacked(*pair)
        at = len(gates)
        core += 1
        order = (*order[:at], len(order), *order[at:])
        dims = (*dims[:at], "polarization", *dims[at:])
    picks = tuple(range(variable.shape[axis]) for axis in order)
    coords |= {name: xr.as_variable(each) for name, each in contents.coords.items()}
    return Recording(
        path, contents, variable, order, dims, picks, settled_by, coords, dims[-core:], times
    )


def read(
    path: str | os.PathLike,
    *,
    var: str | None = None,
    axes: str | Sequence[str] | None = None,
    dtype: Any = None,
    shape: str | Sequence[int] | None = None,
    radar: Radar | None = None,
    pulses: int | None = None,
    mode: int | None = None,
) -> xr.DataArray:
    """Complex I/Q (..., element, pulse), or (..., pulse) for a single beam, from a file.

    If the file describes its radar, `attrs["radar"]` holds that as TOML, and `estimate` uses it
    when given none.

    Args:
        path: NumPy, MATLAB, HDF5, NetCDF, SigMF, IWRF, RVP8, text or raw binary; see docs/files.md.
        var: which variable, if there are several; or two, as "H,V", for the polarisations.
        axes: their names as stored, such as "pulse,element", if the file has none.
        dtype: of raw binary, such as "int16".
        shape: of raw binary, in complex samples.
        radar: checked against the shape. A single beam makes every leading axis a gate.
        pulses: in each ray of an IWRF or RVP8 file; by default, the radar's own dwell. Such a file
            gives (ray, gate, polarization, pulse), with `range`, `azimuth`, `elevation` and `time`.
        mode: which of that file's ways of pulsing to read; by default, the one with most rays.
            `read_volume` reads them all.
    """
    path = Path(path)
    contents = open_file(path, dtype, shape, pulses, mode)
    with reading(path):
        keys = metadata.radar_keys(contents) if radar is None else {}
    elements = None if radar is None else has_array(radar)
    if "velocity_positive" in keys:  # it came from Radar.to_toml, so the description is whole
        elements = bool(ARRAY_KEYS & set(keys))
    both = (radar.polarizations if radar else keys.get("polarizations")) == "HV"
    recording = arrange(path, contents, var, axes, elements, both)
    if radar is not None:
        recording.check_fits(radar)
    else:
        keys = recording.radar_keys | keys
    return recording.labelled().assign_attrs({"radar": toml.write(keys)} if keys else {})
