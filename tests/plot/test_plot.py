from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from helpers import BEAM, SMALL, db
from matplotlib.figure import Figure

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


def test_a_marked_gate_is_darkened_on_a_map_and_named_alone(ax):
    marked = VOLUME.copy(deep=True)
    marked["status"][2], marked["misfit_cause"][2] = 4, 7
    plot.range_height(marked, ax)
    dark = np.ma.masked_invalid(ax.collections[1].get_array())
    assert np.flatnonzero(dark.count(axis=0)).tolist() == [2] and "1 of 5" in ax.get_title()
    alone = plot.elevation_velocity(marked.isel(gate=2), Figure().subplots())
    assert "(target)" in alone.texts[0].get_text()


def test_lines_hold_the_data(ax):
    plot.spectrum(GATE, ax, source=4, label="four")
    plot.moments(GATE, ax, moment="spectrum_width")
    velocity, level = ax.lines[0].get_data()
    np.testing.assert_allclose(velocity, GATE.velocity)
    np.testing.assert_allclose(10 ** (level / 10), GATE.psd[4], atol=1e-299)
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


def test_a_band_shows_one_standard_error_each_way(ax):
    plot.moments(GATE, ax, moment="spectrum_width")
    drawn = np.concatenate([path.vertices[:, 0] for path in ax.collections[0].get_paths()])
    assert drawn.max() == pytest.approx((GATE.spectrum_width + GATE.spectrum_width_error).max())
    assert drawn.min() == pytest.approx((GATE.spectrum_width - GATE.spectrum_width_error).min())


def test_a_plan_puts_each_ray_at_its_azimuth_and_leaves_gaps_blank(ax):
    rays = simulate(BEAM, rays=72, gates=4, power=1, velocity=0, width=1)[1]
    mesh = plot.plan_position(rays.isel(ray=np.r_[68:72, :3, 20:23]), ax).collections[0]
    corners = np.rad2deg(np.arctan2(*mesh.get_coordinates()[:, -1].T))
    np.testing.assert_allclose(corners[[0, 1, 13, 14, -1]], [-20, -15, 15, 100, 115], atol=1e-9)
    assert mesh.get_array().mask[1::2].all() and not mesh.get_array().mask[::2].any()


def test_colour_limits_ignore_outliers_unless_given(ax):
    rays = simulate(BEAM, rays=40, gates=10, power=1, velocity=5, width=1)[1]
    rays.mean_velocity[3, 3] = 19
    mesh = plot.plan_position(rays, ax, moment="mean_velocity").collections[0]
    assert mesh.get_clim() == pytest.approx((-5, 5), abs=0.6) and mesh.cmap.name == "BuDRd18"
    assert "positive away" in mesh.colorbar.ax.get_ylabel()
    assert plot.range_height(VOLUME, ax, limits=(1, 9)).collections[1].get_clim() == (1, 9)


def test_a_single_beams_gates_show_as_range_against_velocity(ax):
    ray = simulate(BEAM, gates=7, power=1, velocity=5, width=1)[1]
    np.testing.assert_allclose(
        plot.range_velocity(ray, ax).collections[0].get_array(), db(ray.psd[:, 0])
    )


def test_a_vertical_slice_starts_at_the_ground():
    iq = xr.DataArray(
        simulate(SMALL, gates=4).iq, {"range": [1e3, 2e3, 3e3, 4e3]}, ("range", "element", "pulse")
    )
    bottom, top = plot.range_height(estimate(iq, SMALL, "fourier")).get_ylim()
    assert -0.05 * top < bottom <= 0
