"""Every sweep of a file of pulses, as a tree whose samples are read when they are needed."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.core import indexing

from cvxpsd.radar import toml
from cvxpsd.radar.io.readers.formats import open_sweeps
from cvxpsd.radar.io.readers.recording import Recording, arrange
from cvxpsd.radar.pipeline.trees import as_tree


def read_volume(path: str | os.PathLike, *, pulses: int | None = None) -> xr.DataTree:
    """All the sweeps of an IWRF or RVP8 file. `estimate` and `to_cfradial` take such trees.

    Args:
        path: of the file.
        pulses: in each ray; by default, the radar's own dwell.

    Returns:
        The nodes `sweep_0`, `sweep_1` and so on, in the order of time. Each has `iq` as `read`
        gives it, `sweep_mode` and `sweep_fixed_angle`. Rays between sweeps are kept, and marked by
        `antenna_transition`. Where the interval changes from ray to ray, `ray_prt` holds it.
    """
    path = Path(path)
    parts = []
    for contents in open_sweeps(path, pulses=pulses):
        if "sweep" not in contents.coords:
            raise ValueError(f"{path} is not an IWRF or RVP8 file, so it has no sweeps; use read")
        both = toml.parse(contents.attrs["radar"]).get("polarizations") == "HV"
        recording = arrange(path, contents, None, None, False, both)
        iq = recording.labelled(indexing.LazilyIndexedArray(_Samples(recording)))
        parts.append(iq.assign_attrs(radar=contents.attrs["radar"]).to_dataset())
    return as_tree(parts)


class _Samples(xr.backends.BackendArray):
    """Reads the rays and gates that are asked for, as xarray's guide to backends describes."""

    def __init__(self, recording: Recording) -> None:
        self.recording = recording
        self.shape = tuple(recording.sizes.values())
        self.dtype = recording.variable.dtype

    def __getitem__(self, key: Any) -> Any:
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self._load)

    def _load(self, key: tuple) -> NDArray:
        picks = [np.arange(size)[each] for size, each in zip(self.shape, key, strict=True)]
        if not all(pick.size for pick in picks):
            return np.empty(self.shape, self.dtype)[key]
        values = self.recording.load(tuple(slice(pick.min(), pick.max() + 1) for pick in picks))
        for axis, pick in reversed(list(enumerate(picks))):
            if not np.array_equal(pick - pick.min(), np.arange(values.shape[axis])):
                values = values.take(pick - pick.min(), axis)
        return values
