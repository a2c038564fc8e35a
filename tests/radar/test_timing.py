import numpy as np
import pytest

from cvxpsd import Radar
from cvxpsd.radar import timing


@pytest.mark.parametrize(
    ("prt", "step"),
    [
        ([1e-3, 1.5e-3], 0.5e-3),
        ([1 / 1200] * 16 + [1 / 900] * 16, 1 / 3600),
        ([833e-6, 1250e-6], 416.6e-6),
        ([1e-3, 1.004e-3], 1.002e-3),
        ([2e-3, 3e-3, 2e-3, 0.04137], 1e-3),
    ],
)
def test_the_step_sets_the_nyquist_velocity(prt, step, tmp_path):
    radar = Radar(wavelength=0.1, prt=prt)
    assert radar.nyquist == pytest.approx(0.1 / (4 * step), rel=2e-4)
    (tmp_path / "r.toml").write_text(radar.to_toml())
    assert Radar.from_toml(tmp_path / "r.toml") == radar


@pytest.mark.parametrize(
    ("prt", "message"),
    [([1e-3, 1.4142e-3], "share no usable step"), ([1e-3, -1e-3], "> 0"), ([], "empty")],
)
def test_unusable_intervals_are_refused(prt, message):
    with pytest.raises(ValueError, match=message):
        Radar(wavelength=0.1, prt=prt)


def test_the_interval_that_ends_a_segment_does_not_count():
    prt, times = timing.within_segments(np.array([2, 4, 2, 5.0]), 3, 4)
    assert timing.step(prt) == 2 and times.tolist() == [[0, 1, 3, 4]] * 3
    assert timing.within_segments(np.array([2, 2, 2, 5.0]), 3, 4) == (2, None)


@pytest.mark.parametrize("pause", [1.4142 * 200, 900])
def test_a_pause_inside_a_segment_is_named(pause):
    with pytest.raises(ValueError, match="give segments"):
        timing.within_segments(np.array([1, 1, 1, pause]), 1, 8)


@pytest.mark.parametrize(("gaps", "count"), [([2, 3], 2), ([3] * 16 + [4] * 16, 2), ([1, 3, 2], 3)])
def test_even_runs_share_out_the_pulses(gaps, count):
    times = np.cumsum(np.resize(gaps, 32))
    runs = timing.even_runs(times, 6)
    assert len(runs) == count and sorted(np.concatenate(runs)) == list(range(32))
    assert all(np.ptp(np.diff(times[run])) == 0 for run in runs)
