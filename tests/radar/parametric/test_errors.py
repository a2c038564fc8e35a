import numpy as np
import pytest
from helpers import BEAM, PAWR, SMALL

from cvxpsd import estimate, simulate
from cvxpsd.radar.simulation.scores import moment_errors

ECHO = {"power": 100, "velocity": 7, "width": 2}


@pytest.mark.parametrize(
    ("radar", "scene"),
    [
        (BEAM, {"pulses": 16, "gates": 200, **ECHO}),
        (BEAM, {"pulses": 1024, "gates": 60, **ECHO}),
        (BEAM, {"pulses": 1024, "gates": 60, **ECHO, "width": 0.5}),
        (BEAM, {"pulses": 64, "gates": 80, **ECHO, "velocity": [[-6], [5]]}),
        (SMALL, {"pulses": 64, "gates": 30}),
        (PAWR, {"gates": 8, "continuous": True, "flaws": {"gains": 5}}),
    ],
)
def test_the_errors_cover_the_truth(radar, scene):
    iq, truth = simulate(radar, **scene)
    found, names = estimate(iq, radar, workers=1), ("power", "mean_velocity", "spectrum_width")
    wrong = moment_errors(np.array([found[name] for name in names]), truth, radar)
    z = abs(wrong) / [found[f"{name}_error"] for name in names]
    z = z[:, np.isfinite(z).all(axis=0)]
    assert (abs(np.mean(z < 1, axis=1) - 0.68) < 0.2).all() and np.mean(z < 2, axis=1).min() > 0.82
    assert (found.power_error.isnull() == found.mean_velocity.isnull()).all()


def test_other_methods_claim_no_errors():
    assert "power_error" not in estimate(simulate(SMALL)[0], SMALL, "fourier")
