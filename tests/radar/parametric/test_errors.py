from dataclasses import replace

import numpy as np
import pytest
from helpers import BEAM, PAWR, SMALL, assert_error_bars_fit
from scipy import stats

from cvxpsd import estimate, simulate
from cvxpsd.radar.simulation.scores import moment_errors

ECHO = {"power": 100, "velocity": 7, "width": 2}
NAMES = "power", "mean_velocity", "spectrum_width"


def known_fault(reason, *values):
    return pytest.param(*values, marks=pytest.mark.xfail(reason=reason))


def wrong_and_stated(radar, scene):
    iq, truth = simulate(radar, **scene)
    found = estimate(iq, radar, workers=1)
    assert (found.power_error.isnull() == found.spectrum_width.isnull()).all()
    assert (found.mean_velocity_error.isnull() == found.mean_velocity.isnull()).all()
    wrong = moment_errors(np.array([found[name] for name in NAMES]), truth, radar)
    return wrong, np.array([found[f"{name}_error"] for name in NAMES])


@pytest.mark.parametrize(
    ("radar", "scene"),
    [
        (BEAM, {"pulses": 16, "gates": 1000, **ECHO}),
        (BEAM, {"pulses": 1024, "gates": 120, **ECHO}),
        (BEAM, {"pulses": 1024, "gates": 120, **ECHO, "width": 0.5}),
        (BEAM, {"pulses": 64, "gates": 160, **ECHO, "velocity": [[-6], [5]]}),
        (SMALL, {"pulses": 64, "gates": 30}),
        (PAWR, {"gates": 8, "continuous": True, "flaws": {"gains": 5}}),
    ],
)
def test_the_errors_cover_the_truth(radar, scene):
    wrong, stated = wrong_and_stated(radar, scene)
    z = abs(wrong) / stated
    z = z[:, np.isfinite(z).all(axis=0)]
    assert (abs(np.mean(z < 1, axis=1) - 0.68) < 0.2).all() and np.mean(z < 2, axis=1).min() > 0.82


# The last column is the true error over the stated one, for each moment. A Gaussian peak's width
# has a wider bar than chance needs, since it allows for tails that are not Gaussian.
@pytest.mark.parametrize(
    ("radar", "scene", "expected"),
    [
        (BEAM, {"pulses": 16, "gates": 2000, **ECHO}, (1.05, 1.1, 1.1)),
        (BEAM, {"pulses": 64, "gates": 2000, **ECHO}, (1, 1, 0.9)),
        (BEAM, {"pulses": 1024, "gates": 800, **ECHO, "width": 0.5}, (1.03, 1, 0.87)),
        (BEAM, {"pulses": 64, "gates": 1500, **ECHO, "velocity": [[-6], [5]]}, (1.05, 1.1, 0.9)),
        (BEAM, {"pulses": 64, "rays": 1500, "scene": "hail", "noise": 0.02}, (1, 1.15, 1.1)),
        (PAWR, {"pulses": 64, "gates": 40}, (1, 0.85, 0.95)),
        known_fault(
            "the power's and the velocity's are 30% too wide",
            SMALL,
            {"pulses": 64, "gates": 150},
            (1, 1, 0.9),
        ),
        known_fault(
            "in smooth rain they are up to twice too wide",
            PAWR,
            {"rays": 10, "scene": "jet", "continuous": True},
            (1, 1, 0.9),
        ),
        known_fault(
            "the width's is 30% too narrow",
            BEAM,
            {"pulses": 64, "rays": 1000, "scene": "flat-top", "noise": 0.02},
            (1, 1, 1),
        ),
    ],
)
def test_the_errors_are_neither_too_narrow_nor_too_wide(radar, scene, expected):
    for moment in zip(*wrong_and_stated(radar, scene), expected, strict=True):
        assert_error_bars_fit(*moment)


@pytest.mark.parametrize(
    ("order", "method", "name"),
    [
        ("HV", "refined", "zdr"),
        ("HV", "refined", "phidp"),
        ("HV", "pulse-pair", "zdr"),
        ("HV", "pulse-pair", "phidp"),
        known_fault("it is 45% too wide", "HV", "refined", "rhohv"),
        known_fault("it is 30% too wide", "HV", "pulse-pair", "rhohv"),
        known_fault("it is 45% too wide", "HVHV", "refined", "zdr"),
        known_fault("it is twice too wide", "HHVV", "refined", "phidp"),
    ],
)
def test_so_are_the_polarimetric_ones(order, method, name):
    radar, rain = replace(BEAM, polarizations=order), {"zdr": 2.0, "phidp": 40.0, "rhohv": 0.97}
    iq = simulate(radar, 64, gates=2000, power=500, velocity=4, width=2, **rain).iq
    found = estimate(iq, radar, method, workers=1)
    assert_error_bars_fit(found[name] - rain[name], found[f"{name}_error"])


@pytest.mark.parametrize("scale", [0.89, 1, 1.12])
def test_that_test_fails_on_bars_that_are_30_percent_wider(scale):
    wrong = scale * stats.norm.ppf((np.arange(1000) + 0.5) / 1000)
    assert_error_bars_fit(wrong, 1)
    with pytest.raises(AssertionError):
        assert_error_bars_fit(wrong, 1.3)


def test_other_methods_claim_no_errors():
    assert "power_error" not in estimate(simulate(SMALL)[0], SMALL, "fourier")
