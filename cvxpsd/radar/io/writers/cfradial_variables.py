"""The sweeps that are exported, and how CfRadial 1.4 stores a variable."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from cvxpsd.radar.geometry import Radar
from cvxpsd.radar.instrument import Instrument

MISSING = -9999


class Sweep(NamedTuple):
    """What is not known is NaN."""

    fields: dict[str, NDArray]  # (rays, gates), by their names in a result
    by_ray: dict[str, NDArray]  # (rays,), by CfRadial's names
    metres: NDArray  # (gates,)
    radar: Radar
    instrument: Instrument
    mode: str
    fixed_angle: float

    @property
    def rays(self) -> int:
        return len(self.by_ray["time"])


def by_ray(sweeps: list[Sweep], name: str, otherwise: float = np.nan) -> NDArray:
    return np.concatenate([each.by_ray.get(name, np.full(each.rays, otherwise)) for each in sweeps])


def variable(dims: Any, values: Any, long_name: str, units: str = "", **more: Any) -> xr.Variable:
    attrs = {"long_name": long_name} | ({"units": units} if units else {}) | more
    values = np.asarray(values)
    if values.dtype.kind == "U":
        encoding = {"dtype": "S1", "char_dim_name": "string_length"}
        return xr.Variable(dims, values.astype("S32"), attrs, encoding)
    fill = values.dtype.type(MISSING) if np.isnan(values).any() else None
    return xr.Variable(dims, values, attrs, {"_FillValue": fill})


def with_text_as_characters(dataset: xr.Dataset) -> xr.Dataset:
    """h5netcdf writes bytes as NC_CHAR. A str would be NC_STRING, which Radx cannot read."""
    for attrs in dataset.attrs, *(each.attrs for each in dataset.variables.values()):
        attrs |= {key: np.bytes_(x.encode()) for key, x in attrs.items() if isinstance(x, str)}
    return dataset
