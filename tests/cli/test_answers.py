"""What the command shows and writes, and what it leaves alone."""

import csv
import os
import re
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import BEAM, SMALL
from scipy import signal

from cvxpsd import estimate, plot, simulate

FLAGS = "--wavelength", BEAM.wavelength, "--prt", BEAM.prt
IQ = simulate(BEAM, 64, power=100, velocity=7, width=2, gates=3)[0]


def test_one_gate_is_printed(run):
    np.save("a.npy", IQ)
    out, one = run("estimate", "a.npy", *FLAGS, "--gate", 1)[1], estimate(IQ[1], BEAM)
    assert f"noise {one.noise.item():.4g}" in out and "Nyquist velocity 19.88 m/s" in out
    assert f"{one.mean_velocity.item():.2f} ± {one.mean_velocity_error.item():.2f}" in out
    assert "Nyquist" not in run("estimate", "a.npy", *FLAGS)[1]


@pytest.mark.parametrize(
    ("scene", "said"), [("noise", r"\nno echo\n"), ("storm", r"\n +11 +30\.00")]
)
def test_an_arrays_gate_has_a_row_for_each_echo(run, scene, said):
    run("simulate", "--elements", 16, "--angles=-15:30:12", "--scene", scene)
    assert re.search(said, run("estimate", "iq.nc")[1])


def test_moments_as_csv(run):
    run("simulate", "--elements", 16, "--angles=-15:30:12", "--gates", 3)
    for command in ("estimate iq.nc -o a.csv", "estimate iq.nc -o s.nc", "export s.nc -o b.csv"):
        assert run(*command.split())[0] == 0
    table, spectra = pd.read_csv("a.csv"), xr.load_dataset("s.nc")
    np.testing.assert_allclose(table.mean_velocity, spectra.mean_velocity.values.ravel())
    np.testing.assert_allclose(table.angle, np.tile(SMALL.angles, 3))
    assert set(table.status) <= {"ok", "noise_only"} and table["range"][12] == 15e3
    pd.testing.assert_frame_equal(table, pd.read_csv("b.csv"), check_like=True)


def test_users_text_is_no_formula_in_the_csv(run):
    labels, dims = ["=1+1", ' @é,"\n', "-2"], ("gate", "pulse")
    parts = {"I": (dims, IQ.real), "Q": (dims, IQ.imag)}
    xr.Dataset(parts, {"gate": labels}).to_netcdf("a.nc", engine="h5netcdf")
    assert run("estimate", "a.nc", *FLAGS, "-o", "m.csv")[0] == 0
    with open("m.csv", encoding="utf-8-sig", newline="") as file:
        assert [row["gate"] for row in csv.DictReader(file)] == ["'" + x for x in labels]


def test_one_spectrum_has_its_periodogram_noise_and_moments(run):
    spectra = estimate(IQ[0], BEAM, window="hamming", noise=2.5)
    lines = {x.get_label().split()[0]: x for x in plot.spectrum(spectra, iq=IQ[0]).lines}
    wanted = signal.periodogram(
        IQ[0], 1 / BEAM.prt, np.hamming(64), detrend=False, return_onesided=False
    )
    found = 10 ** (lines["Periodogram"].get_ydata() / 10)
    np.testing.assert_allclose(found, np.fft.fftshift(wanted[1]), rtol=1e-6)
    assert lines["Noise,"].get_ydata()[0] == pytest.approx(10 * np.log10(2.5 * BEAM.prt))
    assert lines["Mean"].get_xdata()[0] == spectra.mean_velocity.item()
    np.save("a.npy", IQ[0])
    run("estimate", "a.npy", *FLAGS, "--window", "hamming", "-o", "s.nc")
    np.testing.assert_allclose(xr.load_dataset("s.nc").periodogram, found)


@pytest.mark.parametrize(
    ("command", "name"), [(["simulate"], "iq.nc"), (["estimate", "a.npy", *FLAGS], "a.spectra.nc")]
)
def test_an_unnamed_file_is_replaced_only_if_the_command_wrote_it(run, command, name):
    np.save("a.npy", IQ)
    with h5py.File(name, "w") as file:
        file["mine"] = 1
    before = Path(name).read_bytes()
    assert "did not write it" in run(*command)[2] and Path(name).read_bytes() == before
    assert run(*command, "-o", name)[0] == run(*command)[0] == 0


def test_an_unnamed_picture_steps_aside(run):
    estimate(IQ[0], BEAM).to_netcdf("s.nc")
    Path("s.png").write_text("mine")
    assert run("plot", "s.nc")[1] == run("plot", "s.nc")[1] == "wrote s-2.png\n"
    assert Path("s.png").read_text() == "mine" and len(os.listdir()) == 3
