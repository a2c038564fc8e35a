from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from helpers import BEAM, PAWR, SMALL, db, distance, nmae

from cvxpsd import TV, Problem, estimate, simulate

STAGGERED, DUAL = [4e-4, 6e-4], [4.5e-4] * 16 + [6e-4] * 16
SEQUENCES = [4e-4, 6e-4] * 7 + [4e-4, 0.03137]


def rms(x):
    return float(np.sqrt(np.mean(np.square(np.asarray(x)))))


@pytest.mark.parametrize(("prt", "segments"), [(STAGGERED, 1), (DUAL, 1), (SEQUENCES, 3)])
@pytest.mark.parametrize("flaws", [{}, {"clutter": 55}, {"spikes": 1}], ids=str)
def test_a_beam_reaches_the_extended_nyquist_velocity(prt, segments, flaws):
    radar, given = replace(BEAM, prt=prt), {"segments": segments}
    pulses = 16 * max(segments, 2)
    iq = simulate(
        radar, pulses, power=300, velocity=-29, width=1.5, gates=60, flaws=flaws, **given
    )[0]
    found = estimate(iq, radar, clutter=bool(flaws), workers=1, **given)
    assert (abs(found.mean_velocity + 29) < 1.2).mean() > 0.85  # a missed echo counts as wrong
    assert abs(db(found.power.median() / 300)) < 1.5
    assert found.spectrum_width.median() == pytest.approx(1.5, abs=0.4)
    assert found.velocity.max() == pytest.approx(radar.nyquist, rel=0.06)
    assert (found.missing_pulses == flaws.get("spikes", 0)).mean() > 0.8 and (
        found.status == 0
    ).mean() > 0.9


@pytest.mark.parametrize("prt", [STAGGERED, DUAL])
@pytest.mark.parametrize("flaws", [{}, {"clutter": 65, "gains": 5, "outside": 50}])
def test_an_array_reaches_it_too(prt, flaws):
    radar, velocity = replace(PAWR, prt=prt), 35 * np.sin(np.linspace(0, 5, 110))
    shape = {"power": np.logspace(1, 3.5, 110), "velocity": velocity, "width": 2}
    iq, truth = simulate(radar, continuous=True, flaws=flaws, **shape)
    found = estimate(iq, radar, clutter=bool(flaws))
    assert found.status == 0 and found.noise == pytest.approx(2.5, rel=0.1)
    assert np.quantile(abs(found.mean_velocity - truth.mean_velocity), 0.9) < 1
    assert abs(found.spectrum_width - truth.spectrum_width).median() < 0.3
    assert rms(db(found.power / truth.power)) < 2.2


def test_two_humps_are_told_from_their_aliases():
    radar = replace(BEAM, prt=STAGGERED)
    iq, truth = simulate(radar, 64, power=[[300], [150]], velocity=[[20], [30]], width=1, gates=8)
    assert nmae(estimate(iq, radar, workers=1), truth) < 0.55


def test_pulses_that_cannot_tell_the_aliases_apart_give_no_velocity():
    radar = replace(BEAM, prt=STAGGERED)
    iq = simulate(radar, 64, power=300, velocity=30, width=1, gates=20)[0]
    iq[:, ::2] = np.nan
    found = estimate(iq, radar, workers=1)
    assert found.mean_velocity.isnull().all() and abs(db(found.power.median() / 300)) < 1
    assert found.spectrum_width.median() == pytest.approx(1, abs=0.2)


def test_convex_is_the_papers_model_at_those_times():
    radar = replace(SMALL, elements=4, angles=[-10, 20], prt=STAGGERED)
    iq, times = simulate(radar, 6)[0], np.array([0, 2, 5, 7, 10, 12])
    found = estimate(iq, radar, "convex", lam=0.5, alpha=20, tol=1e-6, noise=2.5)
    mixing = [np.kron(a[:, None], np.eye(13)[times]) for a in radar.steering.T]
    problem = Problem(iq.ravel(), np.array(mixing), 0.5, TV(2) <= 20)
    assert distance(found.psd / radar.step, problem.solve("clarabel").psd) < 1e-3


@pytest.mark.parametrize("method", ["fourier", "capon", "mmse", "debiased"])
def test_a_method_that_cannot_take_them_says_so(method):
    with pytest.raises(ValueError, match=f"'{method}' cannot take uneven pulses"):
        estimate(np.ones(32, complex), replace(BEAM, prt=STAGGERED), method)


def test_a_time_coordinate_must_agree_with_the_radar():
    radar = replace(BEAM, prt=STAGGERED)
    iq = xr.DataArray(simulate(radar)[0], {"pulse": np.cumsum(np.resize([6, 4.0], 32))})
    assert estimate(iq, radar).status == 0
    for other in (BEAM, replace(BEAM, prt=STAGGERED[::-1])):
        with pytest.raises(ValueError, match="unlike the radar's"):
            estimate(iq, other)
