"""Whole scans, from a file of pulses to what xradar, Py-ART and the plots make of them."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pulse_files as files
import pyart
import pytest
import xarray as xr
import xradar
from matplotlib.figure import Figure
from pulse_files import packet, weather

from cvxpsd import estimate, plot, read_volume, to_cfradial
from cvxpsd.radar.io.readers.recording import Recording
from cvxpsd.radar.pipeline.status import Cause

TURN = [{"azimuth": 45 * k} for k in range(8)]
SWEEPS = [
    [ray | {"elevation": 0.5, "prt": 3e-3, "gates": 6} for ray in TURN],
    [ray | {"elevation": 0.5, "velocity": 20} for ray in TURN]
    + [{"azimuth": 0, "elevation": 2, "velocity": 20, "transition": 1}],
    [
        ray | {"elevation": 4, "velocity": -70, "prt": (8e-4, 1e-3)[k % 2]}
        for k, ray in enumerate(TURN)
    ],
    [{"azimuth": 40 + 180 * (e > 90), "elevation": min(e, 180 - e)} for e in range(10, 171, 20)],
    [ray | {"elevation": 90, "velocity": -2} for ray in TURN],
]
VOLUME = weather([ray | {"sweep": n} for n, rays in enumerate(SWEEPS) for ray in rays])
MODES = ["azimuth_surveillance"] * 3 + ["rhi", "vertical_pointing"]
ANGLES, VELOCITIES, NYQUIST = [0.5, 0.5, 4, 40, 90], [5, 20, -70, 5, -2], [25 / 3, 25, 125, 25, 25]


def check_export(path):
    radar, tree = pyart.io.read_cfradial(str(path)), xradar.io.open_cfradial1_datatree(path)
    np.testing.assert_allclose(radar.fixed_angle["data"], ANGLES)
    assert np.flatnonzero(radar.antenna_transition["data"]).tolist() == [16]
    np.testing.assert_allclose(radar.get_elevation(3), range(10, 171, 20))
    for n, rays in enumerate(SWEEPS):
        sweep = tree[f"sweep_{n}"].ds
        assert (sweep.sweep_mode.item(), sweep.time.size) == (MODES[n], len(rays))
        assert radar.get_nyquist_vel(n) == pytest.approx(NYQUIST[n])
        np.testing.assert_allclose(sweep.VEL[:, :4], VELOCITIES[n], atol=0.2)
        assert sweep.VEL[:, 4:].isnull().all() == (n > 0)
    assert tree["sweep_2"].ds.prt_mode.item().strip() in ("dual", b"dual")


def test_a_volume_is_a_tree_from_the_file_to_the_export(load, tmp_path):
    iq = load(*VOLUME, reader=read_volume)
    assert [node.sweep_mode.item() for node in iq.children.values()] == MODES
    np.testing.assert_allclose(iq.sweep_fixed_angle, ANGLES)
    whole = load(*VOLUME, mode=0).values
    np.testing.assert_array_equal(iq["sweep_0"].iq[5:1:-2, 3, [7, 2]], whole[5:1:-2, 3][:, [7, 2]])
    to_cfradial(estimate(iq, workers=1), tmp_path / "volume.nc")
    check_export(tmp_path / "volume.nc")


@pytest.mark.parametrize("result", [None, "result.nc", "result.zarr"])
def test_the_command_takes_every_sweep(run, result):
    Path("scan").write_bytes(b"".join(VOLUME))
    stored = ("-o", result) if result else ()
    assert run("estimate", "scan", "--workers", "1", "--cfradial", "direct.nc", *stored)[0] == 0
    check_export("direct.nc")
    if result:
        assert run("export", result, "-o", "later.nc")[0] == run("export", result, "-o", "a.csv")[0]
        check_export("later.nc")
        assert pd.read_csv("a.csv").groupby("sweep").size().tolist() == [48, 36, 32, 36, 32]
        assert run("plot", result, "--sweep", "2", "--gate", "1,0", "-o", "one.png")[0] == 0
    else:
        assert "sweep 3: rhi at 40.0°, 9 rays of 4 gates" in run("info", "scan")[1]


def test_read_gives_one_mode_and_says_what_it_leaves_out(load):
    with pytest.warns(UserWarning) as caught:
        iq = load(*VOLUME)
    assert iq.sizes["ray"] == 8 + 4 + 9 + 8
    assert "several modes" in str(caught[0].message) and "in transition" in str(caught[1].message)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("velocity", [-45, 3, 31])
def test_dual_prf_is_unfolded_though_the_file_starts_within_a_ray(load, velocity, lazy):
    rays = [{"azimuth": k, "prt": (1e-3, 1.5e-3)[k % 2], "velocity": velocity} for k in range(7)]
    head, *pulses = weather(rays)
    iq = load(head, *pulses[11:], reader=read_volume)["sweep_0"].iq
    found = estimate(iq.chunk(ray=2) if lazy else iq, workers=1).compute()
    assert found.sizes["ray"] == 6 and (found.nyquist_velocity == 50).all()
    np.testing.assert_allclose(found.mean_velocity, velocity, atol=0.2)
    for ray in 0, 1:  # each is what it would be alone, but for the unfolding
        alone = estimate(iq[ray], workers=1)
        for name in "psd", "velocity", "spectrum_width", "mean_velocity_error":
            np.testing.assert_allclose(found[name][ray], alone[name], rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_fold_in_doubt_is_marked_and_costs_only_the_velocity(load, tmp_path, lazy):
    winds = np.array([3, 4, 4, 6, 9, 31, -27, -8, -6, -5, -5, -4])
    rays = [
        {"azimuth": k, "prt": (1e-3, 1.5e-3)[k % 2], "velocity": v} for k, v in enumerate(winds)
    ]
    iq = load(*weather(rays), reader=read_volume)["sweep_0"].iq
    with warnings.catch_warnings(action="ignore"):
        spectra = estimate(iq.chunk(ray=5) if lazy else iq, workers=1).compute()
    is_wrong = abs(spectra.mean_velocity.values[..., 0] - winds[:, None]) > 1
    is_marked = spectra.misfit_cause.values == Cause.FOLD
    assert is_wrong.any() and is_marked[is_wrong].all() and not is_marked[[0, 1, 2, -2, -1]].any()
    assert (spectra.mean_velocity_error.values[is_marked] > 30).all()
    to_cfradial(spectra, tmp_path / "a.nc")
    exported = xr.load_dataset(tmp_path / "a.nc")
    np.testing.assert_array_equal(exported.VEL.isnull(), is_marked)
    assert exported.WIDTH.notnull().all()


def test_one_ray_of_a_scan_is_drawn_as_spectra(run, monkeypatch):
    Path("scan").write_bytes(b"".join(VOLUME))
    run("estimate", "scan", "--workers", "1", "-o", "a.nc")
    drawn = []
    monkeypatch.setattr(plot, "range_velocity", lambda spectra, ax: drawn.append(spectra.load()))
    assert run("plot", "a.nc", "--sweep", 2, "--ray", 3)[0] == 0
    assert (drawn[0].azimuth, drawn[0].elevation) == (135, 4)
    assert "--ray must be 0 to 7" in run("plot", "a.nc", "--sweep", 2, "--ray", 8)[2]


def test_a_gate_with_no_partner_has_no_velocity(load):
    rays = [{"azimuth": k, "prt": (1e-3, 1.5e-3)[k % 2], "gates": 2 + k % 2} for k in range(4)]
    with pytest.warns(UserWarning, match="too few usable samples"):
        found = estimate(load(*weather(rays), reader=read_volume))["sweep_0"]
    assert found.mean_velocity[:, 2].isnull().all() and found.power[1, 2] > 50


def test_a_rate_that_changes_once_is_not_unfolded(load):
    rays = [{"azimuth": k, "prt": (1e-3, 1.25e-3)[k > 3], "velocity": 22} for k in range(8)]
    found = estimate(load(*weather(rays), reader=read_volume))["sweep_0"]
    np.testing.assert_allclose(found.nyquist_velocity, [25] * 4 + [20] * 4)
    np.testing.assert_allclose(found.mean_velocity[:, 0, 0], [22] * 4 + [-18] * 4, atol=0.2)


@pytest.mark.parametrize("second", [{"fixed": 2}, {"volume": 1, "sweep": 0}, {"scan": 1}], ids=str)
def test_sweeps_are_told_apart_without_their_numbers(load, second):
    rays = [ray | {"sweep": -1} | change for change in ({}, second) for ray in TURN]
    assert len(load(*weather(rays), reader=read_volume).children) == 2


def test_sweeps_with_other_gates_share_the_finer_axis(load, tmp_path):
    coarse = [ray | {"sweep": 1, "spacing": 450, "first": 650, "gates": 2} for ray in TURN]
    found = estimate(load(*weather(TURN + coarse), reader=read_volume))
    to_cfradial(found, tmp_path / "a.nc")
    radar = pyart.io.read_cfradial(str(tmp_path / "a.nc"))
    assert radar.range["data"].tolist() == [500, 650, 800, 950, 1100]
    wanted = found["sweep_1"].mean_velocity[:, [0, 0, 0, 1, 1], 0]
    np.testing.assert_allclose(radar.get_field(1, "VEL"), wanted, rtol=1e-6)
    assert (
        radar.get_field(0, "VEL").mask[:, 4].all() and "nearest gate" in radar.metadata["comment"]
    )


def test_an_aircrafts_position_goes_by_ray(load, tmp_path):
    _, *pulses = weather([{"elevation": -90}] * 3)
    for ray in 2, 1, 0:
        place = {"latitude": 41 + 1e-5 * ray, "altitude_km": 6 + ray}
        spare = packet(files.GEOREFERENCE, unit=1, latitude=0)
        pulses.insert(32 * ray, packet(files.GEOREFERENCE, **place) + spare)
    with pytest.warns(UserWarning, match="moving platform"):
        found = estimate(
            load(files.settings_packets(mode=1, info={"platform": 4}), *pulses, pulses=32)
        )
    to_cfradial(found, tmp_path / "a.nc")
    radar = pyart.io.read_cfradial(str(tmp_path / "a.nc"))
    np.testing.assert_allclose(radar.latitude["data"], 41 + 1e-5 * np.arange(3), rtol=1e-12)
    assert radar.metadata["platform_is_mobile"] == "true" and (radar.heading["data"] == 3).all()
    assert xradar.io.open_cfradial1_datatree(tmp_path / "a.nc")["sweep_0"].ds.VEL.shape == (3, 4)
    heights = plot.range_height(found, Figure().subplots()).collections[0].get_coordinates()[..., 1]
    np.testing.assert_allclose(heights[0, [0, -1]], [6 - 0.425, 6 - 1.025])


def test_each_sweep_is_drawn_for_what_it_is(load):
    found = estimate(load(*VOLUME, reader=read_volume), workers=1)
    turning, over_the_top, vertical = (
        draw(found[f"sweep_{n}"].to_dataset(), Figure().subplots())
        for n, draw in ((1, plot.plan_position), (3, plot.range_height), (4, plot.range_height))
    )
    assert turning.collections[0].get_array().count() == 8 * 4  # without the ray in transition
    distance = over_the_top.collections[0].get_coordinates()[..., 0]
    assert distance.min() == pytest.approx(-distance.max())
    assert (vertical.get_xlabel(), vertical.get_ylabel()) == ("Time (s)", "Height (km)")
    with pytest.raises(ValueError, match="one sweep of the volume"):
        plot.plan_position(found)


def test_a_long_file_goes_to_cfradial_without_holding_its_samples(run, monkeypatch):
    monkeypatch.setattr("cvxpsd.cli.volumes._MAX_LOADED", 2**15)
    loaded, load = [], Recording.load
    monkeypatch.setattr(
        Recording, "load", lambda *given: loaded.append((x := load(*given)).size) or x
    )
    Path("scan").write_bytes(b"".join(weather([{"azimuth": k, "gates": 200} for k in range(12)])))
    assert run("estimate", "scan", "--method", "fourier", "--cfradial", "a.nc")[0] == 0
    assert max(loaded) <= 2**15 and xr.load_dataset("a.nc").VEL.shape == (12, 200)
