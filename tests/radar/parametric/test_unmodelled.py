"""What the model lacks is kept under a floor, or marked. The flaws are made here, by formula."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import BEAM, PAWR, SMALL, db, normal

from cvxpsd import estimate, simulate

pytestmark = pytest.mark.filterwarnings("ignore:.*do not fit")
ARRAY = replace(PAWR, elements=64, angles="-15:30:55")
WET = (ARRAY.angles > 0) & (ARRAY.angles < 22)
CLEAR = (ARRAY.angles < -4) | (ARRAY.angles > 26)
CORE = WET * (3 + 3000 * np.exp(-(((ARRAY.angles - 9) / 3) ** 2)))
RAIN = {"power": 250, "velocity": 5, "width": 1.6}


def cause(found):
    return np.array(found.misfit_cause.flag_meanings.split())[found.misfit_cause]


@pytest.fixture(scope="module")
def storm():
    wind = 10 * np.sin(ARRAY.angles / 7)
    return simulate(ARRAY, gates=3, power=CORE, velocity=wind, width=2)


def drifting(iq):
    return iq * np.exp(0.06j * normal(0, 64, 1).real * np.linspace(-1, 1, 32))


@pytest.mark.parametrize(
    "flaw",
    [
        drifting,
        lambda iq: iq + 0.1j * (np.eye(64, k=1) + np.eye(64, k=-1)) @ iq,
        lambda iq: iq + normal(0, 3, 8, 32).repeat(8, axis=1),
    ],
    ids=["drift", "coupling", "shared noise"],
)
def test_a_small_flaw_invents_no_echo_and_moves_none(storm, flaw):
    found = estimate(flaw(storm.iq), ARRAY, workers=1)
    assert (found.status == 0).sum() >= 2
    assert found.mean_velocity[:, CLEAR].notnull().mean() < 0.05
    assert np.sqrt(((found.mean_velocity - storm.truth.mean_velocity)[:, WET] ** 2).mean()) < 0.8


def test_the_dynamic_range_is_the_strongest_beam_over_the_floor(storm):
    clean, flawed = (estimate(iq, ARRAY, workers=1) for iq in (storm.iq, drifting(storm.iq)))
    beams = abs(ARRAY.steering.conj().T @ storm.iq) ** 2 / 64
    np.testing.assert_allclose(
        clean.dynamic_range, db(beams.mean(axis=2).max(axis=1) / 2.5), atol=2
    )
    assert (flawed.dynamic_range < clean.dynamic_range - 3).all()


@pytest.mark.parametrize(
    "flaw",
    [
        lambda iq: iq + 0.03 * iq.conj(),
        lambda iq: iq * (1 - 0.02 * abs(iq / iq.std()) ** 2),
        lambda iq: iq * (1 + 0.1 * (-1) ** np.arange(64)[:, None]),
    ],
    ids=["an image", "compression", "a grating lobe"],
)
def test_a_copy_of_a_strong_echo_is_marked(storm, flaw):
    found = estimate(flaw(storm.iq), ARRAY, workers=1)
    assert (found.status == 4).all() and (cause(found) == "copy").all()


def test_a_burst_in_one_direction_is_marked_and_its_errors_grow(storm):
    pulse = np.arange(32)
    burst = ARRAY.steering[:, 38:39] * 100 * np.exp(1.9j * pulse) * (abs(pulse - 20) < 6)
    clean, found = (estimate(iq, ARRAY, workers=1) for iq in (storm.iq, storm.iq + burst))
    assert (found.status == 4).all() and (clean.status == 0).all()
    assert (found.mean_velocity_error[:, 38] > 2 * clean.mean_velocity_error[:, 38]).all()


@pytest.mark.parametrize(
    "envelope",
    [lambda t: abs(t) < 10, lambda t: np.exp(-((t / 6) ** 2)), lambda t: np.sinc(t / 3)],
    ids=["sudden", "smooth", "a blade"],
)
def test_a_flash_in_rain_is_removed_or_marked(envelope):
    pulse = np.arange(64)
    flash = 150 * envelope(pulse - 38) * np.exp(1.9j * pulse)
    found = estimate(simulate(BEAM, 64, gates=50, **RAIN).iq + flash, BEAM, workers=1).squeeze()
    assert ((found.status == 0) & (abs(found.mean_velocity - 5) > 1.5)).mean() < 0.1


@pytest.mark.parametrize("amplitude", [20, 300])
def test_a_bird_in_rain_is_marked_and_the_errors_reach_the_rain(amplitude):
    rain = simulate(BEAM, 64, gates=30, **RAIN).iq
    found = estimate(rain + amplitude * np.exp(2j * np.pi * 0.2 * np.arange(64)), BEAM, workers=1)
    assert np.mean(cause(found) == "target") > 0.9
    assert (abs(found.mean_velocity - 5) < 2 * found.mean_velocity_error).mean() > 0.9


@pytest.mark.parametrize(("radar", "gates"), [(BEAM, 400), (ARRAY, 12)], ids=repr)
@pytest.mark.parametrize("scene", ["storm", "flat-top"])
def test_clean_gates_are_seldom_marked(radar, gates, scene):
    iq = simulate(radar, scene=scene, gates=gates).iq
    assert (estimate(iq, radar, workers=1).status == 4).mean() < 0.01


def test_white_power_above_the_given_noise_is_a_floor_if_rain_stands_out_of_it():
    second_trip = 5 * normal(0, 600, 64)  # of power 50
    found = estimate(
        second_trip + simulate(BEAM, 64, gates=600, **RAIN).iq, BEAM, noise=2.5, workers=1
    )
    assert found.floor.median() == pytest.approx(52.5, rel=0.1)
    assert found.spectrum_width.median() == pytest.approx(1.6, rel=0.1)
    assert found.power.mean() == pytest.approx(250, rel=0.1)


@pytest.mark.parametrize("method", ["refined", "fourier"])
@pytest.mark.parametrize(("power", "width"), [(250, 1.6), (250, 6), (5, 2)])
def test_sqi_is_the_correlation_of_one_pulse_with_the_next(power, width, method):
    iq = simulate(BEAM, 256, gates=20, power=power, velocity=5, width=width).iq
    usual = abs((iq[:, 1:] * iq[:, :-1].conj()).mean(axis=1)) / (abs(iq) ** 2).mean(axis=1)
    np.testing.assert_allclose(estimate(iq, BEAM, method, workers=1).sqi[:, 0], usual, atol=0.06)


@pytest.mark.parametrize("method", ["refined", "pulse-pair"])
@pytest.mark.parametrize("prt", [4e-4, [4e-4, 6e-4]])
def test_sqi_is_at_the_shortest_interval_in_every_beam(prt, method):
    radar = replace(SMALL, prt=prt)
    iq = simulate(radar, 2048, power=1e4, velocity=5, width=3, segments=2).iq
    iq[:, 40:44] = np.nan
    gaussian = np.exp(-8 * (np.pi * 3 * 4e-4 / radar.wavelength) ** 2)
    np.testing.assert_allclose(estimate(iq, radar, method, segments=2).sqi, gaussian, atol=0.06)
