from dataclasses import replace

import pytest
from helpers import SMALL, bias, distance, normal

from cvxpsd import Radar, estimate, simulate
from cvxpsd.radar.pipeline.settings import plan

CROWDED = replace(SMALL, elements=32, angles=normal(0, 400).real.argsort() * 0.1 - 15)
WIND = {"power": 10, "velocity": CROWDED.angles / 4, "width": 2}


@pytest.mark.parametrize("method", ["convex", "group", "debiased"])
def test_crowded_angles_share_the_answer_for_a_few(method):
    iq, truth = simulate(CROWDED, 64, gates=6, **WIND)
    job = plan(CROWDED, 64, method)[0]
    found, few = estimate(iq, CROWDED, method), estimate(iq, job.thinning.radar, method)
    assert few.sizes["source"] < 30 and found.sizes["source"] == 400
    assert distance(found.psd.sum("source"), few.psd.sum("source").values) < 1e-9
    assert abs(found.mean_velocity - truth.mean_velocity).median() < 0.6
    assert abs(found.snr.median("source") - few.snr.median("source")).max() < 0.5
    if method == "debiased":
        assert abs(bias(found, truth)) < 0.5


def test_every_angle_is_solved_for_with_a_stated_model_or_a_mixing():
    assert plan(CROWDED, 32, "group", tol=1e-4, daniell=2)[0].thinning is not None
    assert plan(CROWDED, 32, "convex", lam=1)[0].thinning is None
    assert plan(CROWDED, 32, "refined")[0].thinning is None
    assert plan(Radar(prt=1, mixing=CROWDED.steering), 32, "convex")[0].thinning is None
