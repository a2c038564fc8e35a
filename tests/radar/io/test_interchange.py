"""What a file states reaches CfRadial with the meaning that the specification gives it."""

from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pulse_files as files
import pyart
import pytest
import xarray as xr
import xradar
from pulse_files import packet, pulse_packets, settings_packets, weather

from cvxpsd import estimate, read, read_volume, to_cfradial

HEAD = settings_packets(dwell=32)
TURN = [{"azimuth": 10 * k} for k in range(4)]


@pytest.fixture
def export(load, tmp_path):
    def exported(*parts):
        to_cfradial(estimate(load(*parts), method="pulse-pair"), tmp_path / "a.nc")
        return tmp_path / "a.nc"

    return exported


def test_every_text_attribute_is_characters(export):
    with h5py.File(export(HEAD, *pulse_packets(64))) as file:
        for item in file, *file.values():
            kinds = [item.attrs.get_id(name).get_type() for name in item.attrs]
            strings = [each for each in kinds if isinstance(each, h5py.h5t.TypeStringID)]
            assert not any(each.is_variable_str() for each in strings), item.name
        assert file["VEL"].attrs["coordinates"] == b"elevation azimuth range"


def test_the_instrument_and_its_calibration_are_exported(export):
    radar = pyart.io.read_cfradial(str(export(HEAD, *pulse_packets(64, pulse_width=1.5))))
    stated = radar.instrument_parameters | radar.radar_calibration
    for name, value in {
        "radar_beam_width_h": 0.92,
        "radar_beam_width_v": 0.94,
        "pulse_width": 1.5e-6,
        "n_samples": 32,
        "unambiguous_range": 149_896.229,
        "r_calib_pulse_width": 1.5e-6,
        "r_calib_noise_vc": -7,
        "r_calib_receiver_gain_hc": 36,
        "r_calib_base_dbz_1km_hc": -40,
        "r_calib_zdr_correction": 0.5,
        "r_calib_system_phidp": 30,
        "r_calib_index": 0,
    }.items():
        np.testing.assert_allclose(stated[name]["data"], value, rtol=1e-6, err_msg=name)
    assert radar.metadata["instrument_name"] == "SPOL"
    velocity, phase = radar.fields["VEL"], radar.fields["PHIDP"]
    assert (velocity["fold_limit_lower"], phase["fold_limit_upper"]) == (-25, 180)
    assert velocity["units"] == "meters per second"
    assert radar.fields["STATUS"]["is_discrete"] == "true"


@pytest.mark.parametrize(("platform", "north", "kind"), [(2, 0, "vehicle"), (4, 120, "aircraft")])
def test_only_a_platform_that_moves_is_mobile(export, platform, north, kind, recwarn):
    still = {"north": north, "east": 0, "up": 0}
    fixes = [packet(files.GEOREFERENCE, latitude=41 + jitter, **still) for jitter in (0, 2e-5)]
    pulses = pulse_packets(64)
    head = settings_packets(dwell=32, info={"platform": platform})
    path = export(head, fixes[0], *pulses[:32], fixes[1], *pulses[32:])
    with netCDF4.Dataset(path) as file:
        assert netCDF4.chartostring(file["platform_type"][:]) == kind
        assert (file.platform_is_mobile == "true") == (file["latitude"].ndim == 1) == (north > 0)
    if not north:
        assert (
            "x" in xradar.io.open_cfradial1_datatree(path).xradar.georeference()["sweep_0"].coords
        )


def test_a_tree_is_the_same_in_netcdf_and_zarr(run):
    rays = [ray | {"sweep": n, "prt": 1e-3 * (1 + n)} for n in (0, 1) for ray in TURN]
    Path("scan").write_bytes(b"".join(weather(rays)))
    for name in "a.nc", "a.zarr":
        assert run("estimate", "scan", "-o", name, "--workers", 1, "--method", "fourier")[0] == 0
    netcdf = xr.open_datatree("a.nc").load()
    zarr = xr.open_datatree("a.zarr", engine="zarr", consolidated=False).load()
    assert netcdf.attrs == zarr.attrs and zarr["sweep_1"].sweep_mode == "sector"
    assert set(netcdf.groups) == set(zarr.groups)
    for one, other in ((netcdf[name], zarr[name]) for name in netcdf.groups):
        xr.testing.assert_allclose(one.to_dataset(), other.to_dataset())
        assert one.attrs.items() <= other.attrs.items()


def test_a_part_that_xarray_saved_still_describes_its_radar(load, tmp_path):
    part = load(HEAD, *pulse_packets(96))[1:, :3]
    part.to_netcdf(tmp_path / "part.nc", engine="h5netcdf")
    again = read(tmp_path / "part.nc")
    assert again.attrs == part.attrs
    xr.testing.assert_allclose(estimate(again).power, estimate(part).power)


@pytest.mark.parametrize("prf", [950, 1013, 10_000])
def test_a_clock_of_milliseconds_makes_no_gaps(load, prf):
    time = 1000 + np.arange(192) * 1000 // prf / 1000
    assert load(HEAD, *pulse_packets(192, 1 / prf, time=time)).sizes["ray"] == 6
    paused = time + 0.02 * (np.arange(192) > 40)
    assert load(HEAD, *pulse_packets(192, 1 / prf, time=paused)).sizes["ray"] == 5


def test_dual_prf_with_unequal_blocks_is_unfolded(load):
    gaps = np.tile([1e-3] * 32 + [4e-3 / 3] * 24, 3)
    tone = 10 * np.exp(-4j * np.pi / 0.1 * 35 * (gaps.cumsum() - gaps))
    body = (tone[:, None, None] + 0.1 * files.IQ[:168]).astype("<c8")
    iq = load(HEAD, *pulse_packets(168, gaps, body=body), reader=read_volume)
    np.testing.assert_allclose(estimate(iq)["sweep_0"].mean_velocity, 35, atol=0.2)


def test_the_phase_that_a_pulse_was_sent_with_is_taken_out(load):
    code = np.cumsum(-22.5 * np.arange(32) ** 2) % 360
    body = (files.IQ[:32] * np.exp(1j * np.radians(code))[:, None, None]).astype("<c8")
    head = settings_packets(dwell=32, phase_mode=3)
    iq = load(head, *pulse_packets(body=body, tx_phase=code))
    np.testing.assert_allclose(iq[0], files.IQ[:32].T, atol=1e-5)


@pytest.mark.parametrize("by_notice", [False, True])
def test_the_end_of_a_sweep_is_acted_on(load, by_notice):
    flags = (np.arange(96) == 31) & (not by_notice)
    pulses = pulse_packets(96, sweep=-1, events=flags.astype(int))
    notice = packet(files.EVENT, events=(0, by_notice, 0, 0))
    assert load(HEAD, *pulses[:32], notice, *pulses[32:]).sweep.values.tolist() == [0, 1, 1]


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        (packet(files.ANTENNA, angles=(1.5, 0)), "antenna's angles, which is ignored"),
        (packet(files.CORRECTION), "georeference, which is ignored"),
        (packet(0x77770012, body=b"<gas_attenuation>0.016</gas_attenuation>"), "not applied"),
    ],
    ids=["antenna", "georeference", "gas"],
)
def test_what_is_ignored_gets_a_warning(load, extra, words):
    with pytest.warns(UserWarning, match=words):
        load(HEAD, extra, *pulse_packets())


def test_info_names_what_is_left_out(run):
    body = np.zeros((32, 3, 5), "<c8")
    head = settings_packets(dwell=32, mode=7) + packet(files.POWER) + packet(files.ANTENNA)
    Path("scan").write_bytes(head + b"".join(pulse_packets(body=body, channels=3)))
    _, out, errors = run("info", "scan")
    assert "channel 1, the cross-polar" in out and "channel 2" in out and "transmit power" in out
    assert not errors


@pytest.mark.parametrize("key", ["fGdrOffset=0.75", "iPhaseModSeq=3", "fGasAttenuation=0.016"])
def test_an_rvp8_key_that_is_not_applied_gets_a_warning(data, load, key):
    text = (data / "time_series" / "rvp8.tsarchive").read_bytes()
    with pytest.warns(UserWarning, match=f"{key.partition('=')[0]}|by gases"):
        iq = load(text.replace(b"fSyClkMHz=", key.encode() + b"\nfSyClkMHz=", 1))
    assert '"site_name": "SYNTH"' in iq.attrs["instrument"]
