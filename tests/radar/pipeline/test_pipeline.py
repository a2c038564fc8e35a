from dataclasses import replace

import dask
import joblib
import numpy as np
import pytest
import xarray as xr
from helpers import BEAM, PAWR, SMALL, TIMING, bias, db, nmae
from scipy import ndimage

from cvxpsd import TV, ConvergenceWarning, Radar, estimate, simulate, unfold, velocity_distribution
from cvxpsd.radar.pipeline.settings import plan
from cvxpsd.radar.spectra import blur

IQ = simulate(SMALL)[0]


def test_an_approaching_target_has_positive_frequency_and_negative_velocity():
    tone = np.exp(2j * np.pi * np.arange(64) / 8)
    found = estimate(tone, BEAM)
    assert found.psd.idxmax("frequency") == 1 / (8 * BEAM.prt)
    assert found.mean_velocity.item() == pytest.approx(-BEAM.nyquist / 4, rel=1e-3)
    papers = estimate(tone, Radar(**TIMING, velocity_positive="towards"))
    assert papers.mean_velocity == -found.mean_velocity
    np.testing.assert_array_equal(papers.velocity, -found.velocity)


@pytest.mark.parametrize("pulses", [15, 64])
def test_a_constant_at_full_scale_keeps_its_power(pulses):
    found = estimate(np.full(pulses, 32767, np.int16), BEAM)
    assert found.power.item() == pytest.approx(32767**2, rel=0.01)
    assert found.psd.idxmax("frequency") == 0
    assert found.psd.sum() / (pulses * BEAM.prt) == pytest.approx(found.power.item())


def test_moments_are_circular():
    found = estimate(simulate(BEAM, 1024, power=100, velocity=19, width=2)[0], BEAM)
    assert found.mean_velocity.item() == pytest.approx(19, abs=0.3)
    assert found.spectrum_width.item() == pytest.approx(2, abs=0.2)
    assert found.snr.item() == pytest.approx(db(100 / 2.5), abs=1)


@pytest.mark.parametrize("window", ["boxcar", "hann"])
@pytest.mark.parametrize("radar", [BEAM, SMALL, PAWR], ids=repr)
def test_noise_alone_is_marked_and_nothing_is_invented(radar, window):
    found = estimate(simulate(radar, 128, scene="noise", gates=60)[0], radar, window=window)
    marked = found.isel(gate=found.status == 1)
    assert marked.sizes["gate"] >= 57
    assert not marked.power.any()
    assert marked.mean_velocity.isnull().all() and marked.spectrum_width.isnull().all()
    assert abs(db(found.noise.mean() / 2.5)) < 0.2


def test_empty_sources_have_no_velocity():
    found = estimate(
        simulate(PAWR, 64, power=100 * (np.arange(110) < 30), velocity=5, width=2)[0], PAWR
    )
    assert found.mean_velocity[:30].notnull().all()
    assert found.mean_velocity[38:].isnull().all()
    assert found.power[38:].max() < 0.1


@pytest.mark.parametrize("scale", [1e-44, 1e-8, 1e8, 1e44])
@pytest.mark.parametrize("window", ["boxcar", "hamming"])
def test_the_scale_of_the_samples_does_not_matter(scale, window):
    np.testing.assert_allclose(
        estimate(scale * IQ, SMALL, window=window).power,
        scale**2 * estimate(IQ, SMALL, window=window).power,
        rtol=1e-4,
    )


def test_holes_and_dead_elements_are_left_out():
    iq, truth = simulate(PAWR, 64)
    whole, holed = estimate(iq, PAWR), iq.copy()
    holed[:, 5:9], holed[17, 40], holed[3], holed[70], holed[90] = np.nan, np.inf, 0, np.nan, 9
    found = estimate(holed, PAWR)
    assert (found.missing_pulses, found.dead_elements) == (5, 3)
    assert nmae(found, truth) < 1.15 * nmae(whole, truth)
    assert abs(bias(found, whole)) < 0.3
    assert abs(db(found.noise / 2.5)) < 0.5
    masked = np.ma.array(np.nan_to_num(holed, nan=1e9, posinf=1e9), mask=~np.isfinite(holed))
    xr.testing.assert_identical(estimate(masked, PAWR), found)


def test_a_bad_gate_gets_nan_and_the_rest_go_on():
    with pytest.warns(UserWarning, match="2 of 4 gates"):
        found = estimate([IQ, np.nan * IQ, 1e200 * IQ, 0 * IQ], SMALL)
    assert found.status.values.tolist() == [0, 3, 3, 1]
    assert found.psd[1:3].isnull().all()
    np.testing.assert_array_equal(found.psd[0], estimate(IQ, SMALL).psd)


def test_a_gate_that_did_not_converge_says_so():
    with pytest.warns(ConvergenceWarning):
        assert estimate(IQ, SMALL, "convex", max_iter=3).status == 2


def volume():
    iq = simulate(SMALL, gates=6)[0].reshape(2, 3, 16, 32)
    coords = {"azimuth": [10, 20], "range": [1e3, 2e3, 3e3], "site": "here", "pulse": np.arange(32)}
    return xr.DataArray(iq, coords, ("azimuth", "range", "element", "pulse"))


def test_a_dataarray_keeps_its_labels_in_any_order():
    found = estimate(volume().transpose("pulse", "azimuth", "element", "range"), SMALL)
    assert found.psd.dims == ("azimuth", "range", "source", "frequency")
    assert found.site == "here"
    np.testing.assert_array_equal(
        found.psd.sel(azimuth=20, range=1e3), estimate(volume().values[1, 0], SMALL).psd
    )


@pytest.mark.parametrize(
    ("dims", "order"), [(("time", "m", "l"), (0, 1, 2)), (("time", "range", "channel"), (2, 0, 1))]
)
def test_time_is_the_pulse_axis_only_if_no_other_can_be(dims, order):
    iq = simulate(SMALL, gates=2)[0]
    found = estimate(xr.DataArray(iq.transpose(order), dims=dims), SMALL)
    np.testing.assert_array_equal(found.psd, estimate(iq, SMALL).psd)


def test_a_strong_echo_in_a_short_record_is_not_taken_for_noise():
    iq, _ = simulate(BEAM, 16, power=1000, velocity=5, width=2, gates=100)
    assert (estimate(iq, BEAM, "fourier").status == 0).sum() >= 98


def test_dask_input_is_lazy_and_gives_the_same():
    def refuse(*_, **__):
        raise AssertionError("computed too early")

    noise = xr.DataArray([2.0, 2.5, 3.0], dims="range")
    with dask.config.set(scheduler=refuse):
        lazy = estimate(volume().chunk(range=2, pulse=8), SMALL, noise=noise)
    assert lazy.psd.chunks[1] == (2, 1)
    xr.testing.assert_identical(lazy.compute(), estimate(volume(), SMALL, noise=noise))
    assert lazy.noise[1].values.tolist() == [2.0, 2.5, 3.0]


def test_other_processes_give_the_same():
    xr.testing.assert_identical(
        estimate(volume(), SMALL, workers=2), estimate(volume(), SMALL, workers=1)
    )


def test_unfolding_follows_the_wind_past_the_nyquist_velocity():
    wind = np.linspace(-5, 34, 110)
    folded = estimate(simulate(PAWR, 64, power=100, velocity=wind, width=2)[0], PAWR)
    found = unfold(folded)
    assert abs(found.mean_velocity - wind).max() < 1
    np.testing.assert_allclose(found.psd.sum("frequency"), folded.psd.sum("frequency"))
    density, step = velocity_distribution(found), 2 * PAWR.nyquist / 64
    np.testing.assert_allclose(density.sum("frequency") * step, 1)
    np.testing.assert_allclose((density * found.velocity).sum("frequency") * step, wind, atol=1)


STAGGERED = xr.DataArray(IQ, {"time": np.tile([4e-4, 6e-4], 16).cumsum()}, ("element", "time"))


@pytest.mark.parametrize(
    ("iq", "options", "message"),
    [
        (IQ.T, {}, r"iq must have shape \(..., 16, pulses\) for this radar, got \(32, 16\)"),
        (IQ[0], {}, "iq must have shape"),
        ("iq.npy", {}, "iq must be an array of numbers"),
        (IQ[:, :2], {}, "at least 4 pulses"),
        (STAGGERED, {}, "staggered"),
        (volume().rename(range="source"), {}, "'source'.*rename"),
        (IQ, {"method": "music"}, "method must be one of"),
        (IQ, {"segments": 5}, "segments must divide the 32 pulses"),
        (IQ, {"noise": -1}, "noise must be"),
        (IQ, {"noise": [1, 2]}, "noise must be"),
        (IQ, {"lam": 1}, "'refined' takes no parameters; got lam"),
        (IQ, {"method": "convex", "lam": -1}, "lam must be"),
        (IQ, {"method": "convex", "alpha": 1, "smoothness": TV() <= 2}, "alpha bounds a bare"),
        (IQ, {"method": "group", "block": 33}, "block must be at most 32"),
    ],
)
def test_bad_input_is_named(iq, options, message):
    with pytest.raises(ValueError, match=message):
        estimate(iq, SMALL, **options)


@pytest.mark.parametrize("backend", ["multiprocessing", "threading", "sequential"])
def test_any_joblib_backend_gives_the_same(backend):
    iq = simulate(SMALL, gates=12)[0]
    with joblib.parallel_config(backend):
        found = estimate(iq, SMALL, "fourier", workers=2)
    xr.testing.assert_allclose(found, estimate(iq, SMALL, "fourier", workers=1))


@pytest.mark.parametrize("method", ["convex", "debiased", "group"])
def test_a_gate_that_would_take_hours_is_refused_with_a_remedy(method):
    crowded = replace(PAWR, angles="-15:30:2000")
    model = {"smoothness": TV()} if method == "debiased" else {"lam": 1}
    with pytest.raises(ValueError, match=r"minutes for each gate.*default method or about 102"):
        plan(crowded, 4000, method, **model)
    assert plan(crowded, 4000, method, max_iter=10, **model)[0].parameters["max_iter"] == 10
    with pytest.warns(UserWarning, match="more segments"):
        plan(PAWR, 40_000, method)


@pytest.mark.parametrize("width", [2, 30])
def test_blur_is_a_wrapped_gaussian_at_any_width(width):
    x = np.random.default_rng(0).exponential(size=(2, 501))
    wanted = ndimage.gaussian_filter1d(x, width, mode="wrap", truncate=8)
    np.testing.assert_allclose(blur(x, width), wanted, rtol=1e-3)
