"""The last steps on rough weather, with all the beams at once."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import PAWR, nmae, normal
from scipy import linalg

from cvxpsd import estimate, simulate
from cvxpsd.radar.parametric import estimator, joint
from cvxpsd.radar.parametric.gaussian import autocorrelation, make_peaks, periodogram_slopes

UNEVENLY = replace(
    PAWR,
    elements=None,
    spacing=None,
    positions=0.0165 * np.delete(range(66), [3, 9]),
    angles="-15:30:56",
)


def test_the_mean_periodogram_and_its_slopes_match_dense_algebra():
    peaks = make_peaks(np.array([[9, 2.0]]), np.array([0.1, -0.2]), np.array([0.03, 0.08]))
    window = abs(normal(0, 12))
    waves = linalg.dft(12) * window

    def dense(peaks):
        covariance = linalg.toeplitz(autocorrelation(peaks, 12)[0])
        return (waves @ covariance @ waves.conj().T).diagonal().real

    slopes = [(dense(peaks + h) - dense(peaks - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(periodogram_slopes(peaks, window)[..., 0], slopes, atol=1e-5)


def test_the_coupled_sums_match_numpy():
    response, loading, slopes = normal(0, 5, 4, 4), normal(1, 5, 4).real, normal(2, 3, 5, 4).real
    received, information = joint._coupled_sums(response, loading, slopes)
    coupling = abs(response) ** 2
    np.testing.assert_allclose(received, np.einsum("knm,km->kn", coupling, loading))
    np.testing.assert_allclose(
        information, np.einsum("pkn,knm,qkm->pnqm", slopes, coupling, slopes)
    )


@pytest.mark.parametrize(
    ("radar", "pulses", "segments"), [(PAWR, 32, 1), (PAWR, 64, 2), (UNEVENLY, 300, 1)]
)
def test_they_help_a_rough_storm_and_leave_a_smooth_one(monkeypatch, radar, pulses, segments):
    def errors(scene):
        runs = [simulate(radar, pulses, scene=scene, segments=segments, seed=k) for k in range(4)]
        return np.mean([nmae(estimate(iq, radar, segments=segments), true) for iq, true in runs])

    rough, smooth = errors("paper"), errors("hail")
    monkeypatch.setattr(estimator, "TUNING", replace(estimator.TUNING, rough_decibels=np.inf))
    assert rough < 0.95 * errors("paper") and smooth == errors("hail")
