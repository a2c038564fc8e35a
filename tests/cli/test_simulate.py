import os

import numpy as np
import pytest
import xarray as xr
from helpers import SMALL

from cvxpsd import Radar, read, simulate
from cvxpsd.radar.io.writers import simulated

ARRAY = "--elements", 16, "--angles=-15:30:12"


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(simulated, "_BLOCK_GATES", 2)


@pytest.mark.parametrize("sizes", [{}, {"gates": 5}, {"rays": 3}, {"rays": 2, "gates": 5}])
@pytest.mark.parametrize("suffix", ["nc", "npz", "npy"])
def test_a_streamed_file_holds_what_simulate_returns(run, sizes, suffix):
    flags = [f"--{name}={size}" for name, size in sizes.items()]
    assert run("simulate", "-o", f"a.{suffix}", *ARRAY, *flags, "--flaws", "gains=3")[0] == 0
    iq, truth = simulate(SMALL, **sizes, flaws={"gains": 3})
    np.testing.assert_array_equal(read(f"a.{suffix}"), iq.astype(np.complex64))
    if suffix != "npy":
        saved = xr.load_dataset("a.nc") if suffix == "nc" else np.load("a.npz")
        for name in truth:
            np.testing.assert_array_equal(saved[f"true_{name}"], truth[name])
        assert suffix == "npz" or set(truth.coords) <= set(saved.coords)
    assert os.listdir() == [f"a.{suffix}"]


@pytest.mark.parametrize("sizes", [{"rays": 3}, {"rays": 2, "gates": 5}])
def test_a_streamed_file_of_pulses_does_too(run, sizes):
    flags = [f"--{name}={size}" for name, size in sizes.items()]
    run("simulate", "-o", "a.iwrf_ts", "--wavelength", 0.1, "--prt", 1e-3, *flags)
    iq = simulate(Radar(wavelength=0.1, prt=1e-3), **sizes)[0].astype(np.complex64)
    np.testing.assert_allclose(read("a.iwrf_ts").values.reshape(iq.shape), iq, rtol=1e-6)


def test_a_volume_that_no_disk_holds_is_refused_at_once(run):
    code, _, error = run("simulate", "-o", "a.nc", "--gates", 10**6, "--rays", 10**6)
    assert code == 1 and "the disk has" in error and not os.listdir()
