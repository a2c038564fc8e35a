"""HDF5, and the formats built on it: NetCDF-4 and MATLAB v7.3. Also classic NetCDF."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from cvxpsd.io.readers.stored import Contents, Index, Variable, check_size

_NETCDF_UNWRITTEN = 9.969209968386869e36


def _unpack(values: NDArray, attrs: Mapping[str, Any]) -> NDArray:
    """Apply NetCDF's conventions for missing and packed values."""
    if values.dtype.kind not in "iuf":
        return values
    missing = [np.ravel(attrs[key]) for key in ("_FillValue", "missing_value") if key in attrs]
    if values.dtype.kind == "f" and values.itemsize >= 4:
        missing.append(np.array([_NETCDF_UNWRITTEN], values.dtype))
    holes = np.isin(values, np.concatenate(missing)) if missing else np.False_
    if "scale_factor" in attrs or "add_offset" in attrs:
        scale, offset = (
            np.ravel(attrs.get(k, v))[0] for k, v in (("scale_factor", 1), ("add_offset", 0))
        )
        values = values * np.float64(scale) + offset
    return np.where(holes, np.nan, values) if holes.any() else values


def _load(path: Path, name: str, matlab: bool, index: Index) -> NDArray:
    with h5py.File(path, "r") as file:
        stored = file[name]
        check_size(f"a chunk of {name!r}", stored.chunks or (), stored.dtype.itemsize)
        if matlab and stored.attrs.get("MATLAB_class") == b"char":
            return np.array(stored[()].astype("<u2").tobytes().decode("utf-16-le"))
        if matlab:  # MATLAB stores its axes in reverse
            return stored[index[::-1]].T if len(index) == stored.ndim else stored[()].ravel()[index]
        return _unpack(np.asarray(stored[index]), stored.attrs)


def _dims(stored: h5py.Dataset) -> tuple[str, ...] | None:
    names = [
        dim.label or (dim[0].name.rpartition("/")[2] if len(dim) else f"dim_{i}")
        for i, dim in enumerate(stored.dims)
    ]
    return None if all(name == f"dim_{i}" for i, name in enumerate(names)) else tuple(names)


def matlab_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """MATLAB has no vectors, only matrices with one row or column."""
    return (shape[0] * shape[1],) if len(shape) == 2 and 1 in shape else shape


def read_hdf5(path: Path, matlab: bool) -> Contents:
    variables = []

    def visit(name: str, stored: Any) -> None:
        if not isinstance(stored, h5py.Dataset) or stored.shape is None or name.startswith("#"):
            return
        if "netCDF dimension but not" in str(stored.attrs.get("NAME")):
            return
        if stored.external:  # it could name any file on the reader's machine
            return
        shape = matlab_shape(stored.shape[::-1]) if matlab else stored.shape
        dtype, load = stored.dtype, partial(_load, path, name, matlab)
        if h5py.check_string_dtype(dtype) or stored.attrs.get("MATLAB_class") == b"char":
            dtype = np.dtype("U1")
        variables.append(
            Variable(
                name.replace("/", ".") if matlab else name,
                shape,
                dtype,
                load,
                _dims(stored),
                stored.attrs.get("units"),
            )
        )

    with h5py.File(path, "r") as file:
        file.visititems(visit)
        kind = "MATLAB v7.3" if matlab else "NetCDF-4" if "_NCProperties" in file.attrs else "HDF5"
        return Contents(kind, variables, dict(file.attrs))


def read_netcdf3(path: Path) -> Contents:
    from scipy.io import netcdf_file

    def load(name: str, index: Index) -> NDArray:
        with netcdf_file(path) as file:
            return _unpack(
                np.array(file.variables[name].data[index]), file.variables[name]._attributes
            )

    with netcdf_file(path) as file:
        variables = [
            Variable(
                name,
                v.shape,
                v.data.dtype,
                partial(load, name),
                v.dimensions,
                getattr(v, "units", None),
            )
            for name, v in file.variables.items()
        ]
        return Contents("NetCDF classic", variables, dict(file._attributes))
