import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from helpers import BEAM, SMALL
from matplotlib.image import imread
from scipy.io import savemat

import cvxpsd

FLAGS = ["--wavelength", "0.0318", "--prt", "4e-4"]
FLAGS += ["--elements", "16", "--spacing", "0.0165", "--angles=-15:30:12"]
IQ = cvxpsd.simulate(SMALL, gates=3)[0]


def is_picture(path):
    return imread(path).std() > 0.05


def test_demo(run):
    code, out, _ = run("demo")
    assert code == 0 and is_picture("demo.png")
    assert float(out.split("(NMAE) ")[1][:5]) < 0.5


def test_version_and_help(run):
    assert run("--version")[:2] == (0, f"cvxpsd {cvxpsd.__version__}\n")
    assert "cvxpsd estimate iq.npy" in run("estimate", "--help")[1]


@pytest.mark.parametrize("name", ["iq.nc", "iq.npz"])
@pytest.mark.parametrize("flags", [FLAGS, FLAGS[:4]])
def test_a_simulated_file_carries_its_radar(run, name, flags):
    assert run("simulate", "-o", name, "--gates", 4, *flags)[0] == 0
    assert "gate 4" in run("info", name)[1]
    assert run("estimate", name, "-o", "s.nc")[0] == 0
    xr.testing.assert_identical(xr.load_dataset("s.nc"), cvxpsd.estimate(cvxpsd.read(name)))
    assert (
        run("plot", "s.nc")[0]
        == run("plot", "s.nc", "--gate", 2, "--unfold", "-o", "g.png")[0]
        == 0
    )
    assert is_picture("s.png") and is_picture("g.png")
    assert run("export", "s.nc", "-o", "cf.nc", "--unfold")[0] == (flags != FLAGS)


def test_simulated_netcdf_opens_in_plain_xarray(run):
    run("simulate", "-o", "iq.nc", *FLAGS)
    saved = xr.load_dataset("iq.nc")
    np.testing.assert_allclose(saved.I + 1j * saved.Q, cvxpsd.simulate(SMALL)[0], rtol=1e-6)


def test_flags_toml_and_formats_give_the_same_spectra(run):
    savemat("iq.mat", {"iq": IQ.T, "other": IQ})
    np.save("iq.npy", IQ)
    np.save("a.npy", SMALL.steering)
    Path("site.toml").write_text(SMALL.to_toml())
    expected = cvxpsd.estimate(IQ[1], SMALL, "l1", daniell=1, window="hann")
    for given in (
        ["iq.mat", *FLAGS, "--var", "iq", "--axes", "pulse,element,gate"],
        ["iq.npy", "--radar", "site.toml"],
        ["iq.npy", *FLAGS[:4], "--mixing", "a.npy"],
    ):
        code, _, err = run(
            "estimate",
            *given,
            "--gate",
            1,
            "--method",
            "l1",
            "--daniell",
            1,
            "--window",
            "hann",
            "-o",
            "s.nc",
        )
        assert (code, err) == (0, "")
        np.testing.assert_array_equal(xr.load_dataset("s.nc").psd, expected.psd)


def test_users_text_stays_text(run):
    name = "[red]$\\nope$\x1b.csv"
    np.savetxt(name, cvxpsd.simulate(BEAM)[0])
    assert run("estimate", name, *FLAGS[:4], "--plot", "beam.png")[0] == 0
    assert run("info", name)[1].startswith("[red]$\\nope$\\x1b.csv: text")


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["absent.npy", *FLAGS], "no such file"),
        (["empty.npy", *FLAGS], "it is empty"),
        (["nan.npy", *FLAGS], "no gate with enough"),
        (["iq.npy"], "give --prt, or --radar"),
        (["iq.npy", "--radar", "pawr"], "(3, 16, 32)"),
        (["iq.npy", "--radar", "site.toml"], "no file site.toml"),
        (["iq.npy", *FLAGS, "--wavelength", 31.8], "millimetres"),
        (["iq.npy", *FLAGS, "--gate", 3], "--gate must be 0..2"),
        (["iq.npy", *FLAGS, "--method", "convex", "--lam", -1], "lam must be"),
        (["iq.npy", *FLAGS, "--plot", "nowhere/a.png"], "no folder"),
        (["iq.npy", *FLAGS, "-o", "./iq.npy"], "it is the input"),
        (["iq.npy", *FLAGS, "--scheduler", "127.0.0.1:1"], "needs -o NAME.zarr"),
    ],
)
def test_bad_input_gets_one_line_and_no_file(run, args, message):
    np.save("iq.npy", IQ)
    np.save("nan.npy", np.nan * IQ)
    Path("empty.npy").touch()
    before = {path: path.read_bytes() for path in Path().iterdir()}
    code, _, err = run("estimate", "-o", "s.nc", *args)
    assert code == 1
    assert message in err and err.count("\n") == 1
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_failed_write_keeps_the_old_result(run, monkeypatch):
    def fill_the_disk(_, path):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    np.save("iq.npy", IQ)
    Path("s.nc").write_text("old")
    monkeypatch.setattr("cvxpsd.radar.io.writers.results.write_netcdf", fill_the_disk)
    assert run("estimate", "iq.npy", *FLAGS, "-o", "s.nc")[0] == 1
    assert Path("s.nc").read_text() == "old"
    assert len(list(Path().iterdir())) == 2


def test_a_missing_extra_gives_the_pip_command(run, monkeypatch):
    np.save("iq.npy", IQ)
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "pip install 'cvxpsd[volume]'" in run("estimate", "iq.npy", *FLAGS, "-o", "s.zarr")[2]


def test_a_stored_result_of_format_1_still_opens(run):
    stored = Path(__file__).parent / "format-1.nc"
    assert run("plot", stored, "-o", "a.png")[0] == run("export", stored, "-o", "cf.nc")[0] == 0
    xr.load_dataset(stored).assign_attrs(format_version=99).to_netcdf("new.nc")
    assert "newer cvxpsd" in run("plot", "new.nc")[2]


@pytest.mark.parametrize(
    "command",
    [
        "openradar_mmwave_array.npz --angles=-60:60:61 --gate 60",
        "ultrasound_disk_array.npz --var iq --gate 7 --subarray 48:80 --mixing steering_central32",
    ],
)
def test_real_recordings_go_from_file_to_plot(data, run, command):
    name, *flags = command.split()
    assert run("estimate", data / name, *flags, "--plot", "a.png")[::2] == (0, "")
    assert is_picture("a.png")


def test_a_flawed_file_is_calibrated_and_then_estimated(run):
    flaws = ["--continuous", "--flaws", "gains=8,inverted=1,noisy=1"]
    assert run("simulate", "-o", "iq.nc", "--gates", 40, *FLAGS, *flaws)[0] == 0
    code, out, _ = run("calibrate", "iq.nc", "-o", "site.toml", "--plot", "gains.png")
    assert code == 0 and is_picture("gains.png")
    assert all(words in out for words in ("inverted", "dead or noisy", "a tilt"))
    assert cvxpsd.Radar.from_toml("site.toml") == cvxpsd.calibrate(cvxpsd.read("iq.nc"))
    assert run("estimate", "iq.nc", "--radar", "site.toml", "--gate", 20, "-o", "s.nc")[0] == 0
    assert xr.load_dataset("s.nc").dead_elements == 1


def test_calibrating_on_noise_writes_nothing(run):
    run("simulate", "-o", "iq.nc", "--gates", 20, "--scene", "noise", *FLAGS)
    code, _, err = run("calibrate", "iq.nc", "-o", "site.toml")
    assert code == 1 and "too little echo" in err and not Path("site.toml").exists()
