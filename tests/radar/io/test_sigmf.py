import hashlib
import json
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest

from cvxpsd import read

TONE = np.exp(0.3j * np.arange(64)).astype("<c8")
pytestmark = [pytest.mark.usefixtures("run"), pytest.mark.filterwarnings("error")]


def core(fields):
    return {key if ":" in key else f"core:{key}": value for key, value in fields.items()}


def recording(data=TONE, captures=({"sample_start": 0},), name="a", notes=(), **top):
    Path(top.get("dataset", f"{name}.sigmf-data")).write_bytes(bytes(data))
    top = core({"datatype": "cf32_le", "version": "1.2.0", "sample_rate": 1000} | top)
    meta = {"global": top, "captures": [*map(core, captures)], "annotations": [*map(core, notes)]}
    Path(f"{name}.sigmf-meta").write_text(json.dumps(meta))
    return f"{name}.sigmf-meta"


def archive(name, *stems):
    with tarfile.open(name, "w:" + name.partition(".sigmf")[2].strip(".")) as tar:
        for file in (f"{stem}.sigmf-{part}" for stem in stems for part in ("data", "meta")):
            tar.add(file, f"{file[0]}/{file}")
    return name


@pytest.mark.parametrize("offset", [0, 500])
def test_every_captures_header_is_skipped(offset):
    data = b"head" + bytes(TONE[:20]) + b"another" + bytes(TONE[20:]) + b"end"
    captures = [{"sample_start": offset + at, "header_bytes": n} for at, n in ((0, 4), (20, 7))]
    found = read(recording(data, captures, dataset="a.dat", trailing_bytes=3, offset=offset))
    np.testing.assert_array_equal(found, TONE)


@pytest.mark.parametrize("first", [{}, {"global_index": 0}, {"global_index": 900}])
def test_declared_gaps_become_missing_pulses(first):
    later = {"sample_start": 20, "global_index": first.get("global_index", 0) + 25}
    found = read(recording(np.delete(TONE, range(20, 25)), [{"sample_start": 0} | first, later]))
    np.testing.assert_array_equal(found, np.where(np.arange(64) // 5 == 4, np.nan, TONE))


def test_what_cannot_be_mended_is_named():
    def second(**fields):
        return recording(
            captures=[{"datetime": "2024-06-01T12:00:00Z"}, {"sample_start": 20} | fields]
        )

    with pytest.raises(ValueError, match="global_index runs backwards"):
        read(second(global_index=5))
    with pytest.raises(ValueError, match="too large"):
        read(second(global_index=10**15))
    with pytest.warns(UserWarning, match="a gap of 4.98 s"):
        read(second(datetime="2024-06-01T12:00:05Z"))
    with pytest.warns(UserWarning, match="annotation lies beyond"):
        read(recording(notes=[{"sample_start": 60, "sample_count": 9}]))
    with pytest.raises(ValueError, match="metadata only"):
        read(recording(metadata_only=True))


@pytest.mark.parametrize("name", ["b.sigmf", "b.sigmf.gz", "b.sigmf.xz", "b.sigmf.zip"])
def test_sound_archives_are_read(name):
    digest = hashlib.sha512(bytes(TONE)).hexdigest().upper()
    recording(sha512=digest, **{"antenna:gain": 3})
    name = (
        shutil.move(shutil.make_archive("../b", "zip"), name)
        if "zip" in name
        else archive(name, "a")
    )
    np.testing.assert_array_equal(read(name), TONE)


def test_each_recording_in_an_archive_has_its_own_metadata():
    recording(), recording(2 * TONE, name="b", sample_rate=4000)
    with pytest.raises(ValueError, match=r"several complex arrays, a \(64,\), b"):
        read(archive("two.sigmf", "a", "b"))
    found = read("two.sigmf", var="b")
    assert (found == 2 * TONE).all() and "prt = 0.00025" in found.attrs["radar"]
