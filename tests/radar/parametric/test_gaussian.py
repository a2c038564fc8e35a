import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cvxpsd.model.moments import mean_and_width
from cvxpsd.radar.parametric.gaussian import autocorrelation, make_peaks, moments, spectrum
from cvxpsd.radar.simulation.echoes import gaussian_bins

PEAK = st.tuples(st.floats(0.1, 10), st.floats(-2, 2), st.floats(0.002, 0.3))


def test_the_autocorrelation_matches_the_formula():
    peaks, lag = np.array([[0.5, 0.1, -2], [-1, -0.45, -5], [-np.inf, 0, 0]]), np.arange(40)
    log_power, mean, log_width = peaks.T[..., None]
    decay = 2 * (np.pi * np.exp(log_width) * lag) ** 2
    expected = np.exp(log_power + 2j * np.pi * mean * lag - decay).sum(axis=0)
    np.testing.assert_allclose(autocorrelation(peaks, 40), expected, atol=1e-12)


@given(st.lists(PEAK, min_size=1, max_size=3), st.sampled_from([7, 32]))
def test_the_spectrum_is_a_sum_of_aliased_gaussians(peaks, bins):
    power, mean, width = np.transpose(peaks)
    expected = power @ gaussian_bins(mean, width, bins)
    np.testing.assert_allclose(spectrum(make_peaks(power, mean, width), bins), expected, atol=1e-5)


@given(PEAK, PEAK)
def test_the_moments_are_those_of_a_fine_grid(strong, weak):
    power, mean, width = np.transpose([strong, weak])
    power[0] *= 1000  # so that the first lag cannot vanish
    fine = power @ gaussian_bins(mean, width, 8192)
    found, (true_mean, true_width) = moments(make_peaks(power, mean, width)), mean_and_width(fine)
    assert np.exp(found.log_power) == pytest.approx(fine.mean())
    assert np.exp(2j * np.pi * (found.mean - true_mean)) == pytest.approx(1, abs=1e-5)
    assert found.width == pytest.approx(true_width, rel=1e-4)
