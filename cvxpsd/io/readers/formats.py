"""Recognises a file by its first bytes, or failing that its name, and hands it to a reader."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cvxpsd.io.readers import hdf5, matlab, numpy_files, sigmf_files
from cvxpsd.io.readers.pulses import iwrf, rays, rvp8
from cvxpsd.io.readers.stored import Contents
from cvxpsd.io.readers.text import table as text
from cvxpsd.support.encoding import decode


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one error that names the file."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", module="sigmf")  # it only warns of a cut-short file
            yield
    except (ImportError, PermissionError):
        raise
    except Exception as error:
        ours = type(error) is ValueError
        why = error if ours else f"it is damaged or cut short ({error or type(error).__name__})"
        raise ValueError(f"cannot read {path}: {why}") from None


def open_file(
    path: Path,
    dtype: Any = None,
    shape: Any = None,
    pulses: int | None = None,
    mode: int | None = None,
) -> Contents:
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
        if rvp8.START.match(head) or (iwrf.byte_order(head) and not raw):
            stream = (iwrf.read_iwrf if iwrf.byte_order(head) else rvp8.read_rvp8)(path)
            return rays.as_rays(stream, pulses, mode)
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
    if suffix in (".sigmf", ".sigmf-meta", ".sigmf-data"):
        return sigmf_files.read_sigmf(path)
    if head.startswith(b"\x93NUMPY"):
        return numpy_files.read_npy(path)
    if head.startswith(b"PK") and suffix not in (".xlsx", ".ods", ".txt", ".csv"):
        return numpy_files.read_npz(path)
    if any(head.startswith(b"\x89HDF", offset) for offset in (0, 512, 1024, 2048)):
        return hdf5.read_hdf5(path, matlab=head.startswith(b"MATLAB"))
    if head[:4] in (b"CDF\x01", b"CDF\x02"):
        return hdf5.read_netcdf3(path)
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
    return text.read_text(path)


def _not_as_named(suffix: str) -> str:
    return f"it does not begin as a {suffix} file does, so it is damaged or cut short"


def _is_text(head: bytes) -> bool:
    try:
        return not any(
            c < " " and c not in "\t\r\n\f\x1a" for c in decode(head[: len(head) // 4 * 4])
        )
    except UnicodeDecodeError:
        return b"\0" not in head
