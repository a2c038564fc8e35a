"""SigMF, through its own library. Samples are pulses, and channels are elements."""

import io
import json
import tarfile
from pathlib import Path

from cvxpsd.io.readers.stored import MAX_BYTES, Contents, Variable, check_size
from cvxpsd.radar.keys import LIGHT
from cvxpsd.support.extras import require


def _partner(path: Path, suffix: str) -> Path:
    for other in path.parent.iterdir():
        if other.stem == path.stem and other.suffix.lower() == suffix:
            return other
    raise ValueError(f"{path.stem}{suffix} is missing from its folder")


def read_sigmf(path: Path) -> Contents:
    sigmf = require("sigmf", "sigmf", "reading SigMF")
    files = []
    if path.suffix.lower() == ".sigmf":
        with tarfile.open(path) as archive:
            if sum(member.size for member in archive) > MAX_BYTES:
                raise ValueError(f"the archive is too large, at over {MAX_BYTES // 2**30} GiB")
        with path.open("rb") as file:
            handle = sigmf.SigMFArchiveReader(archive_buffer=io.BytesIO(file.read())).sigmffile
    else:
        meta = _partner(path, ".sigmf-meta")
        metadata = json.loads(meta.read_bytes())
        named = metadata["global"].get("core:dataset")
        files = [meta, meta.with_name(Path(named).name) if named else _partner(path, ".sigmf-data")]
        check_size("the data", (files[1].stat().st_size,), 1)
        handle = sigmf.SigMFFile(metadata=metadata, data_file=files[1])
    samples = handle.read_samples()
    attrs = {}
    if rate := handle.get_global_field("core:sample_rate"):
        attrs["prt"] = 1 / rate
    carriers = {capture.get("core:frequency") for capture in handle.get_captures()}
    if len(carriers) == 1 and (carrier := carriers.pop()):
        attrs["wavelength"] = LIGHT / carrier
    variable = Variable.of("samples", samples, ("pulse", "element")[: samples.ndim])
    return Contents("SigMF", [variable], attrs, files)
