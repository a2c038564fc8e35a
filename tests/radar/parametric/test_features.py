"""The default estimator on weather that its prior does not expect, beside plain processing."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import BEAM, PAWR, db

from cvxpsd import estimate, simulate
from cvxpsd.model.moments import mean_and_width
from cvxpsd.radar.parametric import estimator
from reference.bench.estimator import pulse_pair
from reference.tuning_scenes import in_layer

NAMES = "power", "mean_velocity", "spectrum_width"


def rms(x):
    return float(np.sqrt(np.mean(np.square(np.asarray(x)))))


def runs(radar, count, **scene):
    made = [simulate(radar, seed=seed, **scene) for seed in range(count)]
    iq = np.array([each.iq for each in made])
    truth = {name: np.array([each.truth[name] for each in made]) for name in (*NAMES, "psd")}
    return iq, estimate(iq, radar, workers=1), truth


@pytest.mark.parametrize(("scene", "moment"), [("outflow", 1), ("jet", 1), ("turbulence", 2)])
def test_a_thin_layer_is_seen_as_well_as_by_a_beamformer(scene, moment):
    iq, found, truth = runs(PAWR, 30, scene=scene, continuous=True)
    name, layer = NAMES[moment], in_layer(110)
    wrong = (found[name].values - truth[name])[:, layer]
    plain = np.array([pulse_pair(gate)[moment] for gate in iq]) - truth[name]
    assert rms(wrong) < 1.1 * rms(plain[:, layer])
    assert np.mean(abs(wrong) < 2 * found[f"{name}_error"].values[:, layer]) > 0.8
    assert rms((found[name].values - truth[name])[:, 60:]) < 0.7 * rms(plain[:, 60:])


@pytest.mark.parametrize(("radar", "count"), [(BEAM, 300), (PAWR, 2)], ids=["beam", "array"])
def test_a_weak_second_peak_keeps_its_power(radar, count):
    _, found, truth = runs(radar, count, scene="weak-peak", pulses=64, noise=0.005)
    offset = truth["mean_velocity"][..., None] - found.velocity.values
    band = abs(offset - 0.25 * 39.75) < 2.5
    ratio = (found.psd.values * band).sum(axis=-1) / (truth["psd"] * band).sum(axis=-1)
    assert abs(db(np.median(ratio))) < 1 and db(np.quantile(ratio, 0.1)) > -4


@pytest.mark.parametrize("scene", ["hail", "flat-top"])
def test_a_shape_that_is_not_gaussian_has_little_bias(scene):
    iq, found, truth = runs(BEAM, 300, scene=scene, pulses=64, noise=0.02)
    lag = np.mean(iq[:, 1:] * iq[:, :-1].conj(), axis=1, keepdims=True)
    plain = rms(-np.angle(lag) * BEAM.nyquist / np.pi - truth["mean_velocity"])
    wrong = found.mean_velocity.values - truth["mean_velocity"]
    assert rms(wrong) < 1.03 * plain and abs(wrong.mean()) < 0.5 * plain
    assert np.mean(abs(wrong) < 2 * found.mean_velocity_error.values) > 0.87


def test_the_widths_error_covers_widths_that_differ_within_a_beam():
    _, found, truth = runs(PAWR, 6, pulses=64)
    z = abs(found.spectrum_width - truth["spectrum_width"]) / found.spectrum_width_error
    assert (z < 1).mean() > 0.55 and (z < 2).mean() > 0.85


@pytest.mark.parametrize("radar", [BEAM, replace(BEAM, prt=[4e-4, 6e-4]), PAWR], ids=repr)
@pytest.mark.parametrize("scene", ["storm", "hail", "two-winds"])
def test_the_moments_are_those_of_the_psd(radar, scene):
    flaws = {"outside": 40} if radar is PAWR else {}
    found = estimate(simulate(radar, 128, scene=scene, flaws=flaws)[0], radar)
    mean, width = mean_and_width(found.psd.values)
    np.testing.assert_allclose(found.psd.mean("frequency") / radar.step, found.power)
    np.testing.assert_allclose(found.mean_velocity, -2 * radar.nyquist * mean, atol=0.01)
    np.testing.assert_allclose(found.spectrum_width, 2 * radar.nyquist * width, atol=0.01)


@pytest.mark.parametrize("prt", [4e-4, [4e-4, 6e-4]])
def test_a_pure_tone_has_its_power_and_no_width(prt):
    radar, times = replace(BEAM, prt=prt), np.cumsum(np.append(0, np.resize(prt, 47)))
    found = estimate(5 * np.exp(-4j * np.pi * 6.1 * times / radar.wavelength), radar)
    assert abs(db(found.power / 25)) < 0.05 and found.spectrum_width < 0.1
    assert found.mean_velocity == pytest.approx(6.1, abs=0.01)


def test_the_mean_leans_on_pulse_pair_where_a_skew_is_too_faint_to_fit(monkeypatch):
    def error():
        _, found, truth = runs(BEAM, 1500, scene="hail", pulses=32, noise=0.02)
        return rms(found.mean_velocity.values - truth["mean_velocity"])

    leaning = error()
    monkeypatch.setattr(estimator, "TUNING", replace(estimator.TUNING, skew_bias=0))
    assert leaning < 0.98 * error()
