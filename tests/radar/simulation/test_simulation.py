import numpy as np
import pytest
from helpers import BEAM, PAWR, SMALL, TIMING, db
from scipy import stats

from cvxpsd import Radar, simulate


@pytest.mark.parametrize(
    ("power", "velocity", "width"),
    [(4, 5, 2), (4, 26, 0.3), (4, -3, 0), ([[3], [1]], [[-8], [12]], [[1], [5]])],
)
def test_the_autocorrelation_is_the_closed_form(power, velocity, width):
    iq, truth = simulate(
        BEAM, 16, power=power, velocity=velocity, width=width, noise=0.5, gates=4000
    )
    lag, per_speed = np.arange(16), 2 * BEAM.prt / BEAM.wavelength
    mean, spread = -per_speed * np.atleast_2d(velocity), per_speed * np.atleast_2d(width)
    expected = (power * np.exp(-2 * (np.pi * spread * lag) ** 2 + 2j * np.pi * mean * lag)).sum(
        axis=0
    )
    found = np.array([(iq[:, k:] * iq[:, : 16 - k].conj()).mean() for k in lag])
    np.testing.assert_allclose(found, expected + 0.5 * (lag == 0), atol=0.25)
    np.testing.assert_allclose(truth.psd.sum("frequency") / (16 * BEAM.prt), 4)


def test_the_spatial_covariance_is_the_steering_matrixs():
    power, a = np.arange(12.0), SMALL.steering
    iq, _ = simulate(SMALL, 20_000, power=power, velocity=0, width=15, noise=2)
    expected = (a * power) @ a.conj().T + 2 * np.eye(16)
    np.testing.assert_allclose(iq @ iq.conj().T / 20_000, expected, atol=2)


def test_it_is_seeded():
    first, again, other = (simulate(SMALL, seed=seed)[0] for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize(
    "options",
    [
        {"power": 1},
        {"power": [1, 2], "velocity": 0, "width": 1},
        {"scene": "sleet"},
        {"gates": 10**9},
    ],
)
def test_bad_input_is_named(options):
    with pytest.raises(ValueError, match=r"velocity|scene|gates"):
        simulate(SMALL, **options)


def added(flaws, radar=PAWR, **options):
    """What the flaws add to the same weather."""
    return simulate(radar, flaws=flaws, **options)[0] - simulate(radar, **options)[0]


def beam_db(iq, degrees):
    a = Radar(**TIMING, elements=128, spacing=0.0165, angles=[degrees]).steering[:, 0]
    return db(np.mean(abs(a.conj() @ iq) ** 2) / 128 / 2.5)


def test_the_gains_in_the_truth_are_those_applied():
    iq, truth = simulate(PAWR, noise=0, gates=2, flaws={"gains": 5, "inverted": 2, "weak": 3})
    gains = (10 ** (truth.gain_db / 20) * np.exp(1j * np.deg2rad(truth.gain_phase))).values
    np.testing.assert_allclose(iq, gains[:, None] * simulate(PAWR, noise=0, gates=2)[0])
    assert ((gains.real < 0).sum(), (abs(gains) < 0.7).sum()) == (2, 3)
    assert np.angle(gains**2, deg=True).std() / 2 == pytest.approx(5, rel=0.2)


def test_each_flaw_has_its_stated_level():
    noisy = np.mean(abs(added({"noisy": 2}, pulses=512)) ** 2, axis=1)
    np.testing.assert_allclose(db(noisy[noisy > 0] / 2.5), [20, 20], atol=0.5)
    spikes = (abs(added({"spikes": 2})) ** 2).sum(axis=0)
    np.testing.assert_allclose(db(spikes[spikes > 0] / 2.5), [45, 45])
    assert np.ptp(np.flatnonzero(~simulate(PAWR, flaws={"zeros": 3})[0].any(axis=0))) == 2
    offsets = added({"offsets": 30}, gates=2)
    np.testing.assert_allclose(offsets, np.broadcast_to(offsets[0, :, :1], offsets.shape))
    assert db(np.mean(abs(offsets) ** 2) / 2.5) == pytest.approx(30, abs=1)
    assert beam_db(added({"clutter": 60}, gates=200), -1.3) == pytest.approx(60, abs=1)
    assert beam_db(added({"outside": 50}, gates=50), 33.5) == pytest.approx(50, abs=1)


def test_continuous_weather_fills_the_gaps_and_the_truth_holds_a_beam_of_it():
    sparse = Radar(**TIMING, elements=128, spacing=0.0165, angles="-6:6:5")
    weather = {"power": 100, "velocity": 0, "width": 15, "pulses": 4096}
    iq, truth = simulate(sparse, continuous=True, **weather)
    np.testing.assert_allclose(truth.power, 100)
    assert beam_db(iq, 1.5) == pytest.approx(beam_db(iq, 0), abs=0.5)
    assert beam_db(iq, 0) == pytest.approx(db(100 * 128 / 2.5), abs=0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"flaws": {"gain": 5}}, "each key of flaws must be one of 'gains'"),
        ({"flaws": {"spikes": 1.5}}, "whole number"),
        ({"flaws": {"zeros": 33}}, "at most the 32 pulses"),
        ({"flaws": {"outside": 30}}, "needs a radar with a spacing"),
        ({"continuous": True}, "needs a radar with a spacing"),
    ],
)
def test_impossible_flaws_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        simulate(BEAM, **options)


@pytest.mark.parametrize(
    ("scene", "slices", "blur"),
    [
        ("hail", stats.boltzmann(-np.log(0.7), 16), 0.024 / 0.025),
        ("flat-top", stats.randint(0, 16), 0.01 / 0.014),
    ],
)
def test_some_scenes_are_not_gaussian(scene, slices, blur):
    """Their cumulants are those of the slices' positions, but for the slices' own width."""
    variance, skewness, kurtosis = slices.stats("vsk")
    share = variance / (variance + blur**2)
    truth = simulate(BEAM, 1024, scene=scene)[1]
    psd = truth.psd.values[0]
    psd = np.roll(psd, 256 - psd.argmax())
    found = stats.rv_discrete(values=(np.arange(1024), psd / psd.sum())).stats(moments="sk")
    np.testing.assert_allclose(found, [skewness * share**1.5, kurtosis * share**2], atol=0.02)


@pytest.mark.parametrize(
    ("scene", "name", "size"),
    [("outflow", "mean_velocity", 9.9), ("turbulence", "spectrum_width", 2)],
)
def test_a_layer_changes_only_its_own_sources(scene, name, size):
    change = simulate(PAWR, scene=scene)[1][name] - simulate(PAWR, scene="bright-band")[1][name]
    assert change[33] == pytest.approx(size, rel=0.03)
    assert abs(change[:24]).max() < 0.01 and abs(change[42:]).max() < 0.01
