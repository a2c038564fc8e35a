"""NetCDF and HDF5, against what the netCDF4 library makes of them."""

import os
import subprocess
import sys
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from helpers import BEAM, normal

from cvxpsd import Radar, estimate, read

FORMATS = "NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"
IQ = normal(0, 2, 3, 8)
pytestmark = pytest.mark.usefixtures("run")  # for its empty folder


def save(*more, coords=None, dims=("time", "range", "pulse"), **options):
    parts = {"I": (dims, IQ.real), "Q": (dims, IQ.imag)}
    xr.Dataset(parts | dict(more), coords).to_netcdf("a.nc", **options)
    return read("a.nc")


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize(
    ("dtype", "attrs"),
    [
        ("i2", {}),
        ("i4", {}),
        ("f4", {}),
        ("i2", {"valid_range": np.int16([-50, 50])}),
        ("f4", {"valid_min": np.float32(-50), "valid_max": np.float32(50)}),
        ("i2", {"missing_value": np.int16([1, 3]), "scale_factor": 0.5, "add_offset": 7.0}),
        ("i2", {"valid_max": np.int16(50), "scale_factor": 0.1}),
        ("i1", {"_Unsigned": "true", "add_offset": -128.0, "_FillValue": np.int8(-1)}),
        ("i2", {"_Unsigned": "true", "valid_max": np.int16(-50), "_FillValue": np.int16(-1)}),
    ],
)
def test_missing_and_packed_values(kind, dtype, attrs):
    with netCDF4.Dataset("a.nc", "w", format=kind) as file:
        file.createDimension("pulse", 8)
        for name in "IQ":
            v = file.createVariable(name, dtype, "pulse", fill_value=attrs.get("_FillValue"))
            v.set_auto_maskandscale(False)
            v.setncatts({key: value for key, value in attrs.items() if key != "_FillValue"})
            v[:6] = [1, -100, 3, 100, -5, 6]
    with netCDF4.Dataset("a.nc") as file:
        wanted = file["I"][:].astype(float).filled(np.nan)
    assert np.isnan(wanted).any()
    np.testing.assert_allclose(read("a.nc").real, wanted, rtol=1e-6)


def test_plain_hdf5_has_no_default_fill_but_may_set_one():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("iq", (5, 2), "i2", fillvalue=99)[:4] = -32767
    np.testing.assert_array_equal(read("a.h5").real, [-32767] * 4 + [np.nan])


@pytest.mark.parametrize("dtype", ["c8", [("r", "i2"), ("i", "i2")], [("I", "f4"), ("Q", "f4")]])
@pytest.mark.parametrize("whole", [True, False])
def test_fill_and_packing_on_complex_types(dtype, whole):
    parts = np.array(
        [[1, 2], [-999, -999], [3, 4], [5, 6]], np.dtype(dtype)[0] if dtype != "c8" else "f4"
    )
    values = parts.view(dtype)[:, 0]
    with h5py.File("a.h5", "w") as file:
        file["iq"] = values
        file["iq"].attrs.update(_FillValue=values[1] if whole else -999, scale_factor=0.5)
    np.testing.assert_array_equal(read("a.h5"), [0.5 + 1j, np.nan, 1.5 + 2j, 2.5 + 3j])


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_coordinates_are_kept_in_standard_units(engine):
    times = np.array(["2024-06-01T12:00", "2024-06-01T12:05:00.25"], "M8[ns]")
    coords = {
        "time": times,
        "range": ("range", [1, 2, 3], {"units": "kilometers"}),
        "azimuth": ("time", [0, np.pi], {"units": "radians"}),
        "height": (("time", "range"), np.ones((2, 3)), {"units": "m"}),
    }
    iq = save(("prt", ((), 400, {"units": "microseconds"})), coords=coords, engine=engine)
    spectra = estimate(iq, BEAM, "fourier")
    np.testing.assert_array_equal(spectra.time, times)
    np.testing.assert_allclose(spectra.azimuth, [0, 180])
    assert spectra["range"].values.tolist() == [1e3, 2e3, 3e3] and spectra.height.shape == (2, 3)
    assert "prt = 0.0004\n" in iq.attrs["radar"]


def test_coordinates_survive_the_command(run):
    times = np.array(["2024-06-01T12:00", "2024-06-01T12:05"], "M8[ns]")
    save(coords={"time": times, "azimuth": ("time", [1.0, 2.0]), "range": [1.0, 2, 3]})
    flags = "--wavelength", 0.1, "--prt", 1e-3
    assert run("estimate", "a.nc", *flags, "--gate", "1,2", "-o", "s.nc")[0] == 0
    one = xr.load_dataset("s.nc")
    assert (one.time, one.azimuth, one["range"]) == (times[1], 2, 3)
    assert run("estimate", "a.nc", *flags, "--workers", 1, "-o", "s.zarr")[0] == 0
    assert run("export", "s.zarr", "-o", "cf.nc")[0] == 0
    np.testing.assert_array_equal(xr.load_dataset("cf.nc").time, times)


@pytest.mark.parametrize(
    "origin",
    [
        "2024-6-1 12:00:00",
        "2024-06-01T12:00:00Z",
        "2024-06-01 06:00:00 -6:00",
        "2024-06-01 12:00:00 0:00",
        "2024-06-01 12:00:00 UTC",
    ],
)
def test_spellings_of_a_time_origin(origin):
    iq = save(coords={"time": ("time", [0, 1.5], {"units": f"Minutes since {origin}"})})
    assert iq.time[1] == np.datetime64("2024-06-01T12:01:30")


def test_an_unknown_unit_is_refused_by_name_and_a_flag_gets_round_it(run):
    with pytest.raises(ValueError, match="prt is in 'jiffies'"):
        save(("prt", ((), 4, {"units": "jiffies"})))
    assert run("estimate", "a.nc", "--wavelength", 0.1, "--prf", 1000, "-o", "s.nc")[0] == 0
    with pytest.raises(ValueError, match="range is in 'cubits'"):
        save(coords={"range": ("range", [1, 2, 3], {"units": "cubits"})})
    assert "range" not in save(coords={"range": ("range", [1, 2, 3], {"units": "bins"})}).coords


def test_the_radar_may_be_given_by_rates():
    rates = ("frequency", ((), 2.99792458, {"units": "GHz"})), ("prf", ((), 2500))
    assert estimate(save(*rates), method="fourier").velocity.max() == pytest.approx(62.5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("dtype", "start", "unit", "tick"),
    [
        ("f4", 4000, "seconds", 1),
        ("f4", 43200, "seconds", 1),
        ("f8", 1.7e9, "seconds", 1),
        ("i4", 0, "milliseconds", 1e3),
    ],
)
def test_times_are_judged_at_their_stored_precision(dtype, start, unit, tick):
    times = ((start + 4e-4 * np.arange(64)) * tick).astype(dtype)
    stored = {"pulse": ("pulse", times, {"units": f"{unit} since 1970-01-01"})}
    xr.Dataset(dict.fromkeys("IQ", ("pulse", normal(0, 64).real)), stored).to_netcdf("a.nc")
    with xr.open_dataset("a.nc") as file:
        for iq in (read("a.nc"), read("a.nc", radar=BEAM), file.I + 1j * file.Q):
            assert np.isfinite(estimate(iq, BEAM, "fourier").noise)


def test_times_that_disagree_with_the_radar_are_named():
    def timed(ms):
        return save(coords={"pulse": ("pulse", ms, {"units": "ms"})})

    slow = Radar(wavelength=0.1, prt=1e-3)
    with pytest.warns(UserWarning, match=r"pulses 0.001 s apart, but prt.* 0.0004 s"):
        estimate(timed(np.arange(8)), BEAM, "fourier")
    with pytest.raises(ValueError, match=r"intervals of 0.001 to 0.002 s"):
        estimate(timed([0, 1, 2, 3, 5, 6, 7, 8]), slow)
    with pytest.raises(ValueError, match="runs backwards after pulse 0"):
        timed(-np.arange(8))


@pytest.mark.parametrize(
    ("name", "last", "attrs", "labels"),
    [
        ("iq", "complex", {"units": "dBm,degrees"}, None),
        ("iq", "complex", {"units_first_part": "mW", "units_second_part": "radian"}, None),
        ("iq", "power_phase", {}, None),
        ("mag_phase", "part", {}, None),
        ("iq", "part", {}, ["amplitude", "phase"]),
    ],
)
def test_power_with_phase_is_never_i_and_q(name, last, attrs, labels):
    coords = {last: labels} if labels else None
    xr.Dataset({name: (("pulse", last), np.ones((8, 2)), attrs)}, coords).to_netcdf("a.nc")
    with pytest.raises(ValueError, match="a power or an amplitude with a phase"):
        read("a.nc")


def test_a_last_axis_follows_its_labels_and_bounds_are_no_samples():
    iq = (
        ("time", "pulse", "part"),
        np.tile([1.0, 2.0], (4, 8, 1)),
        {"long_name": "in-phase, amplitude"},
    )
    bounds = ("time", "nv"), np.zeros((4, 2))
    xr.Dataset({"iq": iq, "time_bnds": bounds}, {"part": ["Q", "I"]}).to_netcdf("a.nc")
    assert (read("a.nc") == 2 + 1j).all()


def virtual(source):
    layout = h5py.VirtualLayout(IQ.shape, IQ.dtype)
    layout[:] = h5py.VirtualSource(source, "iq", IQ.shape)
    return lambda file: file.create_virtual_dataset("iq", layout)


@pytest.mark.parametrize(
    "refer", [virtual("source.h5"), lambda f: f.update(iq=h5py.ExternalLink("source.h5", "iq"))]
)
def test_another_files_data_are_read_or_missed_and_count_in_the_digest(run, refer):
    def source(values):
        with h5py.File("in/source.h5", "w", userblock_size=4096) as file:
            file["iq"] = values

    Path("in").mkdir()
    with h5py.File("in/a.h5", "w") as file:
        refer(file)
    with pytest.raises(ValueError, match=r"source.h5.* is missing"):
        read("in/a.h5")
    source(IQ)
    np.testing.assert_array_equal([read("in/a.h5"), read("in/source.h5")], [IQ, IQ])
    command = "estimate", "in/a.h5", "--wavelength", 0.1, "--prt", 1e-3, "-o", "s.zarr"
    assert run(*command, "--method", "fourier")[0] == 0
    source(2 * IQ)
    assert "differs in: input" in run(*command, "--method", "fourier")[2]


def test_links_within_a_file_make_no_second_candidate_and_no_circle():
    with h5py.File("a.h5", "w") as file:
        file["scan/iq"] = IQ
        file.update(a=h5py.SoftLink("/scan/iq"), b=h5py.SoftLink("/gone"), c=file["scan"])
        file["scan/up"] = h5py.SoftLink("/")
    np.testing.assert_array_equal(read("a.h5"), IQ)


def test_a_compression_filter_is_loaded_or_named():
    with netCDF4.Dataset("a.nc", "w") as file:
        file.createDimension("pulse", 4096)
        for name in "IQ":
            file.createVariable(name, "f4", "pulse", compression="zstd")[:] = 1
    env = {key: value for key, value in os.environ.items() if key != "HDF5_PLUGIN_PATH"}
    code = "import cvxpsd; print(cvxpsd.read('a.nc').values.sum())"
    for before, said in (
        ("", "4096+4096j"),
        ("import sys; sys.modules['hdf5plugin'] = None;", "filter 32015"),
    ):
        done = subprocess.run([sys.executable, "-c", before + code], env=env, capture_output=True)
        assert said in str(done) and "damaged" not in str(done)


@pytest.mark.parametrize(
    ("error", "said"),
    [
        (MemoryError(), "out of memory"),
        (OSError("bad superblock version number"), "version or a feature"),
        (BlockingIOError(11, "unable to lock file"), "another program"),
        (OSError(5, "read failed"), "input/output error"),
    ],
)
def test_only_damage_is_called_damage(monkeypatch, error, said):
    def fail(*_, **__):
        raise error

    save()
    monkeypatch.setattr(h5py, "File", fail)
    with pytest.raises((ValueError, MemoryError), match=said) as caught:
        read("a.nc")
    assert "damaged" not in str(caught.value)


def test_an_axis_of_ranges_is_not_taken_for_elements():
    with h5py.File("a.h5", "w") as file:
        file.update(iq=IQ[0], range=[1.0, 2, 3])
        file["range"].attrs["units"] = np.array([b"km"])
        file["range"].make_scale()
        file["iq"].dims[0].attach_scale(file["range"])
    assert read("a.h5").dims == ("gate", "pulse") and read("a.h5")["range"][2] == 3000
