"""MATLAB v4 to v7, through SciPy. A struct's fields are named `struct.field`."""

from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np
from scipy.io import matlab

from cvxpsd.radar.io.readers.hdf5 import matlab_shape
from cvxpsd.radar.io.readers.stored import Contents, Variable
from cvxpsd.radar.support.sizes import check_size

_SKIPPED = ("cell", "sparse", "object", "function", "opaque", "unknown")
_ADVICE = "; save it with -v7.3, which streams"


def read_mat(path: Path) -> Contents:
    contents = Contents("MATLAB", [])
    with path.open("rb") as file:
        # SciPy cannot list a file that holds an object, so each variable is taken by itself.
        old = matlab.matfile_version(file)[0] == 0
        check_size("the file", (path.stat().st_size,), 1, _ADVICE)
        for name, part in [("", file)] if old else matlab.varmats_from_mat(file):
            if name == "None":
                contents.skipped.append("a string or another object")
            elif name or old:  # the one without a name holds the objects' contents
                contents.variables += _variables(part, contents.skipped)
    return contents


def _variables(file: IO[bytes], skipped: list[str]) -> Iterator[Variable]:
    for name, shape, kind in matlab.whosmat(file):
        if kind in _SKIPPED:
            skipped.append(f"{name}, a {kind} array")
        else:  # it loads whole, so its claim is checked first
            check_size(repr(name), shape, {"struct": 4096, "double": 16}.get(kind, 8), _ADVICE)
            yield from _walk(name, matlab.loadmat(file, variable_names=[name])[name])


def _walk(name: str, value: object) -> Iterator[Variable]:
    if type(value) is not np.ndarray or value.dtype == object:  # an object, a sparse matrix, a cell
        return
    if value.dtype.names is None:
        yield Variable.of(name, value.reshape(matlab_shape(value.shape)))
        return
    for i, record in enumerate(value.ravel(order="F")):
        for key in value.dtype.names:
            yield from _walk(
                f"{name}({i + 1}).{key}" if value.size > 1 else f"{name}.{key}", record[key]
            )
