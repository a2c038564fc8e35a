"""The default estimator on data that break the plain model, beside the same weather without."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from helpers import BEAM, PAWR, SMALL, db

from cvxpsd import TV, Problem, estimate, simulate

MIDDLE = replace(PAWR, elements=48, angles="-15:30:40")
RAIN = np.arange(40) < 25  # and clear air above it
WEATHER = {
    "power": RAIN * 10 ** (3 * np.exp(-((np.arange(40) - 10) ** 2) / 30)),
    "velocity": 12 * np.sin(np.arange(40) / 8),
    "width": 2,
    "continuous": True,
    "gates": 5,
}


def around(radar, speed):
    return (speed + radar.nyquist) % (2 * radar.nyquist) - radar.nyquist


def rms(x):
    return float(np.sqrt(np.mean(np.square(np.asarray(x)))))


@cache
def scores(pulses=32, **flaws):
    iq, truth = simulate(MIDDLE, pulses, flaws=flaws, **WEATHER)
    found = estimate(iq, MIDDLE, clutter="offsets" in flaws, workers=1)
    speed = around(MIDDLE, found.mean_velocity - truth.mean_velocity)[:, :24]
    return found, rms(db(found.power[:, :24] / truth.power[:, :24])), rms(speed)


@pytest.mark.parametrize(
    "flaws",
    [
        {"gains": 2},
        {"gains": 15},
        {"inverted": 1, "weak": 1, "noisy": 1},
        {"outside": 55},
        {"spikes": 2},
        {"zeros": 3},
        {"offsets": 5},
        {"offsets": 120, "clutter": 60},
        {"gains": 5, "inverted": 1, "outside": 45, "spikes": 1, "zeros": 2},
    ],
    ids=str,
)
def test_a_flaw_costs_little_and_invents_nothing(flaws):
    (found, power, speed), clean = scores(**flaws), scores()
    assert power < 1.4 * clean[1] and speed < 1.5 * clean[2]
    # The last four angles are within reach of the cell outside.
    assert found.mean_velocity[:, 30:36].notnull().mean() < 0.05
    assert abs(db(found.noise / 2.5)).max() < 1
    assert (found.status == 0).all()
    # A spike that is weaker than the core in which it lands may pass.
    spoiled = flaws.get("spikes", 0) + flaws.get("zeros", 0)
    assert found.missing_pulses.max() == found.missing_pulses.median() == spoiled
    assert (found.dead_elements >= flaws.get("noisy", 0)).all()
    assert (found.outside > 0.3).all() == ("outside" in flaws)


def test_the_gains_that_were_found_are_reported():
    assert not scores()[0].gain_error.any()
    np.testing.assert_allclose(scores(gains=15)[0].gain_error, np.deg2rad(15) * 1.2, rtol=0.25)


def test_weather_between_coarse_angles_is_not_reported():
    coarse = replace(PAWR, angles="-9:9:7")
    iq, _ = simulate(PAWR, 64, power=100, velocity=5, width=2, continuous=True)
    found = estimate(iq, coarse)
    in_a_beam = 100 * np.rad2deg(0.0318 / (127 * 0.0165)) / (45 / 109)
    assert abs(db(found.power.mean() / in_a_beam)) < 1
    assert abs(db(found.noise / 2.5)) < 0.3 and found.status == 0


def test_an_echo_that_is_only_outside_is_not_noise_and_not_weather():
    found = estimate(simulate(PAWR, scene="noise", flaws={"outside": 40})[0], PAWR)
    assert found.status == 0 and found.outside > 0.99
    assert found.mean_velocity.isnull().all()


@pytest.mark.parametrize("method", ["fourier", "convex"])
def test_other_methods_leave_out_bad_elements_and_pulses(method):
    iq = simulate(MIDDLE, flaws={"inverted": 1, "noisy": 1, "spikes": 1}, **WEATHER)[0]
    found = estimate(iq, MIDDLE, method)
    assert (found.dead_elements == 2).all()
    assert found.missing_pulses.max() == found.missing_pulses.median() == 1  # as in the test above
    assert abs(db(found.noise / 2.5)).max() < 1 and (found.status == 0).all()


def test_convex_stays_the_papers_model_on_the_users_angles():
    radar = replace(SMALL, gains=np.exp(0.3j * np.arange(16) ** 2), angles=SMALL.angles[::-1])
    iq = simulate(radar, flaws={"outside": 50})[0]
    with pytest.warns(UserWarning, match="outside or between the angles"):
        found = estimate(iq, radar, "convex", lam=0.1, alpha=400, tol=1e-5)
    exact = Problem(iq, radar.steering, 0.1, TV(2) <= 400).solve(tol=1e-5).psd
    np.testing.assert_allclose(found.psd / radar.prt, exact, atol=1e-3 * exact.max())


@pytest.mark.parametrize("gains", [np.exp(0.3j * np.arange(16) ** 2), np.hamming(16)])
def test_known_gains_give_the_right_power_and_noise(gains):
    radar = replace(SMALL, gains=gains)
    iq, truth = simulate(radar, 64, power=100, velocity=5, width=2, gates=40)
    found = estimate(iq, radar)
    assert abs(db(found.power.mean() / 100)) < 0.5 and abs(db(found.noise.mean() / 2.5)) < 0.4
    assert abs((found.snr - truth.snr).mean()) < 0.7 and (found.status == 0).all()


def test_leakage_leaves_no_streaks():
    iq, truth = simulate(PAWR)
    psd = estimate(iq, PAWR).psd.values
    far = abs(around(PAWR, truth.mean_velocity - truth.velocity)).values > 14
    assert psd[far].max() < 1e-4 * psd.max()


def pulse_pair(iq, noise=2.5):
    lag, power = np.mean(iq[:, 1:] * iq[:, :-1].conj(), 1), np.mean(abs(iq) ** 2, 1) - noise
    width = np.sqrt(2 * np.log(power / abs(lag)).clip(0)) * BEAM.nyquist / np.pi
    return -np.angle(lag) * BEAM.nyquist / np.pi, width


@pytest.mark.parametrize(("pulses", "width"), [(8, 1), (16, 2), (16, 6.5), (32, 6.5)])
def test_short_dwells_and_wide_spectra_beat_pulse_pair(pulses, width):
    iq = simulate(BEAM, pulses, power=1000, velocity=6, width=width, gates=1500)[0]
    found, (speed, spread) = estimate(iq, BEAM, noise=2.5, workers=1), pulse_pair(iq)
    assert rms(found.mean_velocity - 6) < 0.9 * rms(speed - 6)
    assert rms(found.spectrum_width - width) < 0.8 * rms(spread - width)


@pytest.mark.parametrize("pulses", [8, 16, 32])
def test_a_skewed_echo_is_not_forced_to_be_gaussian(pulses):
    shape = {"power": [[3000], [30]], "velocity": [[0], [10]], "width": [[1.2], [1.6]]}
    iq, truth = simulate(BEAM, pulses, gates=100, **shape)
    found, true = estimate(iq, BEAM, noise=2.5, workers=1), truth.mean_velocity.values[0]
    assert rms(found.mean_velocity - true) < 1.4 * rms(pulse_pair(iq)[0] - true)


@pytest.mark.parametrize("pulses", [128, 2048])
def test_a_wide_spectrum_is_not_taken_for_noise(pulses):
    iq = simulate(BEAM, pulses, power=1000, velocity=6, width=8, gates=12)[0]
    found = estimate(iq, BEAM, workers=1)
    assert found.spectrum_width.median() == pytest.approx(8, rel=0.1)
    assert found.power.median() == pytest.approx(1000, rel=0.15)


def test_an_array_sees_a_width_narrower_than_a_bin():
    iq = simulate(MIDDLE, 8, power=100, velocity=6, width=1, gates=10)[0]
    assert estimate(iq, MIDDLE).spectrum_width.median() == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("spoil", [lambda x: x + 200, lambda x: 0])
def test_a_single_beam_loses_only_the_spoiled_pulses(spoil):
    iq = simulate(BEAM, 64, power=100, velocity=6, width=2, gates=10)[0]
    holed, spoiled = iq.copy(), iq.copy()
    holed[:, [20, 41]], spoiled[:, [20, 41]] = np.nan, spoil(iq[:, [20, 41]])
    with_spoiled, with_holes = (
        estimate(x, BEAM).drop_vars("total_power") for x in (spoiled, holed)
    )
    assert with_spoiled.identical(with_holes)
