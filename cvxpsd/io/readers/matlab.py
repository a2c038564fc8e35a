"""MATLAB v4 to v7, through SciPy. A struct's fields are named `struct.field`."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import io

from cvxpsd.io.readers.hdf5 import matlab_shape
from cvxpsd.io.readers.stored import Contents, Variable, check_size

_SKIPPED = ("cell", "sparse", "object", "function", "opaque", "unknown")


def read_mat(path: Path) -> Contents:
    # These versions load whole, so every variable's claim is checked first.
    with path.open("rb") as file:
        listed = [entry for entry in io.whosmat(file) if entry[2] not in _SKIPPED]
        for name, shape, kind in listed:
            advice = "; save it with -v7.3, which streams"
            check_size(repr(name), shape, {"struct": 4096, "double": 16}.get(kind, 8), advice)
        names = [name for name, _, _ in listed]
        loaded = io.loadmat(file, variable_names=names)
    return Contents("MATLAB", [found for name in names for found in _walk(name, loaded[name])])


def _walk(name: str, value: object) -> Iterator[Variable]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names is None:
        yield Variable.of(name, value.reshape(matlab_shape(value.shape)))
        return
    for i, record in enumerate(value.ravel(order="F")):
        for key in value.dtype.names:
            yield from _walk(
                f"{name}({i + 1}).{key}" if value.size > 1 else f"{name}.{key}", record[key]
            )
