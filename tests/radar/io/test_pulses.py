import contextlib
import struct
import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from pulse_files import IQ, pulse_packets, settings_packets

from cvxpsd import Radar, estimate, read
from cvxpsd.radar.io.readers.pulses import samples

CODES = np.random.default_rng(0).integers(2**16, size=(200, 2, 7, 2))


def rvp8(count=16, tag="rvpts", **info):
    def block(kind, fields):
        lines = [f"{tag}Pulse{kind} start", *(f"{k}={v}" for k, v in fields.items())]
        return "\n".join([*lines, f"{tag}Pulse{kind} end\n"]).encode()

    usual = {"iPolarization": 3, "fSyClkMHz": 72, "fWavelengthCM": 5, "fSaturationDBM": 0}
    usual |= {
        "fRangeMaskRes": 100,
        "iRangeMask": "1877 0",
        "iSampleSize": 8,
        "fNoiseDBm": "-70 -71",
    }
    pulses = (
        block("Hdr", {"iTimeUTC": 10**9, "iMSecUTC": i, "iSeqNum": i, "iAz": 16384, "iEl": 65445}
              | {"iPrevPRT": 72000, "iNextPRT": 72000, "iNumVecs": 7, "iVIQPerBin": 2})
        + CODES[i].astype("<u2").tobytes()
        for i in range(count)
    )  # fmt: skip
    return [block("Info", usual | info), *pulses]


def as_pulses(iq):
    return iq.transpose("ray", "pulse", "polarization", "gate").values.reshape(-1, 2, 5)


def test_the_samples_match_lrose(data):
    files = [p for p in (data / "time_series").iterdir() if p.suffix != ".npz"]
    assert len(files) >= 7
    for path in files:
        known, iq = np.load(path.with_suffix(".npz")), read(path)
        found = iq.transpose("ray", "pulse", "polarization", "gate").values
        np.testing.assert_allclose(found.reshape(known["iq"].shape), known["iq"], rtol=2e-4)
        np.testing.assert_allclose(iq["range"], known["range_m"])
        assert abs(iq.time.values[0].astype(float) / 1e9 - known["time"][:32].mean()) < 1e-3


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("encoding", samples.TYPES)
def test_every_encoding_in_either_byte_order(load, encoding, order):
    parts, packing = IQ[..., None].view(float), {"scale": 1e-3, "offset": 0.25}
    body, wanted = parts if encoding == 1 else ((parts - 0.25) / 1e-3).round(), IQ
    if encoding == samples.DBM_AND_PHASE:
        body = np.stack([(20 * np.log10(abs(IQ)) - 0.25) / 2e-3, np.angle(IQ) * 32767 / np.pi], -1)
        body, packing = body.round(), {"scale": 2e-3, "offset": 0.25}
    if encoding == samples.SIGMET_FLOAT16:  # 1, −1, and the least steps of each sign
        body = np.resize([0xE000, 0xD800, 0x0001, 0x0FFF], parts.shape)
        wanted = np.resize([1 - 1j, (1 - 1j) / 2**24], IQ.shape) * 10 ** (6 / 20)
    body = body.astype(order + samples.TYPES[encoding])
    each = pulse_packets(order=order, body=body, encoding=encoding, **packing)
    found = load(settings_packets(order), *each, pulses=16)
    np.testing.assert_allclose(
        as_pulses(found), wanted[:32], rtol=1e-3, atol=1e-3 * (encoding != 4)
    )


def test_the_radar_comes_from_the_file(load):
    turning = (358 + np.arange(32) / 8) % 360
    iq = load(settings_packets(dwell=16), *pulse_packets(prt=[1e-3, 1.5e-3], azimuth=turning))
    wanted = {"noise": [0.1, 10**-0.7], "constant": -30, "zdr_offset": 0.5, "phidp_offset": -30}
    wanted |= {"site": (40, -105, 1700), "prt": [1e-3, 1.5e-3], "polarizations": "HV"}
    assert iq.attrs["radar"] == "format_version = 2\n" + iq.attrs["radar"].partition("\n")[2]
    found = estimate(iq)
    assert found.attrs["radar"] == Radar(wavelength=0.1, **wanted).to_toml()
    np.testing.assert_allclose(found.azimuth, [358.9375, 0.9375])
    np.testing.assert_allclose(found["range"], 500 + 150 * np.arange(5))
    with pytest.raises(ValueError, match="unlike the radar's"):
        estimate(iq, Radar(wavelength=0.1, prt=1e-3, polarizations="HV"))


@pytest.mark.parametrize(
    "change",
    [
        {"number": np.arange(60) + (np.arange(60) >= 20)},
        {"number": 0, "time": 1.7e9 + 1e-3 * np.arange(60) + 0.5 * (np.arange(60) >= 20)},
        {"sweep": np.arange(60) // 20 > 0},
        {"scan": np.where(np.arange(60) < 20, 8, 3)},
    ],
    ids=["lost pulse", "pause", "sweep", "scan"],
)
def test_a_ray_never_spans_a_break(load, change):
    found = load(settings_packets(), *pulse_packets(60, **change), pulses=16)
    np.testing.assert_allclose(as_pulses(found), IQ[np.r_[:16, 20:52]], rtol=1e-6)


def test_a_change_of_rate_is_another_mode(load):
    parts = settings_packets(), *pulse_packets(80, [1e-3] * 24 + [1.25e-3] * 56)
    with pytest.warns(UserWarning, match="only mode 1 is read.*mode 0: 1 ray at 1 ms"):
        found = load(*parts, pulses=16)
    np.testing.assert_allclose(as_pulses(found), IQ[24:72], rtol=1e-6)
    assert "prt = 0.001\n" in load(*parts, pulses=16, mode=0).attrs["radar"]
    with pytest.raises(ValueError, match="--mode must be 0 to 1"):
        load(*parts, pulses=16, mode=2)


def test_every_ray_starts_alike_in_its_pattern(load):
    found = load(settings_packets(), *pulse_packets(48, [1e-3, 1.5e-3]), pulses=15)
    np.testing.assert_allclose(as_pulses(found), IQ[np.r_[:15, 16:31, 32:47]], rtol=1e-6)
    dual = load(settings_packets(), *pulse_packets(96, [9e-4] * 16 + [12e-4] * 16), pulses=32)
    assert dual.sizes["ray"] == 3 and estimate(dual).velocity.max() > 80


def test_the_dwell_is_asked_for_if_the_file_has_none(load):
    with pytest.raises(ValueError, match="give --pulses"):
        load(settings_packets(), *pulse_packets())
    with pytest.raises(ValueError, match="32 pulses, and a ray needs 64; give fewer --pulses"):
        load(settings_packets(), *pulse_packets(), pulses=64)


@pytest.mark.parametrize("lost", [1, 50, 200, 300])
@pytest.mark.parametrize("parts", [[settings_packets(), *pulse_packets(17)], rvp8(17)], ids=len)
def test_a_last_pulse_that_is_cut_short_loses_only_itself(load, parts, lost):
    with pytest.warns(UserWarning, match="ends within its last"):
        found = load(*parts[:-1], parts[-1][: -min(lost, len(parts[-1]) - 9)], pulses=8)
    xr.testing.assert_identical(found, load(*parts[:-1], pulses=8))


@pytest.mark.parametrize("which", [5, 27])
@pytest.mark.parametrize(("at", "value"), [(4, 2**31 - 1), (4, 0), (108, 2**30), (112, 10**6)])
def test_a_lying_length_keeps_the_rays_before_it(load, which, at, value):
    parts = pulse_packets()
    parts[which] = parts[which][:at] + struct.pack("<i", value) + parts[which][at + 4 :]
    if which < 8:
        with pytest.raises(ValueError, match=r"claims .* damaged"):
            load(settings_packets(), *parts, pulses=8)
    else:
        with pytest.warns(UserWarning, match=r"claims .* damaged"):
            found = load(settings_packets(), *parts, pulses=8)
        np.testing.assert_allclose(as_pulses(found), IQ[:24], rtol=1e-6)


def test_an_archive_keeps_the_rays_before_its_damage(load):
    with pytest.warns(UserWarning, match="no header begins at byte"):
        found = load(*rvp8(24)[:20], b"\0" * 99, *rvp8(24)[20:])
    xr.testing.assert_identical(found, load(*rvp8(16)))


def test_a_lying_count_in_an_archive_is_refused(load):
    parts = rvp8()
    parts[3] = parts[3].replace(b"iNumVecs=7", b"iNumVecs=9999999999")
    with pytest.raises(ValueError, match="claims 9,999,999,999 samples"):
        load(*parts)


@pytest.mark.parametrize("info", [{"iPhaseModSeq": 1}, {"iPhaseModSeq": 2, "iMajorMode": 15}])
def test_an_archives_samples_have_no_phase_code_left_in_them(load, info):
    xr.testing.assert_identical(load(*rvp8(**info)), load(*rvp8()))


@pytest.mark.parametrize("tag", ["rvp8", "rvpts"])
def test_an_archive_follows_its_range_mask(load, tag):
    found = load(*rvp8(tag=tag))
    assert found.shape == (2, 5, 2, 8) and found["range"].values.tolist() == [
        200,
        400,
        600,
        800,
        900,
    ]
    np.testing.assert_allclose([found.azimuth[0], found.elevation[0]], [90, -0.5], atol=1e-3)


@pytest.mark.parametrize(
    "whole",
    [settings_packets(dwell=8) + b"".join(pulse_packets(16)), b"".join(rvp8())],
    ids=["iwrf", "rvp8"],
)
@settings(max_examples=200)
@given(
    st.lists(
        st.tuples(
            st.floats(0, 1),
            st.integers(0, 4),
            st.binary(max_size=4)
            | st.sampled_from([b"\xff" * 4, b"-", b"9" * 30, b"nan", b"\xff\xff\xff\x7f"]),
        ),
        min_size=1,
        max_size=4,
    )
)
def test_fuzzed_files_are_read_or_refused_in_our_own_words(tmp_path_factory, whole, edits):
    raw, path = bytearray(whole), tmp_path_factory.getbasetemp() / "fuzzed"
    for place, length, new in edits:
        at = 24 + int(place * (len(raw) - 24))
        raw[at : at + (len(new) if length else 3)] = new
    path.write_bytes(raw)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        try:
            iq = read(path)
        except ValueError as error:
            assert "cut short (" not in str(error)  # which would be an exception that was not meant
            return
        assert iq.nbytes < 100 * len(raw)
        with contextlib.suppress(ValueError):
            assert estimate(iq, workers=1).status.size == iq.sizes["ray"] * iq.sizes["gate"]
