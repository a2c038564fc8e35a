"""NetCDF's classic formats. SciPy reads the first two, and CDF-5 needs the netCDF4 library."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.io import netcdf_file

from cvxpsd.radar.io.readers import cf
from cvxpsd.radar.io.readers.stored import Contents, Index, Variable
from cvxpsd.radar.support.extras import require


@contextmanager
def _opened(path: Path, large: bool) -> Iterator[Any]:
    if not large:
        with netcdf_file(path) as file:
            yield file
        return
    with require("netCDF4", "netcdf", f"reading {path}, which is CDF-5,").Dataset(path) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        # The library gives zeros for whatever lies beyond the end of the file.
        if sum(v.size * v.dtype.itemsize for v in file.variables.values()) > path.stat().st_size:
            raise ValueError("it is cut short")
        yield file


def _attrs(stored: Any) -> dict[str, Any]:
    return dict(stored._attributes if _is_scipy(stored) else stored.__dict__)


def _is_scipy(stored: Any) -> bool:
    return type(stored).__module__.startswith("scipy")


def _values(stored: Any) -> Any:
    return stored.data if _is_scipy(stored) else stored


def _load(path: Path, large: bool, name: str, index: Index) -> NDArray:
    with _opened(path, large) as file:
        values = np.array(_values(file.variables[name])[index or ...])
        return cf.unpack(values, _attrs(file.variables[name]), netcdf=True)


def _described(name: str, stored: Any, load: Any) -> Variable:
    attrs = _attrs(stored)
    dtype = cf.unpacked_type(_values(stored).dtype, attrs, netcdf=True)
    return Variable(name, stored.shape, dtype, partial(load, name), stored.dimensions, attrs)


def read_classic(path: Path, large: bool) -> Contents:
    with _opened(path, large) as file:
        load = partial(_load, path, large)
        variables = [_described(name, each, load) for name, each in file.variables.items()]
        return Contents("NetCDF CDF-5" if large else "NetCDF classic", variables, _attrs(file))
