import numpy as np
import pytest
import xarray as xr
from helpers import BEAM, SMALL, db

from cvxpsd import Radar, estimate, peaks, simulate, unfold


def echo(power, velocity, width, seed, pulses=256, noise=0.0, radar=BEAM):
    moments = {"power": power, "velocity": velocity, "width": width}
    return simulate(radar, pulses, gates=60, noise=noise, seed=seed, **moments).iq


RAIN = echo(300, -17.5, 1.5, seed=0, noise=1.0)  # it wraps round the Nyquist velocity
TWO = RAIN + echo(30, 4, 0.8, seed=1)


@pytest.mark.parametrize("method", ["refined", "debiased", "fourier"])
def test_each_peak_has_its_own_moments(method):
    options = {"window": "hamming"} if method == "fourier" else {}
    split = peaks(estimate(TWO, BEAM, method, workers=1, **options))
    assert split.power.dims == ("gate", "source", "peak")
    assert split.power[..., 2].notnull().mean() < (0.27 if method == "fourier" else 0.1)
    typical = split.isel(source=0, peak=[0, 1]).median("gate")
    np.testing.assert_allclose(db(typical.power), db([300, 30]), atol=1)
    np.testing.assert_allclose(typical.mean_velocity, [-17.5, 4], atol=0.25)
    np.testing.assert_allclose(typical.spectrum_width, [1.5, 0.8], atol=0.3)


def test_a_lone_peak_has_the_moments_of_the_result():
    spectra = estimate(RAIN, BEAM, workers=1)
    split = peaks(spectra, count=2)
    alone = split.power[:, 0, 1].isnull().values
    assert alone.mean() > 0.8
    for name in split:
        np.testing.assert_allclose(split[name][alone, :, 0], spectra[name][alone])


def test_the_peaks_share_out_the_power_and_the_strongest_is_kept():
    spectra = estimate(TWO, BEAM, workers=1)
    every = peaks(spectra, count=6)
    np.testing.assert_allclose(every.power.sum("peak"), spectra.power)
    xr.testing.assert_allclose(peaks(spectra.chunk(gate=7), 1).compute(), every.isel(peak=[0]))


def test_noise_has_no_peak():
    spectra = estimate(echo(0, 0, 1, seed=2, noise=1.0), BEAM, noise=1.0, workers=1)
    assert peaks(spectra).power.notnull().mean() < 0.05


def test_a_plain_series_has_peaks_in_hertz():
    time = np.arange(512) / 1000
    lines = 9 * np.exp(2j * np.pi * 120 * time) + 3 * np.exp(-2j * np.pi * 50 * time)
    noise = np.random.default_rng(0).normal(size=(512, 2)) @ (0.3, 0.3j)
    split = peaks(estimate(lines + noise, Radar(prt=1e-3)), 2).squeeze("source")
    np.testing.assert_allclose(split.mean_frequency, [120, -50], atol=1)
    np.testing.assert_allclose(split.power, [81, 9], rtol=0.1)


def test_unfolded_spectra_have_unfolded_peaks():
    velocity = np.linspace(5, 30, 12)
    iq = simulate(SMALL, 64, power=100, velocity=velocity, width=1.5).iq
    spectra = unfold(estimate(iq, SMALL))
    np.testing.assert_allclose(peaks(spectra).mean_velocity[:, 0], spectra.mean_velocity, atol=1.5)
    assert np.ptp(spectra.mean_velocity.values) > 20


def test_bad_input_is_named():
    spectra = estimate(RAIN[0], BEAM)
    with pytest.raises(ValueError, match="count"):
        peaks(spectra, 0)
    with pytest.raises(ValueError, match="psd"):
        peaks(spectra.drop_vars("psd"))
