import numpy as np
import pytest
from helpers import BEAM, db

from cvxpsd import estimate, simulate
from cvxpsd.radar.preprocessing.trend import has_trend, power_trend

TIME = np.linspace(-0.5, 0.5, 64)


def rain(width=2.5, gates=400, noise=0.0):
    return simulate(BEAM, 64, gates=gates, power=1e4, velocity=8, width=width, noise=noise).iq


def across_an_edge(decibels):
    noise = simulate(BEAM, 64, gates=400, power=0, velocity=0, width=1, noise=1, seed=1).iq
    return rain() * 10 ** (decibels * TIME / 20) + noise


def test_the_trend_is_measured_and_errs_on_the_low_side():
    trend = power_trend(across_an_edge(-24), np.ones((400, 64), bool))
    assert 19 < np.median(db(trend[:, 0] / trend[:, -1])) < 24


def test_the_slow_fading_of_a_narrow_echo_is_no_trend():
    iq = rain(width=0.1, noise=1.0)
    assert (abs(np.diff(db(abs(iq[:, [0, -1]]) ** 2))) > 6).mean() > 0.25
    assert has_trend(power_trend(iq, np.ones(iq.shape, bool))).mean() < 0.05


@pytest.mark.parametrize("method", ["refined", "pulse-pair"])
@pytest.mark.parametrize("decibels", [-26, 18])
def test_a_storms_edge_is_weather(method, decibels):
    spectra = estimate(across_an_edge(decibels), BEAM, method, workers=1)
    assert (spectra.status == 0).mean() > 0.9
    assert spectra.missing_pulses.mean() < 0.1


def test_the_error_bars_allow_for_the_trend():
    spectra = estimate(across_an_edge(26), BEAM, workers=1)
    wrong = abs(spectra.mean_velocity - 8)
    assert (wrong < 2 * spectra.mean_velocity_error).mean() > 0.88


def test_a_spike_is_still_found_on_the_edge():
    iq = across_an_edge(20)
    iq[:, 50] += 1e4
    assert (estimate(iq, BEAM, workers=1).missing_pulses == 1).mean() > 0.9
