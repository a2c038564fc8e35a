from dataclasses import replace

import numpy as np
import pytest
from helpers import BEAM, PAWR, SMALL, TIMING, normal

from cvxpsd import Radar, estimate, simulate

WIDE = Radar(**TIMING, elements=8, spacing=0.0159, angles="-60:60:21")
LARGE = replace(PAWR, elements=48, angles="-15:30:40")
RAIN = {"power": 300, "velocity": 6, "width": 2}


@pytest.mark.filterwarnings("ignore:.*do not fit")
@pytest.mark.parametrize("radar", [BEAM, SMALL, WIDE, LARGE], ids=repr)
@pytest.mark.parametrize("noise", [None, 2.5])
def test_clean_gates_seldom_trip_it(radar, noise):
    status = [
        estimate(
            simulate(radar, pulses, gates=300, **scene)[0], radar, "fourier", noise=noise
        ).status
        for pulses in (8, 64)
        for scene in ({}, RAIN | {"width": 0.3})
    ]
    assert np.mean(np.equal(status, 4)) < 0.01


def storms(radar):
    return np.array([simulate(radar, 64, seed=seed)[0] for seed in range(4)])


@pytest.mark.parametrize("radar", [SMALL, LARGE, Radar(**TIMING, mixing=SMALL.steering)], ids=repr)
def test_shuffled_elements_are_named(radar):
    iq = np.random.default_rng(0).permutation(storms(radar), axis=1)
    with pytest.warns(UserWarning, match="4 of 4 gates .* spacing and their order") as caught:
        found = estimate(iq, radar)
    assert len(caught) == 1 and (found.misfit > 0.01).all()


def test_a_spacing_that_puts_echoes_beyond_the_horizon_is_named():
    with pytest.warns(UserWarning, match="of 4 gates .* spacing"):
        estimate(storms(LARGE), replace(LARGE, spacing=0.0165 / 3))


def test_a_method_that_cannot_correct_the_gains_says_so():
    with pytest.warns(UserWarning, match="run cvxpsd calibrate"):
        found = estimate(simulate(LARGE, flaws={"gains": 15})[0], LARGE, "fourier")
    assert found.status == 4
    assert found.misfit_cause.flag_meanings.split()[int(found.misfit_cause)] == "gains"


@pytest.mark.parametrize(("radar", "noise"), [(LARGE, 0.25), (LARGE, 25), (BEAM, 25), (BEAM, 1e4)])
def test_a_wrong_noise_is_named_and_never_gives_noise_only(radar, noise):
    with pytest.warns(UserWarning, match="the noise that was given"):
        assert estimate(simulate(radar, 128, **RAIN)[0], radar, noise=noise).status == 4


def test_an_echo_that_starts_within_the_dwell_is_named():
    iq = normal(0, 256) * np.where(np.arange(256) < 128, 1, 30)
    with pytest.warns(UserWarning, match="changes within the dwell"):
        assert estimate(iq, BEAM).status == 4
