"""Pulse pair, against the textbook's formulas in plain NumPy."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import BEAM, SMALL, bias

from cvxpsd import estimate, simulate

RAIN = {"power": 300, "velocity": 7, "width": 2}


def textbook(x, noise, nyquist=BEAM.nyquist):
    power = np.nanmean(abs(x) ** 2, axis=-1) - noise
    lag = np.nanmean(x[..., 1:] * x[..., :-1].conj(), axis=-1)
    width = nyquist / np.pi * np.sqrt(2 * np.log(power / abs(lag)).clip(0))
    return power, -nyquist / np.pi * np.angle(lag), width


def moments(found):
    return [found[name].values.squeeze() for name in ("power", "mean_velocity", "spectrum_width")]


@pytest.mark.parametrize("holes", [[], [5, 6, 20]])
@pytest.mark.parametrize("width", [0.1, 2, 5])
def test_a_single_beam(width, holes):
    iq = simulate(BEAM, 64, gates=20, **RAIN | {"width": width}).iq
    iq[:, holes] = np.nan
    found = estimate(iq, BEAM, "pulse-pair", noise=2.5)
    np.testing.assert_allclose(moments(found), textbook(iq, 2.5), atol=1e-9)
    np.testing.assert_allclose(found.psd.mean("frequency") / BEAM.prt, found.power)


def test_an_array_uses_plain_beams_in_the_users_order():
    radar = replace(SMALL, angles=SMALL.angles[::-1])
    iq, truth = simulate(radar, 256, **RAIN | {"velocity": np.linspace(-8, 8, 12)})
    found = estimate(iq, radar, "pulse-pair", noise=2.5)
    expected = textbook(radar.steering.conj().T @ iq, 16 * 2.5)
    np.testing.assert_allclose(moments(found)[1:], expected[1:], atol=1e-6)
    assert abs(bias(found, truth)) < 0.5


@pytest.mark.parametrize("steps", [[2, 3], [3] * 16 + [4] * 16])
def test_uneven_pulses_unfold_the_velocity(steps):
    radar = replace(BEAM, prt=2e-4 * np.array(steps))
    iq = simulate(radar, gates=300, **RAIN | {"velocity": -33, "width": 1}).iq
    _, velocity, width = moments(estimate(iq, radar, "pulse-pair", noise=2.5))
    assert np.mean(abs(velocity + 33) < 1.5) > 0.98
    assert np.median(width) == pytest.approx(1, abs=0.3)


def test_noise_alone_has_no_velocity():
    found = estimate(simulate(BEAM, 64, scene="noise", gates=200).iq, BEAM, "pulse-pair")
    assert (found.status == 1).mean() > 0.97 and found.mean_velocity.isnull().mean() > 0.97


@pytest.mark.parametrize("method", ["pulse-pair", "fourier", "debiased"])
def test_other_methods_give_the_usual_polarimetry_with_honest_errors(method):
    radar, gates = replace(BEAM, polarizations="HV"), 30 if method == "debiased" else 200
    iq = simulate(radar, 64, gates=gates, zdr=2, phidp=50, rhohv=0.95, **RAIN).iq
    found = estimate(iq, radar, method, noise=2.5, workers=1).squeeze()
    (h, v), cross = np.mean(abs(iq) ** 2, axis=2).T - 2.5, np.vecdot(iq[:, 0], iq[:, 1]) / 64
    usual = 10 * np.log10(h / v), np.angle(cross, deg=True), abs(cross) / np.sqrt(h * v)
    whole = found.missing_pulses.values == 0
    for name, expected, true in zip(("zdr", "phidp", "rhohv"), usual, (2, 50, 0.95), strict=True):
        np.testing.assert_allclose(found[name][whole], expected[whole])
        ratio = np.sqrt(np.mean((expected - true) ** 2)) / found[f"{name}_error"].median()
        assert 0.5 < ratio < 1.5
