from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from support import SMALL, db

from cvxpsd import Problem, estimate, plot, simulate

VOLUME = estimate(simulate(SMALL, gates=5)[0], SMALL).assign_coords(
    range=("gate", 1e3 * np.arange(1, 6))
)
GATE = VOLUME.isel(gate=2)


@pytest.fixture
def ax():
    return Figure().subplots()


def test_the_map_shows_the_psd_in_db(ax):
    assert plot.elevation_velocity(GATE, ax, span=30) is ax
    mesh, top = ax.collections[0], db(GATE.psd.max())
    np.testing.assert_allclose(mesh.get_array(), db(GATE.psd.clip(1e-300)))
    assert mesh.get_clim() == pytest.approx((top - 30, top))


def test_lines_hold_the_data(ax):
    plot.spectrum(GATE, ax, source=4, label="four")
    plot.moments(GATE, ax, moment="spectrum_width")
    np.testing.assert_allclose(ax.lines[0].get_data(), [GATE.velocity, db(GATE.psd[4])])
    np.testing.assert_allclose(ax.lines[1].get_data(), [GATE.spectrum_width, SMALL.angles])


def test_range_and_height_follow_the_geometry(ax):
    x, y = plot.range_height(VOLUME, ax).collections[0].get_coordinates()[-1, -1]
    assert np.hypot(x, y) == pytest.approx(5.5)
    assert np.rad2deg(np.arctan2(y, x)) == pytest.approx(30 + 45 / 22)


def test_an_empty_gate_says_so(ax):
    plot.elevation_velocity(estimate(np.zeros((16, 32)), SMALL), ax)
    assert ax.texts[0].get_text() == "No signal above the noise"


def test_the_wrong_number_of_gates_is_named(ax):
    with pytest.raises(ValueError, match="one gate"):
        plot.spectrum(VOLUME, ax)
    with pytest.raises(ValueError, match="several gates"):
        plot.range_height(GATE, ax)


def test_a_gate_that_does_not_fit_says_so(ax):
    plot.elevation_velocity(GATE.assign(status=4), ax)
    assert "does not fit" in ax.texts[0].get_text()


def test_gains_are_drawn_with_the_dead_elements_marked(ax):
    gains = np.exp(0.1j * np.arange(16)) * (np.arange(16) != 3)
    plot.gains(replace(SMALL, gains=gains), ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.angle(gains[gains != 0], deg=True))
    assert ax.lines[-1].get_xdata().tolist() == [3]


def test_a_solution_is_drawn_in_the_radars_units(ax):
    solved = Problem(simulate(SMALL)[0], SMALL.steering, 0.1).solve()
    mesh = plot.solution(solved, ax, radar=SMALL).collections[0]
    np.testing.assert_allclose(mesh.get_array(), db(solved.psd.clip(1e-300)))
    assert mesh.get_coordinates()[..., 0].max() == pytest.approx(SMALL.nyquist * 33 / 32)
