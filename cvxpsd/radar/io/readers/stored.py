"""What every reader returns: the variables in a file, not yet loaded."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.pipeline.pulse_times import PulseTimes

MAX_BYTES = 4 * 2**30  # of any one array that is loaded whole

Index = tuple[slice, ...]


def check_size(name: str, shape: tuple[int, ...], itemsize: int, advice: str = "") -> None:
    if (size := math.prod(shape) * itemsize) > MAX_BYTES:
        raise ValueError(
            f"{name} of shape {shape} is too large to hold in memory: {size / 2**30:,.1f} GiB,"
            f" and the limit is {MAX_BYTES / 2**30:g} GiB{advice}"
        )


@dataclass(frozen=True)
class Variable:
    """An array in a file. `load` takes a slice for each axis, and reads no more than it must."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[Index], NDArray]
    dims: tuple[str, ...] | None = None
    attrs: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, name: str, array: NDArray, dims: tuple[str, ...] | None = None) -> "Variable":
        return cls(name, array.shape, array.dtype, array.__getitem__, dims)

    @property
    def short_name(self) -> str:
        """Without its group or struct."""
        return self.name.replace("/", ".").rpartition(".")[2]

    def whole(self) -> NDArray:
        check_size(repr(self.name), self.shape, self.dtype.itemsize)
        return np.asarray(self.load((slice(None),) * len(self.shape)))


@dataclass
class Contents:
    format: str
    variables: list[Variable]
    attrs: dict[str, Any] = field(default_factory=dict)
    companions: list[Path] = field(default_factory=list)  # all its files, if there are several
    skipped: list[str] = field(default_factory=list)  # what it holds that is not read, and why
    # What a reader knows of its one variable, if the file has no variables to say it with.
    coords: dict[str, Any] = field(default_factory=dict)
    pulse_times: PulseTimes | None = None
    notes: list[str] = field(default_factory=list)  # for `cvxpsd info`
