"""H and V in turn. The series are cut from H and V that were simulated together."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import BEAM, SMALL

from cvxpsd import Radar, estimate, simulate

pytestmark = pytest.mark.filterwarnings("ignore:.*do not fit")


def in_turn(radar, order, **weather):
    both = simulate(replace(radar, polarizations="HV"), 64, **weather).iq
    is_v = np.resize([letter == "V" for letter in order], 64)
    return np.where(is_v, both[:, 1], both[:, 0]), replace(radar, polarizations=order)


@pytest.mark.parametrize("order", ["HVHV", "HHVV"])
@pytest.mark.parametrize(("velocity", "phidp"), [(4, 40), (-15, 100), (16, -30)])
def test_every_moment_is_right_up_to_the_full_nyquist_velocity(order, velocity, phidp):
    truth = {"zdr": 1.5, "phidp": phidp, "rhohv": 0.97}
    weather = {"power": 500, "velocity": velocity, "width": 1.5}
    found = estimate(*in_turn(BEAM, order, gates=60, **weather, **truth), workers=1)
    for name, value in (truth | {"mean_velocity": velocity, "spectrum_width": 1.5}).items():
        assert (abs(found[name] - value) < 2 * found[f"{name}_error"]).mean() > 0.85, name
    assert abs(found.rhohv.mean() - 0.97) < 0.01 and abs(found.phidp.mean() - phidp) < 2
    peak = found.velocity[found.psd.mean("gate")[0].argmax("frequency")]
    assert abs(peak - velocity) < 1
    np.testing.assert_allclose(found.psd.mean("frequency") / BEAM.prt, found.power)


def test_an_array_and_clutter():
    weather = {"power": 100, "velocity": 12, "width": 1.5, "zdr": 2, "phidp": 20}
    iq, radar = in_turn(SMALL, "HVHV", gates=2, flaws={"clutter": 50}, **weather)
    found = estimate(iq, radar, clutter=True, workers=1)
    assert abs(found.mean_velocity - 12).max() < 1 and abs(found.zdr.mean() - 2) < 0.3


def test_simulate_sends_them_in_turn():
    iq, radar = in_turn(BEAM, "HHVV", gates=2)
    np.testing.assert_array_equal(simulate(radar, 64, gates=2).iq, iq)


def test_what_cannot_be_paired_is_refused():
    with pytest.raises(ValueError, match="multiple of 4 pulses"):
        estimate(np.ones(30, complex), replace(BEAM, polarizations="HHVV"))
    with pytest.raises(ValueError, match="need one prt"):
        Radar(wavelength=0.1, prt=[1e-3, 1.5e-3], polarizations="HVHV")
