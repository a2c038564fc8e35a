from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from helpers import BEAM, SMALL
from scipy.io import savemat

from cvxpsd import TV, Problem, Radar, estimate, read, simulate

HV = replace(BEAM, polarizations="HV")
IQ = simulate(HV, gates=6, power=1000, velocity=5, width=2, zdr=2).iq


def test_h_and_v_are_two_variables_in_the_order_given(run):
    savemat("a.mat", {"X_h": IQ[:, 0].T, "X_v": IQ[:, 1].T, "short": IQ[:2, 0]})
    np.testing.assert_array_equal(read("a.mat", var="X_h,X_v", axes="pulse,gate"), IQ)
    np.testing.assert_array_equal(read("a.mat", var="x_V, x_H", axes="pulse,gate"), IQ[:, ::-1])
    flags = "--axes", "pulse,gate", "--wavelength", "0.0318", "--prt", "4e-4", "-o", "a.nc"
    assert run("estimate", "a.mat", "--var", "X_h,X_v", *flags)[0] == 0
    np.testing.assert_allclose(xr.load_dataset("a.nc").zdr, estimate(IQ, HV).zdr)
    with pytest.raises(ValueError, match="same axes"):
        read("a.mat", var="X_h,short")


def test_each_may_be_an_array_in_two_parts(tmp_path):
    iq = simulate(replace(SMALL, polarizations="HV"), gates=3).iq
    parts = {"I_h": iq[:, 0].real, "Q_h": iq[:, 0].imag, "I_v": iq[:, 1].real, "Q_v": iq[:, 1].imag}
    np.savez(tmp_path / "a.npz", **parts)
    found = read(tmp_path / "a.npz", var="I_h+Q_h,I_v+Q_v")
    assert found.dims == ("gate", "polarization", "element", "pulse")
    np.testing.assert_array_equal(found, iq)
    np.testing.assert_array_equal(read(tmp_path / "a.npz", var="I_v,Q_v"), iq[:, 1])


def test_names_are_taken_in_any_letter_case():
    radar = Radar(wavelength=0.0318, prt=4e-4, polarizations="hv", velocity_positive="Away")
    found = estimate(IQ, radar, "Fourier", window="HAMMING")
    assert radar == HV and found.attrs["method"] == "fourier"
    xr.testing.assert_equal(found, estimate(IQ, HV, "fourier", window="hamming"))
    problem = Problem(IQ[0, 0], lam=1, smoothness=TV(axis="Frequency"))
    np.testing.assert_array_equal(problem.solve("ADMM").sigma, problem.solve().sigma)
