"""SigMF. Samples are pulses, and channels are elements. Its own library decodes them."""

import hashlib
import io
import json
import re
import tarfile
import warnings
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.io.readers.stored import Contents, Variable
from cvxpsd.radar.support.extras import require
from cvxpsd.radar.support.sizes import check_size
from cvxpsd.radar.support.times import as_utc
from cvxpsd.radar.toml import LIGHT

NAME = re.compile(r"\.sigmf(-meta|-data|\.zip|(\.tar)?(\.gz|\.xz|\.bz2)?)$", re.I)
_DATATYPE = re.compile(r"([cr])(?:f(32|64)|[iu](8|16|32))(_[lb]e)?")
_CLOCK = 0.1  # seconds by which a capture's timestamp may be off, without meaning a gap


def read_sigmf(path: Path) -> Contents:
    if path.suffix.lower() not in (".sigmf-meta", ".sigmf-data"):
        members = _archived(path)
        metas = [name for name in members if name.lower().endswith(".sigmf-meta")]
        if not metas:
            raise ValueError("the archive holds no .sigmf-meta file")
        variables = []
        for name in metas:
            meta = json.loads(members[name])
            own = PurePosixPath(name)
            data = members[_data_name(name, meta, list(members))]
            variables.append(_recording(own.stem if len(metas) > 1 else "samples", meta, data))
        return Contents("SigMF", variables)
    names = [each.name for each in path.parent.iterdir()]
    meta_path = path.with_name(_partner(path.stem, ".sigmf-meta", names))
    meta = json.loads(meta_path.read_bytes())
    data_path = path.with_name(_data_name(meta_path.name, meta, names))
    check_size("the data", (data_path.stat().st_size,), 1)
    variable = _recording("samples", meta, data_path.read_bytes())
    return Contents("SigMF", [variable], companions=[meta_path, data_path])


def _archived(path: Path) -> dict[str, bytes]:
    def read(members: Iterator[tuple[str, int, Callable[[], bytes]]]) -> dict[str, bytes]:
        contents = {}
        total = 0
        for name, size, load in members:
            total += size
            check_size("the archive", (total,), 1)
            if not PurePosixPath(name).name.startswith("._"):  # macOS adds these
                contents[name] = load()
        return contents

    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as zipped:
            return read((m.filename, m.file_size, partial(zipped.read, m)) for m in zipped.filelist)
    with tarfile.open(path) as tar:
        files = ((member, tar.extractfile(member)) for member in tar if member.isfile())
        return read((member.name, member.size, file.read) for member, file in files if file)


def _partner(stem: str, suffix: str, names: list[str]) -> str:
    for name in names:
        if name.startswith(stem) and name[len(stem) :].lower() == suffix:
            return name
    raise ValueError(f"{stem}{suffix} is missing from beside it")


def _data_name(meta_name: str, meta: dict[str, Any], names: list[str]) -> str:
    if meta["global"].get("core:metadata_only"):
        raise ValueError("it is metadata only, with no samples")
    stem = meta_name[: -len(".sigmf-meta")]
    named = meta["global"].get("core:dataset")
    if named:
        whole = meta_name[: meta_name.rfind("/") + 1] + PurePosixPath(named).name
        if whole in names or f"{stem}.sigmf-data" not in names:  # an archive may rename it
            return _partner(whole, "", names)
    return _partner(stem, ".sigmf-data", names)


def _recording(name: str, meta: dict[str, Any], data: bytes) -> Variable:
    top = meta["global"]
    captures = meta.get("captures") or [{}]
    stated = top.get("core:sha512")
    if stated and stated.lower() != hashlib.sha512(data).hexdigest():
        raise ValueError("its data are damaged or cut short, since they do not match core:sha512")
    datatype = str(top.get("core:datatype"))
    kind = _DATATYPE.fullmatch(datatype)
    if not kind:
        raise ValueError(f"core:datatype must be like cf32_le or ci16_le, got {datatype!r}")
    channels = top.get("core:num_channels") or 1
    size = channels * int(kind[2] or kind[3]) // 8 * (2 if kind[1] == "c" else 1)
    # Indices count from the start of the stream, of which this file may be a later part.
    starts = np.array([each.get("core:sample_start", 0) for each in captures], np.int64)
    offset = top.get("core:offset", 0)
    if starts[0] < offset:  # some writers count from the start of the file even so
        offset = 0
    starts -= offset
    data = data[: len(data) - top.get("core:trailing_bytes", 0)]
    headers = [each.get("core:header_bytes", 0) for each in captures]
    samples = _decode(_without_headers(data, starts * size, headers, size), datatype, channels)
    ends = (
        x.get("core:sample_start", 0) + x.get("core:sample_count", 0)
        for x in meta.get("annotations", ())
    )
    if max(ends, default=0) - offset > len(samples):
        warnings.warn("a SigMF annotation lies beyond the last sample", stacklevel=1)
    rate = top.get("core:sample_rate")
    samples = _with_gaps(samples, starts, captures, rate)
    attrs = {"prt": 1 / rate} if rate else {}
    carriers = {each["core:frequency"] for each in captures if "core:frequency" in each}
    if len(carriers) > 1:
        warnings.warn(
            "the SigMF captures are at different frequencies, and are joined", stacklevel=1
        )
    elif any(carriers):
        attrs["wavelength"] = LIGHT / carriers.pop()
    dims = ("pulse", "element")[: samples.ndim]
    return Variable(name, samples.shape, samples.dtype, samples.__getitem__, dims, {"radar": attrs})


def _without_headers(data: bytes, starts: NDArray, headers: list[int], size: int) -> bytes:
    """`starts` are in bytes of samples."""
    if (np.diff(starts) < 0).any():
        raise ValueError("its captures must be in order of core:sample_start")
    after = starts + np.cumsum(headers)
    before = after - headers
    kept = b"".join(data[a:b] for a, b in zip([0, *after], [*before, len(data)], strict=True))
    if after[-1] > len(data) or len(kept) % size or not kept:
        raise ValueError(
            "its data are damaged or cut short, since they end inside a capture or a sample"
        )
    return kept


def _decode(data: bytes, datatype: str, channels: int) -> NDArray:
    fields = {"core:datatype": datatype, "core:num_channels": channels}
    with warnings.catch_warnings(action="ignore"):
        handle = require("sigmf", "sigmf", "reading SigMF").SigMFFile(global_info=fields)
        handle.set_data_file(data_buffer=io.BytesIO(data), skip_checksum=True)
        return handle.read_samples()


def _with_gaps(samples: NDArray, starts: NDArray, captures: list[dict], rate: Any) -> NDArray:
    """With NaN for the samples that `core:global_index` says were lost."""
    lost = np.zeros(len(starts), np.int64)
    shift = None
    for i, capture in enumerate(captures):
        if "core:global_index" in capture:
            ahead = capture["core:global_index"] - int(starts[i])
            own = captures[0].get("core:sample_start", 0) - int(starts[0]) if i else ahead
            lost[i] = ahead - (own if shift is None else shift)
            shift = ahead
    if lost.min() < 0:
        raise ValueError(f"core:global_index runs backwards at capture {lost.argmin()}")
    dated = [i for i, capture in enumerate(captures) if "core:datetime" in capture]
    if rate and len(dated) > 1:
        times = as_utc("core:datetime", [captures[i]["core:datetime"] for i in dated])
        whole = all(times == times.astype("M8[s]"))  # then they may have been rounded to seconds
        extra = (
            np.diff(times) / np.timedelta64(1, "s")
            - np.diff((starts + lost.cumsum())[dated]) / rate
        )
        if abs(extra).max() > max(1 if whole else _CLOCK, 1.5 / rate):
            warnings.warn(
                f"the SigMF captures' times imply a gap of {abs(extra).max():.3g} s, which no"
                " core:global_index declares; they are joined",
                stacklevel=1,
            )
    if not lost.any():
        return samples
    check_size("the recording with its gaps", (sum(map(int, lost)), *samples.shape[1:]), 8)
    return np.insert(samples, np.repeat(starts, lost), np.nan, axis=0)
