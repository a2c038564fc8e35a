from dataclasses import replace

import numpy as np
import pytest
from helpers import PAWR, SMALL, TIMING

from cvxpsd import Radar, simulate
from cvxpsd.radar.preprocessing.self_calibration import bands, self_calibrate
from cvxpsd.radar.preprocessing.sky import Sky


@pytest.mark.parametrize("angles", ["-15:30:110", "-15:30:7", [40], [20, -5, 20, 3]])
def test_the_sky_has_no_gap_and_keeps_the_users_sources(angles):
    radar = replace(PAWR, angles=angles)
    sky = Sky(radar)
    np.testing.assert_allclose(sky.steering[:, sky.listed], radar.steering)
    assert np.diff(sky.position).max() <= 0.7 + 1e-9
    assert np.ptp(sky.position) > 127 - 1.4  # beams from one grating lobe to the next


def test_a_source_reports_the_sky_within_half_a_beam():
    sky = Sky(replace(PAWR, angles="-15:15:5"))
    array = sky.array(np.ones(128, bool), sky.hidden)
    np.testing.assert_allclose(array.shares @ array.cell, 1, rtol=0.05)


def test_a_radar_without_geometry_has_only_its_own_sources():
    assert not Sky(Radar(**TIMING, mixing=SMALL.steering)).hidden.any()


@pytest.mark.parametrize("degrees", [0, 3, 20])
def test_one_gate_shows_the_gains(degrees):
    flaws = {"gains": degrees, "inverted": 1, "noisy": 1}
    iq, truth = simulate(PAWR, continuous=True, flaws=flaws)
    sky = Sky(PAWR)
    seen = self_calibrate(bands(iq[None]), sky.scan, 12, 0.03)
    left = (
        seen.gains
        / 10 ** (truth.gain_db.values / 20)
        / np.exp(1j * np.deg2rad(truth.gain_phase.values))
    )
    assert np.median(abs(np.diff(left))) < 0.01  # a slow change along the array does no harm
    assert (seen.noise > 10).sum() == 1
    occupied = np.rad2deg(np.arcsin(sky.scan.position[seen.occupied] / (127 * 0.0165 / 0.0318)))
    assert np.quantile(occupied, [0.03, 0.97]) == pytest.approx([-15, 30], abs=3)
