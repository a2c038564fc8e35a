"""Spectra that are not a few Gaussian peaks, and the test that finds them out."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import assert_error_bars_fit, db, normal
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal
from scipy.ndimage import gaussian_filter1d

from cvxpsd import Radar, estimate, simulate
from cvxpsd.model.moments import mean_and_width
from cvxpsd.radar.spectra import rebinned
from cvxpsd.radar.support import haar_fisz

pytestmark = pytest.mark.filterwarnings("ignore:.*do not fit the model")

SERIES = Radar(prt=1.0, noise=1.0)
FINE = 8


def frequencies(count):
    return np.fft.fftshift(np.fft.fftfreq(count))


def drawn(shape, pulses, count, seed=0):
    """Series in a noise of one, and their spectrum on the bins."""
    density = shape(frequencies(FINE * pulses))
    bins = np.sqrt(density / 2) * normal(seed, count, len(density))
    x = np.fft.ifft(np.fft.ifftshift(bins, axes=1), norm="ortho")[:, :pulses]
    truth = np.roll(density, FINE // 2).reshape(pulses, FINE).mean(axis=1)
    return x + normal(seed + 1, count, pulses) / np.sqrt(2), truth


def gaussian(f, power, mean, width):
    shape = sum(np.exp(-(((f - mean + turn) / width) ** 2) / 2) for turn in range(-2, 3))
    return power * shape / shape.mean()


def one(x, radar=SERIES, **options):
    return estimate(x, radar, workers=1, **options).squeeze("source")


SHAPES = {
    "comb": lambda f: 3000 * (np.cos(14 * np.pi * f) > 0.8),
    "sawtooth": lambda f: 1000 * ((3 * f) % 1) ** 3,
    "power law": lambda f: 1 / (abs(f) + 0.003) ** 1.7,
    "notch": lambda f: 500 * (abs(f - 0.1) > 0.08),
    "twins": lambda f: gaussian(f, 100, -0.04, 0.004) + gaussian(f, 100, 0.04, 0.004),
}


@pytest.mark.parametrize("pulses", [64, 256])
@pytest.mark.parametrize("name", SHAPES)
def test_it_is_level_with_a_multitaper_periodogram(name, pulses):
    x, truth = drawn(SHAPES[name], pulses, 120)

    def error(psd):
        return abs(gaussian_filter1d(psd - truth, 2, mode="wrap")).sum(axis=1).mean()

    tapered = x[:, None] * signal.windows.dpss(pulses, 2, 3)
    multitaper = np.fft.fftshift((abs(np.fft.fft(tapered)) ** 2).mean(axis=1), axes=1) - 1
    assert error(one(x).psd.values) < 1.08 * error(multitaper)


@pytest.mark.parametrize(
    "holes",
    [0, 0.1, pytest.param(0.3, marks=pytest.mark.xfail(reason="the worst tone is 1.1 dB off"))],
)
def test_each_of_several_tones_has_its_power(holes):
    times = np.arange(128)
    cycles = np.array([-0.31, -0.12, 0.033, 0.17, 0.42])
    powers = np.array([300, 100, 1000, 30, 500])
    phases = np.random.default_rng(0).random((30, 5, 1))
    tones = np.sqrt(powers)[:, None] * np.exp(2j * np.pi * (np.outer(cycles, times) + phases))
    x = tones.sum(axis=1) + normal(1, 30, 128) / np.sqrt(2)
    x[np.random.default_rng(2).random(x.shape) < holes] = np.nan
    spectra = one(x)
    near = abs(spectra.frequency.values - cycles[:, None]) < 4 / times[-1]
    measured = spectra.psd.values @ near.T / spectra.sizes["frequency"]
    assert np.median(abs(db(measured / powers)).max(axis=1)) < 1
    assert (spectra.estimator == 1).mean() > 0.9


def test_a_real_sine_is_two_lines():
    x = 3 * np.sin(2 * np.pi * (0.05 * np.arange(256) + np.random.default_rng(0).random((20, 1))))
    spectra = one(x + 0.07 * normal(0, 20, 256).real, Radar(prt=1.0))
    near = abs(abs(spectra.frequency) - 0.05) < 3 / 256
    assert (spectra.psd.where(near).sum("frequency") > 0.95 * spectra.psd.sum("frequency")).all()
    np.testing.assert_allclose(spectra.power, 4.5, rtol=0.05)


@pytest.mark.parametrize("pulses", [32, 128])
def test_rain_seldom_fails_the_test(pulses):
    x, _ = drawn(lambda f: gaussian(f, 300, 0.2, 0.05), pulses, 1500)
    assert 0.02 < one(x).estimator.mean() < 0.07  # as docs/estimator.md states


def test_a_storm_on_the_papers_array_keeps_its_peaks():
    radar = Radar.pawr()
    iq = np.array([simulate(radar, seed=seed).iq for seed in range(6)])
    assert estimate(iq, radar, workers=1).estimator.mean() < 0.01


def test_the_periodograms_moments_are_those_of_its_psd_and_their_errors_fit():
    x, truth = drawn(
        lambda f: 2000 * (np.cos(40 * np.pi * f) > 0.6) * (abs(f - 0.1) < 0.2), 256, 900
    )
    spectra = one(x)
    spectra = spectra.isel(gate=spectra.estimator.values == 1)
    assert spectra.sizes["gate"] > 600
    mean, width = mean_and_width(spectra.psd.values)
    np.testing.assert_allclose(spectra.mean_frequency, mean, atol=1e-3)
    np.testing.assert_allclose(spectra.spectrum_width, width, atol=1e-3)
    true_mean, true_width = mean_and_width(truth)
    assert_error_bars_fit(db(spectra.power / truth.mean()), spectra.power_error, 0.9)
    assert_error_bars_fit(mean - true_mean, spectra.mean_frequency_error, 0.9)
    assert_error_bars_fit(width - true_width, spectra.spectrum_width_error, 0.87)


@pytest.mark.parametrize("method", ["refined", "pulse-pair", "fourier"])
def test_a_flat_spectrum_over_a_known_noise_is_an_echo_with_no_velocity(method):
    h, other = 100 * normal(0, 2, 300, 64) / np.sqrt(2)
    iq = np.stack([h, 0.5 * h + np.sqrt(0.75) * other], axis=1)
    spectra = one(iq, replace(SERIES, wavelength=2.0, polarizations="HV"), method=method)
    assert (spectra.status == 0).mean() > 0.98
    assert np.quantile(abs(db(spectra.power / 1e4)), 0.95) < 1.5
    assert spectra.rhohv.median() == pytest.approx(0.5, abs=0.03)
    assert spectra.mean_velocity.notnull().mean() < 0.08


def test_the_noise_is_read_beside_a_wide_skewed_echo():
    x, _ = drawn(lambda f: 1e4 * ((f + 0.3).clip(0) / 0.7) ** 6 * (f < 0.4), 1024, 12)
    assert abs(db(one(x, Radar(prt=1.0)).noise.median())) < 0.7


def test_steady_targets_on_a_small_array_keep_their_power():
    radar = Radar(wavelength=2.0, prt=1.0, elements=8, spacing=1.0, angles=[-35, 0, 25])
    phases = np.random.default_rng(0).random((10, 3, 1))
    tones = 50 * np.exp(2j * np.pi * (np.outer([0.1, -0.27, 0.4], np.arange(128)) + phases))
    spectra = estimate(radar.steering @ tones + normal(0, 10, 8, 128), radar, workers=1)
    assert abs(db(spectra.power / 2500)).max() < 1


@pytest.mark.parametrize(
    ("shape", "pulses"),
    [
        (lambda f: gaussian(f, 1e8, 0.1, 0.006), 128),
        (lambda f: gaussian(f, 30, -0.1, 0.02) + gaussian(f, 10, 0.02, 0.005), 2048),
    ],
    ids=["narrow and very strong", "a narrow peak beside a wide one"],
)
def test_an_echo_that_fades_is_not_marked(shape, pulses):
    x, _ = drawn(shape, pulses, 40_000 // pulses + 30)
    assert (one(x).status == 4).mean() < 0.05


@given(st.integers(0, 10**6), st.integers(4, 90), st.integers(3, 90))
def test_smoothing_and_rebinning_keep_the_power(seed, points, bins):
    periodogram = np.random.default_rng(seed).exponential(size=(2, points)) ** 4
    smoothed = haar_fisz.smooth(periodogram, np.full(2, points))
    assert smoothed.min() > 0
    np.testing.assert_allclose(rebinned(smoothed, bins).mean(axis=1), periodogram.mean(axis=1))


@pytest.mark.parametrize(("points", "bins"), [(128, 64), (100, 33), (45, 200)])
def test_rebinning_keeps_the_mean(points, bins):
    spectrum = gaussian(frequencies(points), 1, 0.43, 0.06)
    assert mean_and_width(rebinned(spectrum, bins))[0] == pytest.approx(0.43, abs=1e-4)


def test_smoothing_flattens_noise_and_keeps_an_edge():
    truth = np.where(np.arange(256) < 100, 1000.0, 1.0)
    periodogram = truth * np.random.default_rng(0).exponential(size=(50, 256))
    ratio = haar_fisz.smooth(periodogram, np.full(50, 256)) / truth
    assert np.median(abs(ratio - 1)) < 0.3  # unsmoothed, it is 0.63
    assert np.median(ratio[:, 102:106]) < 1.5


def test_two_gaussian_peaks_are_seldom_replaced_in_a_long_dwell():
    radar = Radar(wavelength=0.0318, prt=4e-4)
    iq = np.array([simulate(radar, 1024, scene="two-winds", seed=seed).iq for seed in range(30)])
    assert estimate(iq, radar, workers=1).estimator.mean() < 0.2
