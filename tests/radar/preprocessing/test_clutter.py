from dataclasses import replace

import numpy as np
import pytest
from helpers import BEAM, PAWR, db, normal

from cvxpsd import estimate, simulate

pytestmark = pytest.mark.filterwarnings("ignore:.*do not fit")
RAIN = simulate(BEAM, 48, gates=100, power=800, velocity=-7, width=2).iq


def ground(power, width, pulses=48):
    return simulate(
        BEAM, pulses, gates=100, seed=1, noise=0, power=power, velocity=0, width=width
    ).iq


@pytest.mark.parametrize("clutter", [5, 10, ground(80, 0.15)], ids=["-15 dB", "-9 dB", "fading"])
def test_clutter_that_is_weaker_than_the_rain_does_not_pull_it(clutter):
    found, clean = (
        estimate(RAIN + clutter, BEAM, clutter=True, workers=1),
        estimate(RAIN, BEAM, workers=1),
    )
    for name in "mean_velocity", "spectrum_width":
        assert abs(found[name].mean() - clean[name].mean()) < 0.1


def test_the_clutters_power_and_ratio_are_reported():
    found = estimate(RAIN + 1000, BEAM, clutter=True, workers=1)
    np.testing.assert_allclose(found.clutter_power, 1e6, rtol=0.02)
    assert found.clutter_ratio.mean() == pytest.approx(db(1e6 / 802.5), abs=0.5)
    unfiltered = estimate(RAIN, BEAM, workers=1)
    assert not unfiltered.clutter_power.any() and abs(unfiltered.clutter_ratio).max() < 1e-9


def test_what_phase_noise_spreads_from_clutter_is_no_echo():
    iq = ground(2e6, 0.15, 64) * np.exp(0.01j * normal(0, 100, 64).real) + normal(1, 100, 64)
    found = estimate(iq, BEAM, clutter=True, noise=2, workers=1)
    assert ((found.status == 0) & found.mean_velocity.notnull()).mean() < 0.1


def test_clutter_that_is_too_wide_is_marked_or_left_whole():
    """It cannot be told from snow, so it may be kept. What the filter leaves of it is no echo."""
    iq = ground(1e7, 0.42, 32) + normal(1, 100, 32)
    found = estimate(iq, BEAM, clutter=True, workers=1)
    assert (found.power[:, 0] < 2.01 * (abs(iq) ** 2).mean(axis=1)).all()
    was_filtered = found.clutter_order > 0
    assert was_filtered.mean() > 0.4
    assert (was_filtered & (found.status == 0) & (found.snr[:, 0] > 20)).mean() < 0.1
    wider = estimate(iq, BEAM, clutter=0.5, workers=1)
    assert ((wider.status == 0) & (wider.snr[:, 0] > 20)).mean() < 0.1


def test_snow_at_zero_velocity_keeps_its_power():
    snow = simulate(BEAM, 64, gates=200, power=800, velocity=0, width=0.7).iq
    filtered, clean = (estimate(snow, BEAM, clutter=each, workers=1) for each in (True, False))
    assert abs(np.median(db(filtered.power / clean.power))) < 0.5
    assert (filtered.status == 0).mean() > 0.9


def test_a_gates_filter_does_not_depend_on_the_other_gates():
    iq = RAIN + ground(1e5, 0.15) * np.logspace(-2, 1, 100)[:, None] + 300
    together = estimate(iq, BEAM, clutter=True, workers=1)
    for gate in 0, 50, 99:
        alone = estimate(iq[gate], BEAM, clutter=True)
        assert alone.clutter_order == together.clutter_order[gate]
        np.testing.assert_allclose(alone.power, together.power[gate], rtol=1e-6)


def test_an_array_keeps_slow_weather_above_its_clutter():
    angles = PAWR.angles
    aloft = (angles > 15) & (angles < 22)
    snow = simulate(PAWR, 32, gates=16, noise=1, power=1.0 * aloft, velocity=0, width=0.6).iq
    at_the_horizon = 300.0 * (abs(angles) < 0.4)
    clutter = simulate(
        PAWR, 32, gates=16, noise=0, seed=1, power=at_the_horizon, velocity=0, width=0.15
    ).iq
    filtered = estimate(snow + clutter, PAWR, clutter=True, workers=1)
    clean = estimate(snow, PAWR, workers=1)
    assert abs(db(filtered.power[:, aloft].sum() / clean.power[:, aloft].sum())) < 0.5
    low = abs(angles) < 3
    assert filtered.power[:, low].sum() < 1e-3 * filtered.total_power[:, low].sum()
    in_the_samples = (abs(clutter) ** 2).mean()
    assert abs(db(filtered.total_power[:, low].sum("source").mean() / in_the_samples)) < 1


def test_total_power_is_that_of_the_samples_less_the_noise():
    iq = np.array(RAIN + ground(1e5, 0.15))
    iq[:, 20] += 1e4
    spectra = estimate(iq, BEAM, clutter=True, noise=2.5, workers=1)
    np.testing.assert_allclose(spectra.total_power[:, 0], (abs(iq) ** 2).mean(axis=1) - 2.5)


def test_clutter_under_slow_rain_shows_in_how_h_and_v_differ():
    both = replace(BEAM, polarizations="HV")
    rain = simulate(both, 64, gates=200, power=1e4, velocity=0.5, width=1.2, rhohv=0.99).iq
    still = {"power": 3e3, "velocity": 0, "width": 0.15, "rhohv": 0.5, "phidp": 120}
    clutter = simulate(both, 64, gates=200, seed=1, noise=0, **still).iq
    spectra = estimate(rain + clutter, both, clutter=True, workers=1)
    assert spectra.rhohv.median() == pytest.approx(0.99, abs=0.005)
    assert (spectra.rhohv > 0.96).mean() > 0.7
    assert (estimate(rain + clutter, both, workers=1).rhohv > 0.96).mean() < 0.25


def test_gates_with_and_without_a_filter_are_fitted_as_if_alone():
    snow = simulate(BEAM, 48, gates=4, power=800, velocity=0, width=1).iq
    iq = np.vstack([snow, RAIN[:4] + 100])
    together = estimate(iq, BEAM, clutter=True, workers=1)
    assert 0 < np.count_nonzero(together.clutter_order) < len(iq)
    for gate in range(len(iq)):
        alone = estimate(iq[gate], BEAM, clutter=True)
        for name in "psd", "mean_velocity", "mean_velocity_error":
            np.testing.assert_allclose(alone[name], together[name][gate], rtol=1e-5, atol=1e-9)
