"""Recognises a file by its first bytes, or failing that its name, and hands it to a reader."""

from pathlib import Path
from typing import Any

import h5py

from cvxpsd.radar.io.readers import hdf5, matlab, netcdf_classic, numpy_files, sigmf_files
from cvxpsd.radar.io.readers.pulses import iwrf, rvp8
from cvxpsd.radar.io.readers.pulses.scan import Scan
from cvxpsd.radar.io.readers.stored import Contents, reading
from cvxpsd.radar.io.readers.text.series import read_text
from cvxpsd.radar.support.encoding import decode


def open_file(
    path: Path,
    dtype: Any = None,
    shape: Any = None,
    pulses: int | None = None,
    mode: int | None = None,
) -> Contents:
    """A file of pulses gives one mode."""
    opened = _open(path, dtype, shape, pulses, mode)
    with reading(path):
        return opened.one_mode(mode) if isinstance(opened, Scan) else opened


def open_sweeps(
    path: Path, dtype: Any = None, shape: Any = None, pulses: int | None = None, join: bool = False
) -> list[Contents]:
    """A file of pulses gives `Scan.sweeps`. Any other file is one sweep."""
    opened = _open(path, dtype, shape, pulses, None)
    with reading(path):
        return opened.sweeps(join) if isinstance(opened, Scan) else [opened]


def _open(
    path: Path, dtype: Any, shape: Any, pulses: int | None, mode: int | None
) -> Contents | Scan:
    if not path.exists():
        raise FileNotFoundError(f"cannot read {path}: there is no such file")
    with reading(path):
        if not path.is_file():
            raise ValueError("it is a folder or a device, not a file")
        with path.open("rb") as file:
            head = file.read(4096)
        if not head:
            raise ValueError("it is empty")
        raw = dtype is not None or shape is not None
        if rvp8.START.match(head) or (iwrf.is_iwrf(head) and not raw):
            return Scan((iwrf.read_iwrf if iwrf.is_iwrf(head) else rvp8.read_rvp8)(path), pulses)
        if path.suffix.lower() in (".iwrf_ts", ".tsarchive") and not raw:
            raise ValueError(_not_as_named(path.suffix.lower()))
        if pulses is not None or mode is not None:
            raise ValueError("--pulses and --mode are for IWRF and RVP8 files; try --segments")
        if raw:
            if head.startswith((b"\x93NUMPY", b"PK\x03\x04", b"MATLAB", b"\x89HDF")):
                raise ValueError("it has a header, and --dtype and --shape are for raw binary")
            return numpy_files.read_raw(path, dtype, shape)
        return _by_kind(path, head, path.suffix.lower())


def _by_kind(path: Path, head: bytes, suffix: str) -> Contents:
    if sigmf_files.NAME.search(path.name):
        return sigmf_files.read_sigmf(path)
    if head.startswith(b"\x93NUMPY"):
        return numpy_files.read_npy(path)
    if head.startswith(b"PK") and suffix not in (".xlsx", ".ods", ".txt", ".csv"):
        return numpy_files.read_npz(path)
    if h5py.is_hdf5(path):
        return hdf5.read_hdf5(path, matlab=head.startswith(b"MATLAB"))
    if head[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        return netcdf_classic.read_classic(path, large=head[3] == 5)
    if head.startswith(b"\x0e\x03\x13\x01"):
        raise ValueError("it is HDF4, which is not read; convert it with h4toh5")
    if head.startswith((b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")):
        raise ValueError(
            "it is compressed; unpack it first, or give --dtype and --shape if it is raw"
        )
    if head.startswith(b"# Created by Octave"):
        raise ValueError("it is in Octave's text format; save it there with -v7")
    if (head[0] == 0x80 and head[1:2] in b"\x02\x03\x04\x05") or suffix in (".pkl", ".pickle"):
        raise ValueError("it is a pickle, which is never loaded; save the array with numpy.save")
    if suffix == ".mat" or head.startswith(b"MATLAB 5"):
        return matlab.read_mat(path)
    if suffix in (".npy", ".npz", ".h5", ".hdf5", ".nc"):
        raise ValueError(_not_as_named(suffix))
    if suffix in (".xlsx", ".ods", ".xls"):
        raise ValueError("it is a spreadsheet; save it as CSV")
    if not _is_text(head):
        raise ValueError("it is in no known format; for raw binary give --dtype and --shape")
    return read_text(path)


def _not_as_named(suffix: str) -> str:
    return f"it does not begin as a {suffix} file does, so it is damaged or cut short"


def _is_text(head: bytes) -> bool:
    try:
        return not any(
            c < " " and c not in "\t\r\n\f\x1a" for c in decode(head[: len(head) // 4 * 4])
        )
    except UnicodeDecodeError:
        return b"\0" not in head
