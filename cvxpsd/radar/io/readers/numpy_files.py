"""NumPy's .npy and .npz, and raw binary. Headers are checked before anything is allocated."""

import math
import zipfile
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from cvxpsd.radar.io.readers.stored import Contents, Index, Variable
from cvxpsd.radar.support.sizes import check_size


def _header(file: IO[bytes], size: int, name: str) -> tuple[tuple[int, ...], bool, np.dtype]:
    version = npy.read_magic(file)[0]
    if version > 3:
        raise ValueError(f"{name} has version {version} of the .npy format, and 1 to 3 are read")
    read = npy.read_array_header_1_0 if version == 1 else npy.read_array_header_2_0
    shape, fortran, dtype = read(file)
    wanted = math.prod(shape) * dtype.itemsize
    held = size - file.tell()
    if not dtype.hasobject and not 0 <= wanted <= held:
        raise ValueError(
            f"{name} is cut short: its header claims shape {shape}, or {wanted:,} bytes,"
            f" and it holds {held:,}"
        )
    return shape, fortran, dtype


def _mapped(path: Path, layout: dict[str, Any], index: Index) -> NDArray:
    # The map is dropped after each read, so that a long job's memory stays flat.
    return np.array(np.memmap(path, mode="r", **layout)[index])


def read_npy(path: Path) -> Contents:
    with path.open("rb") as file:
        shape, fortran, dtype = _header(file, path.stat().st_size, "the array")
        layout = {"dtype": dtype, "shape": shape, "offset": file.tell(), "order": "CF"[fortran]}
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which are never loaded; save a numeric array")
    return Contents("NumPy .npy", [Variable("array", shape, dtype, partial(_mapped, path, layout))])


def read_npz(path: Path) -> Contents:
    @cache
    def member(name: str) -> NDArray:
        with zipfile.ZipFile(path) as archive, archive.open(name) as file:
            return npy.read_array(file, allow_pickle=False)

    def load(name: str, shape: tuple[int, ...], dtype: np.dtype, index: Index) -> NDArray:
        check_size(repr(name), shape, dtype.itemsize, "; save it as .npy or HDF5, which stream")
        return member(name)[index]

    variables = []
    with zipfile.ZipFile(path) as archive:
        for info in archive.infolist():
            name = info.filename
            if name.endswith(".npy"):
                with archive.open(info) as file:
                    shape, _, dtype = _header(file, info.file_size, repr(name))
                variables.append(
                    Variable(name[:-4], shape, dtype, partial(load, name, shape, dtype))
                )
    return Contents("NumPy .npz", variables)


def read_raw(path: Path, dtype: Any, shape: Any) -> Contents:
    """`shape` counts complex samples, and may hold one −1. A real `dtype` means I, Q, I, Q…"""
    if dtype is None or shape is None:
        raise ValueError("raw binary needs both --dtype and --shape, such as int16 and 100,8,128")
    try:
        kind = np.dtype(dtype)
    except (TypeError, ValueError, SyntaxError):
        kind = np.dtype(object)
    if kind.kind not in "iufc":
        raise ValueError(
            f"dtype must be a number type such as int16, >i2 or complex64, got {dtype!r}"
        )
    try:
        sizes = [
            int(n) for n in (shape.split(",") if isinstance(shape, str) else np.atleast_1d(shape))
        ]
    except ValueError:
        sizes = [0]
    if sizes.count(-1) > 1 or any(n < 1 and n != -1 for n in sizes):
        raise ValueError(
            f"shape must be sizes such as 100,8,128, with at most one -1; got {shape!r}"
        )
    pair = [] if kind.kind == "c" else [2]
    held = path.stat().st_size
    wanted = abs(math.prod(sizes + pair)) * kind.itemsize
    fits = held % wanted == 0 if -1 in sizes else held == wanted
    if not fits:
        raise ValueError(
            f"it holds {held:,} bytes, but --shape {shape} of {kind} I/Q needs"
            f" {'a multiple of ' if -1 in sizes else ''}{wanted:,}"
        )
    full = tuple(held // wanted if n == -1 else n for n in sizes + pair)
    load = partial(_mapped, path, {"dtype": kind, "shape": full})
    return Contents("raw binary", [Variable("array", full, kind, load)])
