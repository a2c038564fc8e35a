from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from helpers import BEAM, PAWR, SMALL

from cvxpsd import Radar, calibrate, estimate, simulate

BOTH = replace(BEAM, polarizations="HV")
RAIN = {"zdr": 2.0, "phidp": -70.0, "rhohv": 0.97}
ECHO = {"power": 1000, "velocity": 9, "width": 1.5}


def errors(found):
    return np.array([np.sqrt(np.mean((np.asarray(found[k]) - v) ** 2)) for k, v in RAIN.items()])


def usual(iq):
    (h, v), cross = np.mean(abs(iq) ** 2, axis=-1).T - 2.5, np.mean(iq[:, 1] * iq[:, 0].conj(), 1)
    rhohv = abs(cross) / np.sqrt(h * v)
    return {"zdr": 10 * np.log10(h / v), "phidp": np.angle(cross, deg=True), "rhohv": rhohv}


@pytest.mark.parametrize("prt", [4e-4, [4e-4, 6e-4]])
def test_a_beam_beats_the_usual_estimates(prt):
    radar = replace(BOTH, prt=prt)
    iq = simulate(radar, gates=3000, **ECHO, **RAIN)[0]
    assert (errors(usual(iq)) < [0.8, 6, 0.025]).all()  # so the simulation is as asked
    assert (errors(estimate(iq, radar, workers=1)) < 0.93 * errors(usual(iq))).all()


def test_a_spectrum_of_two_humps_is_no_worse_than_usual():
    iq = simulate(BOTH, 64, power=500, velocity=[[-9], [7]], width=1, gates=40, **RAIN)[0]
    assert (errors(estimate(iq, BOTH, workers=1)) < 1.05 * errors(usual(iq))).all()


def test_holes_spikes_and_clutter_are_taken_from_both():
    iq = simulate(BOTH, 64, gates=60, flaws={"clutter": 60}, **ECHO, **RAIN)[0]
    iq[:, 1, 5], iq[:, 0, 40] = np.nan, np.inf
    iq[:, 1, 20] += 3000
    found = estimate(iq, BOTH, clutter=True, workers=1)
    assert found.missing_pulses.median() == 3 and (errors(found) < [0.5, 3.5, 0.02]).all()


def test_h_is_what_it_would_be_alone():
    radar = replace(SMALL, polarizations="HV")
    iq = simulate(radar)[0]
    xr.testing.assert_allclose(estimate(iq, radar).psd, estimate(iq[0], SMALL).psd)


def test_weak_rain_beside_a_strong_core_keeps_its_own_zdr():
    radar, core = replace(PAWR, polarizations="HV"), abs(np.arange(110) - 50) < 8
    shape = {"power": np.where(core, 1e4, 1), "velocity": 5, "width": 2}
    iq = simulate(radar, continuous=True, gates=6, zdr=np.where(core, 4, 0), rhohv=0.99, **shape)[0]
    zdr = estimate(iq, radar, workers=1).zdr.mean("gate").values
    assert abs(zdr[44:57] - 4).max() < 0.5 and abs(zdr[np.r_[30:39, 62:70]]).max() < 0.5


def test_each_polarisation_has_its_own_gains_and_noise():
    radar = replace(PAWR, polarizations="HV")
    iq = simulate(radar, continuous=True, **RAIN)[0]
    iq[1] *= 2 * np.exp(0.1j * np.random.default_rng(0).standard_normal((128, 1)))
    found = estimate(iq, radar)
    assert found.status == 0 and found.noise_v / found.noise == pytest.approx(4, rel=0.1)
    assert (errors(found.assign(zdr=found.zdr + 6.02)) < [0.6, 4.5, 0.02]).all()


def test_the_radars_noise_and_offsets_are_used():
    radar = replace(BOTH, noise=[2.5, 250], zdr_offset=20, phidp_offset=-120)
    iq = simulate(BOTH, 256, power=10, velocity=3, width=2, gates=30, **RAIN)[0] * [[1], [10]]
    found = estimate(iq, radar, workers=1)
    assert (found.noise_v == 250).all() and found.zdr.median() == pytest.approx(2, abs=0.2)
    assert (found.phidp % 360).median() == pytest.approx(170, abs=2)


def test_named_axes_may_be_in_any_order():
    iq = simulate(BOTH, gates=3, **ECHO)[0]
    named = xr.DataArray(iq, {"pol": ["H", "V"]}, ("gate", "pol", "pulse")).isel(pol=[1, 0]).T
    xr.testing.assert_allclose(estimate(named, BOTH).zdr, estimate(iq, BOTH).zdr)
    with pytest.raises(ValueError, match=r"\(\.\.\., 2, pulses\) for a single beam with H and V"):
        estimate(iq[:, 0], BOTH)


def test_clear_air_has_no_polarimetric_moments():
    found = estimate(simulate(BOTH, scene="noise", gates=400)[0], replace(BOTH, noise=2.5))
    is_blank = found[list(RAIN)].to_array().isnull()
    assert is_blank.where(found.spectrum_width.isnull(), True).all()
    assert is_blank.mean() > 0.97  # the rest are the detector's false alarms


def test_calibration_gives_a_noise_for_each():
    radar = replace(SMALL, polarizations="HV")
    iq = simulate(radar, gates=40, continuous=True)[0] * np.array([1, 2])[:, None, None]
    np.testing.assert_allclose(calibrate(iq, radar).noise, [2.5, 10], rtol=0.15)


@pytest.mark.parametrize(("power", "width"), [(1000, 1.5), (40, 7)])
def test_rhohv_needs_no_noise_level_and_the_stated_errors_cover(power, width):
    iq = simulate(BOTH, 64, gates=200, power=power, velocity=4, width=width, **RAIN)[0]
    found = estimate(iq, BOTH, workers=1)
    assert found.rhohv.mean() == pytest.approx(0.97, abs=0.005)
    for name, truth in RAIN.items():
        spread = float((found[name] - truth).std())
        assert float(found[f"{name}_error"].median()) == pytest.approx(spread, rel=0.35), name


def test_zdr_of_rain_with_hail_is_the_ratio_of_the_powers():
    radar = Radar(wavelength=0.053, prt=1e-3, polarizations="HV", noise=1.0)
    settings = {"gates": 300, "noise": 0.5, "velocity": 3}
    rain = simulate(radar, 64, power=1e4, width=1.3, zdr=4, rhohv=0.99, **settings)
    hail = simulate(radar, 64, power=1e3, width=2.5, zdr=0, rhohv=0.97, seed=1, **settings)
    spectra = estimate(rain.iq + hail.iq, radar, workers=1)
    truth = 10 * np.log10(1.1e4 / (10**3.6 + 1e3))
    assert spectra.zdr.mean() == pytest.approx(truth, abs=0.2)
