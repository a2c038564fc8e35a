from dataclasses import replace
from pathlib import Path

import numpy as np
import pyart
import pytest
import xarray as xr
import xradar
from helpers import SMALL, db

from cvxpsd import Radar, estimate, simulate, to_cfradial

RANGES = 500.0 * np.arange(1, 9)
IQ = xr.DataArray(simulate(SMALL, gates=8)[0], {"range": RANGES}, ("range", "element", "pulse"))


@pytest.mark.parametrize("sign", ["away", "towards"])
def test_xradar_and_pyart_read_the_moments(tmp_path, sign):
    radar, path = replace(SMALL, constant=12.0, velocity_positive=sign), tmp_path / "sweep.nc"
    to_cfradial(
        estimate(IQ, radar), path, azimuth=45, time="2024-06-01T12:00:00Z", site=(34.8, 135.5, 60)
    )
    plain = estimate(IQ, SMALL)
    in_a_beam = (10 ** (plain.snr / 10) * plain.noise / 16).where(plain.mean_velocity.notnull())
    dbz = db(in_a_beam).T + 20 * np.log10(RANGES / 1000) + 12

    volume = pyart.io.read_cfradial(str(path))
    assert (volume.scan_type, volume.fixed_angle["data"][0]) == ("rhi", 45)
    assert volume.get_nyquist_vel(0) == pytest.approx(SMALL.nyquist)
    assert volume.time["units"] == "seconds since 2024-06-01T12:00:00Z"
    sweep = xradar.io.open_cfradial1_datatree(path)["sweep_0"].ds.sortby("elevation")
    np.testing.assert_allclose(sweep.elevation, SMALL.angles)
    for name, expected in {
        "VEL": plain.mean_velocity.T,
        "WIDTH": plain.spectrum_width.T,
        "DBZ": dbz,
    }.items():
        np.testing.assert_allclose(volume.fields[name]["data"].filled(np.nan), expected, atol=1e-4)
        np.testing.assert_allclose(sweep[name], expected, atol=1e-4)


def test_a_marked_gate_has_its_status_and_no_moments(tmp_path):
    spectra, path = estimate(IQ, SMALL), tmp_path / "sweep.nc"
    spectra["status"][2] = 4
    to_cfradial(spectra, path)
    fields = pyart.io.read_cfradial(str(path)).fields
    assert (fields["STATUS"]["data"] == spectra.status.values).all()
    assert fields["VEL"]["data"].mask[:, 2].all() and not fields["VEL"]["data"].mask[:, 3].all()
    status = xradar.io.open_cfradial1_datatree(path)["sweep_0"].ds.STATUS
    assert status.flag_meanings.split()[list(status.flag_values).index(4)] == "misfit"


def test_without_the_mask_a_marked_gate_keeps_its_moments(run):
    spectra = estimate(IQ, SMALL)
    spectra["status"][2] = 4
    spectra["misfit_cause"][2] = 5
    spectra.to_netcdf("a.nc", engine="h5netcdf")
    assert run("export", "a.nc", "-o", "b.nc", "--no-mask")[0] == 0
    exported = xr.load_dataset("b.nc")
    np.testing.assert_allclose(exported.VEL, spectra.mean_velocity.T, atol=1e-4)
    np.testing.assert_allclose(exported.VEL_ERR, spectra.mean_velocity_error.T, atol=1e-4)
    assert (exported.MISFIT_CAUSE[:, 2] == 5).all()


def test_the_total_reflectivity_less_the_clutter_is_the_reflectivity(run):
    beam = Radar(wavelength=0.1, prt=1e-3, noise=1.0, constant=0.0, angles=[1.0])
    rain = simulate(beam, 64, gates=8, power=100, velocity=10, width=2, noise=1).iq
    ground = 100 * (np.arange(8) < 4)[:, None]
    np.save("a.npy", rain + ground)
    Path("r.toml").write_text(beam.to_toml())
    flags = "--radar", "r.toml", "--ranges", "1000:1000.1", "--clutter-width", 0.3
    assert run("estimate", "a.npy", *flags, "--cfradial", "a.nc")[0] == 0
    exported = xr.load_dataset("a.nc").isel(time=0)
    total = db((abs(rain + ground) ** 2).mean(axis=1) - 1)
    np.testing.assert_allclose(exported.DBZ_TOT, total, atol=0.01)
    np.testing.assert_allclose((exported.DBZ_TOT + exported.CCOR)[:4], exported.DBZ[:4], atol=0.01)
    assert (exported.CCOR[:4] < -15).all() and (exported.CCOR[4:] > -1).all()


def test_an_arrays_reflectivity_and_snr_do_not_depend_on_the_angles(tmp_path):
    def array(count):
        return replace(SMALL, angles=np.linspace(-20, 20, count), constant=0.0)

    uniform = {"power": 1.0, "velocity": 5, "width": 2, "noise": 1}
    ranges = {"range": 1000.0 + np.arange(48)}
    iq = xr.DataArray(simulate(array(161), gates=48, **uniform).iq, ranges, IQ.dims)
    in_a_plain_beam = (
        16 * (abs(simulate(array(161), gates=300, **uniform).iq.mean(axis=1)) ** 2).mean()
    )
    means = []
    for count in 9, 17, 33:
        to_cfradial(estimate(iq, array(count), workers=1), tmp_path / "a.nc")
        exported = xr.load_dataset(tmp_path / "a.nc")
        means.append([exported.DBZ.median(), exported.SNR.median()])
    assert (np.ptp(means, axis=0) < 0.7).all()
    assert means[0][1] == pytest.approx(db(in_a_plain_beam - 1), abs=1)


def test_each_azimuth_is_a_sweep(tmp_path):
    to_cfradial(estimate(IQ.expand_dims(azimuth=[10, 20]), SMALL), tmp_path / "a.nc")
    volume = pyart.io.read_cfradial(str(tmp_path / "a.nc"))
    assert volume.fixed_angle["data"].tolist() == [10, 20]
    assert "DBZ" not in volume.fields


def test_a_sweep_needs_ranges(tmp_path):
    with pytest.raises(ValueError, match="range coordinate"):
        to_cfradial(estimate(IQ.values, SMALL), tmp_path / "a.nc")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("output", ["result.nc", "result.zarr"])
def test_a_rotating_beam_goes_from_its_file_to_a_sweep(run, tmp_path, output):
    site = {"constant": -10.0, "site": [35.5, 139.25, 40], "zdr_offset": 0.5}
    radar = Radar(wavelength=0.107, prt=[1e-3, 1.5e-3], polarizations="HV", **site)
    (tmp_path / "r.toml").write_text(radar.to_toml())
    assert (
        run("simulate", "-o", "a.iwrf_ts", "--radar", "r.toml", "--rays", 24, "--gates", 6)[0] == 0
    )
    assert run("estimate", "a.iwrf_ts", "-o", output, "--plot", "a.png", "--workers", 1)[0] == 0
    assert run("export", output, "-o", "ppi.nc")[0] == 0
    truth, opened = simulate(radar, rays=24, gates=6)[1], pyart.io.read_cfradial("ppi.nc")
    assert opened.scan_type == "ppi" and opened.latitude["data"][0] == 35.5
    sweep = xradar.io.open_cfradial1_datatree("ppi.nc")["sweep_0"].ds
    np.testing.assert_allclose(sweep.azimuth, truth.azimuth, atol=1e-3)
    np.testing.assert_allclose(np.diff(sweep.time) / np.timedelta64(1, "ms"), 40, atol=1e-3)
    truth["dbz"] = (
        10
        * np.log10(truth.power.where(truth.snr > 0) * (sweep["range"].values[:, None] / 1e3) ** 2)
        - 10
    )
    strong = truth.snr.values[..., 0] > 12
    for name, own, most in (
        ("DBZ", "dbz", 1.5),
        ("VEL", "mean_velocity", 0.8),
        ("ZDR", "zdr", 0.5),
        ("PHIDP", "phidp", 3),
        ("RHOHV", "rhohv", 0.02),
    ):
        assert np.median(abs(sweep[name].values - truth[own].values[..., 0])[strong]) < most
        np.testing.assert_array_equal(opened.fields[name]["data"].filled(np.nan), sweep[name])


def test_units_are_converted_on_export(tmp_path):
    spectra = estimate(IQ.expand_dims(azimuth=[90.0]), replace(SMALL, constant=12.0), "fourier")
    other = spectra.assign_coords(
        range=("range", RANGES / 1000, {"units": "km"}),
        azimuth=("azimuth", [np.pi / 2], {"units": "rad"}),
        time=((), 90, {"units": "minutes since 2024-06-01"}),
    )
    to_cfradial(spectra, tmp_path / "a.nc", time="2024-06-01T01:30")
    to_cfradial(other, tmp_path / "b.nc")
    xr.testing.assert_allclose(*(xr.load_dataset(tmp_path / name) for name in ("a.nc", "b.nc")))
    with pytest.raises(ValueError, match="range is in 'leagues'"):
        to_cfradial(
            other.assign_coords(range=other["range"].assign_attrs(units="leagues")),
            tmp_path / "c.nc",
        )


@pytest.mark.parametrize("array", [True, False])
def test_pyart_takes_a_column_from_the_export(tmp_path, array):
    radar = SMALL if array else Radar(wavelength=0.1, prt=1e-3, angles=[2.0])
    iq = simulate(radar, gates=8, rays=1 if array else 36, power=100, velocity=3, width=1)
    dims = "azimuth", "range", *["element"] * array, "pulse"
    coords = {"range": RANGES, "azimuth": [0.0] if array else iq.truth.azimuth.values - 5}
    spectra = estimate(xr.DataArray(iq.iq, coords, dims), radar)
    to_cfradial(spectra, tmp_path / "a.nc", time="2024-06-01T12:00", site=(35, 135, 10))
    volume = pyart.io.read_cfradial(str(tmp_path / "a.nc"))
    column = pyart.util.column_vertical_profile(volume, 35.018, 135.0, 1, 1)
    assert np.nanmean(column.VEL) == pytest.approx(3, abs=0.5)
