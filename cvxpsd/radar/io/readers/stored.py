"""What every reader returns, which is a file's variables, not yet loaded; and how each fails."""

import errno
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.pipeline.pulse_times import PulseTimes
from cvxpsd.radar.support.sizes import check_size

_UNSUPPORTED = re.compile("version|not supported|unsupported|encrypted|no numpy equivalent", re.I)

Index = tuple[slice, ...]


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a library raises into one error that names the file and the cause."""
    try:
        yield
    except (ImportError, PermissionError, Warning):
        raise
    except Exception as error:
        if (
            isinstance(error, MemoryError)
            or "memory allocation failed" in str(error).lower()
            or getattr(error, "errno", 0) == errno.ENOMEM
        ):
            raise MemoryError(f"cannot read {path}: out of memory") from None
        raise ValueError(f"cannot read {path}: {_cause(error)}") from None


def _cause(error: Exception) -> str:
    message = str(error) or type(error).__name__
    if type(error) is ValueError:
        return message
    if isinstance(error, BlockingIOError):
        return "another program has it open for writing"
    if isinstance(error, OSError) and (error.errno or 0) > 0 and error.errno != errno.EINVAL:
        return os.strerror(error.errno or 0).lower()
    if isinstance(error, NotImplementedError) or _UNSUPPORTED.search(message):
        return f"it uses a version or a feature that the installed libraries lack ({message})"
    return f"it is damaged or cut short ({message})"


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
