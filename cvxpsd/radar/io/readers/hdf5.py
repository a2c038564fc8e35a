"""HDF5, and the formats built on it: NetCDF-4 and MATLAB v7.3."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.io.readers import cf, hdf5_sources
from cvxpsd.radar.io.readers.stored import Contents, Index, Variable
from cvxpsd.radar.support.encoding import as_text
from cvxpsd.radar.support.sizes import check_size

_NETCDF_MARKS = {"_NCProperties", "_Netcdf4Dimid", "_Netcdf4Coordinates", "_nc3_strict"}
_MATLAB_READ = "double", "single", "int", "uint", "char", "struct"  # how their classes begin


def _attrs(stored: Any) -> dict[str, Any]:
    attrs = {}
    for key in stored.attrs.keys() - {"DIMENSION_LIST", "REFERENCE_LIST", "MATLAB_fields"}:
        try:
            attrs[key] = stored.attrs[key]
        except (OSError, TypeError):  # of a type that NumPy lacks, so not one that we use
            continue
    return {key: value for key, value in attrs.items() if not isinstance(value, h5py.Empty)}


def _load(path: Path, name: str, matlab: bool, netcdf: bool, index: Index) -> NDArray:
    with h5py.File(path, "r") as file:
        stored = file[name]
        check_size(f"a chunk of {name!r}", stored.chunks or (), stored.dtype.itemsize)
        if matlab and stored.attrs.get("MATLAB_class") == b"char":
            return np.array(stored[()].astype("<u2").tobytes().decode("utf-16-le"))
        if matlab:  # MATLAB stores its axes in reverse
            return stored[index[::-1]].T if len(index) == stored.ndim else stored[()].ravel()[index]
        if h5py.check_string_dtype(stored.dtype):
            return np.asarray(stored.asstr(errors="replace")[index], str)
        attrs = _attrs(stored)
        if not netcdf and np.any(np.frombuffer(np.asarray(stored.fillvalue).tobytes(), "u1")):
            attrs.setdefault("_FillValue", stored.fillvalue)
        return cf.unpack(hdf5_sources.read(stored, index), attrs, netcdf)


def _dims(stored: h5py.Dataset) -> tuple[str, ...] | None:
    if stored.is_scale and stored.ndim == 1:
        return (stored.name.rpartition("/")[2],)
    names = [
        dim.label or (dim[0].name.rpartition("/")[2] if len(dim) else f"dim_{i}")
        for i, dim in enumerate(stored.dims)
    ]
    return None if all(name == f"dim_{i}" for i, name in enumerate(names)) else tuple(names)


def matlab_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """MATLAB has no vectors, only matrices with one row or column."""
    return (shape[0] * shape[1],) if len(shape) == 2 and 1 in shape else shape


def _datasets(file: h5py.File, matlab: bool, skipped: list[str]) -> Iterator[tuple[str, Any]]:
    """Each once, under its own name rather than a link's."""
    hard: list[tuple[str, Any]] = [("", file)]
    linked: list[tuple[str, Any]] = []
    seen = set()
    while hard or linked:
        name, stored = (hard or linked).pop(0)
        if stored in seen or (matlab and not _is_matlab_array(name, stored, skipped)):
            continue
        seen.add(stored)
        if isinstance(stored, h5py.Dataset):
            yield name, stored
        for key in stored if isinstance(stored, h5py.Group) else ():
            link = stored.get(key, getlink=True)
            whole = f"{name}/{key}".lstrip("/")
            target = hdf5_sources.follow(stored, key)
            if isinstance(link, h5py.HardLink):
                hard.append((whole, stored[key]))
            elif target is not None:
                linked.append((whole, target))
            else:
                where = f" in {link.filename}" if isinstance(link, h5py.ExternalLink) else ""
                skipped.append(f"{whole}, a link to {link.path}{where}, which is missing")


def _is_matlab_array(name: str, stored: Any, skipped: list[str]) -> bool:
    kind = as_text(stored.attrs.get("MATLAB_class")) or "struct"
    kind = "sparse matrix" if "MATLAB_sparse" in stored.attrs else kind
    if not kind.startswith(_MATLAB_READ) or "MATLAB_object_decode" in stored.attrs:
        skipped.append(f"{name.replace('/', '.')}, a {kind}")
        return False
    return not name.startswith("#") and "MATLAB_empty" not in stored.attrs


def read_hdf5(path: Path, matlab: bool) -> Contents:
    with h5py.File(path, "r") as file:
        kind = "MATLAB v7.3" if matlab else "NetCDF-4" if "_NCProperties" in file.attrs else "HDF5"
        contents = Contents(kind, [], _attrs(file))
        files = [path]
        for name, stored in _datasets(file, matlab, contents.skipped):
            attrs = _attrs(stored)
            text = h5py.check_string_dtype(stored.dtype)
            if stored.shape is None or "netCDF dimension but not" in str(attrs.get("NAME")):
                continue
            if stored.external:  # it could name any file on the reader's machine
                contents.skipped.append(f"{name}, which is stored as raw bytes in another file")
            elif text or not stored.dtype.hasobject:
                netcdf = bool(_NETCDF_MARKS & {*attrs, *contents.attrs})
                dtype = cf.unpacked_type(stored.dtype, attrs, netcdf)
                contents.variables.append(
                    Variable(
                        name.replace("/", ".") if matlab else name,
                        matlab_shape(stored.shape[::-1]) if matlab else stored.shape,
                        np.dtype("U1") if text or attrs.get("MATLAB_class") == b"char" else dtype,
                        partial(_load, path, name, matlab, netcdf),
                        _dims(stored),
                        attrs,
                    )
                )
                files += [source for source, _ in hdf5_sources.of(stored)]
        existing = (each.resolve() for each in dict.fromkeys(files) if each.exists())
        contents.companions = list(dict.fromkeys(existing))
        return contents
