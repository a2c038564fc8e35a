from dataclasses import replace
from unittest.mock import Mock

import cvxpy as cp
import numpy as np
import pytest
import xarray as xr
from helpers import BEAM, SMALL, TIMING, distance, nmae, normal, small_problem
from scipy import signal

from cvxpsd import TGV, TV, Problem, Radar, estimate, simulate
from cvxpsd.radar.methods.table import METHODS
from cvxpsd.radar.parametric import estimator
from reference import notation

Y, A = small_problem(pulses=9)
RADAR, IQ = Radar(**TIMING, mixing=A), np.hstack(Y)


def spectrum(method, **options):
    return estimate(IQ, RADAR, method, segments=2, **options).psd.values / RADAR.prt


def periodogram(penalty, parts, window):
    """Minimise over `parts` (J·N, L), whose sum is u."""
    u, g = sum(parts), notation.synthesis(window)
    fit = sum(cp.sum_squares(Y[j] - A @ u[4 * j : 4 * j + 4] @ g.T) for j in range(2))
    cp.Problem(cp.Minimize(fit / 2 + 2 * penalty)).solve("CLARABEL")
    return (abs(u.value.reshape(2, 4, 9)) ** 2).mean(axis=0)


windows = pytest.mark.parametrize("window", [np.ones(9), np.hamming(9)])


@windows
def test_l1_against_cvxpy(window):
    u = cp.Variable((8, 9), complex=True)
    expected = periodogram(cp.sum(cp.abs(u)), [u], window)
    assert distance(spectrum("l1", lam=2, window=window, tol=1e-6), expected) < 1e-3


@windows
@pytest.mark.parametrize("block", [1, 4, 9])
def test_the_latent_group_lasso_against_cvxpy(window, block):
    pieces = [cp.Variable((8, block), complex=True) for _ in range(9)]
    parts = [v @ np.roll(np.eye(block, 9), k, axis=1) for k, v in enumerate(pieces)]
    norms = sum(cp.norm(cp.vec(cp.abs(v[n::4]), order="C")) for v in pieces for n in range(4))
    expected = periodogram(np.sqrt(2 * block) * norms, parts, window)
    assert distance(spectrum("group", lam=2, block=block, window=window, tol=1e-6), expected) < 1e-3


@pytest.mark.parametrize("lam", [1, 1.5, 3])
def test_one_block_as_long_as_the_spectrum_converges(lam):
    """Its latent variables are then free but for their sum."""
    options = {"lam": lam, "block": 9, "window": "hamming", "tol": 1e-6, "max_iter": 2000}
    assert estimate(IQ, RADAR, "group", segments=2, **options).status == 0


def test_convex_is_exactly_the_papers_model():
    expected = Problem(Y, A, 0.7, TV(2) <= 9, "hamming").solve("clarabel").psd
    assert (
        distance(spectrum("convex", lam=0.7, alpha=9, window="hamming", tol=1e-6), expected) < 1e-3
    )


def test_a_bare_penalty_gets_its_bound_from_the_data():
    found = estimate(
        IQ, RADAR, "convex", smoothness=[TGV(2), 0.01 * TV(axis="source"), TV() <= 500], tol=1e-6
    )
    assert TGV(2).value(np.sqrt(found.psd.values / RADAR.prt)) == pytest.approx(
        float(found.alpha), rel=1e-3
    )
    assert found.alpha_2 == 500


@pytest.mark.parametrize("method", ["fourier", "capon", "mmse"])
def test_a_single_beam_gives_scipys_density(method):
    iq = simulate(BEAM, 64)[0]
    _, expected = signal.welch(iq, 1 / BEAM.prt, np.hamming(32), 32, 0, None, False, False)
    found = estimate(iq, BEAM, method, window="hamming", segments=2, noise=0).psd[0]
    np.testing.assert_allclose(found, np.fft.fftshift(expected), rtol=1e-4)


def test_mmse_ends_at_its_fixed_point():
    found = estimate(IQ, RADAR, "mmse", noise=1e-3, tol=1e-12).power.values
    weights = np.linalg.solve((A * found) @ A.conj().T + 1e-3 * np.eye(5), A)
    weights /= (weights.conj() * A).sum(axis=0)
    np.testing.assert_allclose(np.mean(abs(weights.conj().T @ IQ) ** 2, axis=1), found, rtol=1e-3)


def test_capon_nulls_what_fourier_lets_in():
    iq, _ = simulate(SMALL, 512, power=1e4 * (np.arange(12) == 2), velocity=3, width=5)
    capon, fourier = estimate(iq, SMALL, "capon", loading=0.1), estimate(iq, SMALL, "fourier")
    assert capon.power.argmax("source") == fourier.power.argmax("source") == 2
    assert capon.power[6:].sum() < fourier.power[6:].sum() / 100


def test_daniell_smoothing_is_a_periodic_mean():
    plain = spectrum("l1", lam=2)
    expected = np.mean([np.roll(plain, shift, axis=1) for shift in range(-2, 3)], axis=0)
    np.testing.assert_allclose(spectrum("l1", lam=2, daniell=2), expected, atol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_each_method_runs_with_nothing_given_and_with_holes(method):
    iq, truth = simulate(SMALL, 256, segments=8)
    iq[:, [3, 100]], iq[5] = np.nan, 0
    found = estimate(iq, SMALL, method, segments=8)
    assert (found.status, found.missing_pulses, found.dead_elements) == (0, 2, 1)
    assert nmae(found, truth) < 1
    assert all("units" in variable.attrs for variable in found.variables.values())


@pytest.mark.parametrize("method", ["fourier", "pulse-pair", "capon"])
@pytest.mark.parametrize(("width", "power"), [(1.5, 3), (1.5, 300), (6, 20)])
def test_a_single_beams_unknown_noise_is_taken_out(method, width, power):
    radar = replace(BEAM, polarizations="HV")
    iq = simulate(radar, 64, power=power, velocity=5, width=width, noise=2, gates=200)[0]
    found, told = (estimate(iq, radar, method, workers=1, noise=noise) for noise in (None, 2))
    for name in "power", "rhohv":
        np.testing.assert_allclose(found[name].median(), told[name].median(), rtol=0.1)
    if width < 2:  # a wide echo hides the noise
        np.testing.assert_allclose([found.noise.median(), found.noise_v.median()], 2, rtol=0.25)


@pytest.mark.parametrize("prt", [1e-3, [1e-3, 1.5e-3]])
def test_pulse_pair_finds_the_width_under_an_unknown_noise(prt):
    radar = Radar(wavelength=0.1, prt=prt)
    iq = simulate(radar, 64, power=100, velocity=15, width=2, noise=2, gates=200)[0]
    found = estimate(iq, radar, "pulse-pair", workers=1)
    assert float(found.spectrum_width.median()) == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("method", ["convex", "debiased", "l1", "group"])
def test_the_convex_methods_solve_through_problem(method, monkeypatch):
    monkeypatch.setattr(Problem, "solve", Mock(side_effect=RuntimeError("through Problem")))
    with pytest.raises(RuntimeError, match="through Problem"):
        estimate(simulate(SMALL)[0], SMALL, method)


@pytest.mark.parametrize(
    ("method", "given"),
    [("fourier", {"daniell": 0}), ("capon", {"loading": 10}), ("convex", {"smoothness": TV(2)})],
)
def test_a_parameter_at_its_default_changes_nothing(method, given):
    iq = normal(0, 6, 32)
    plain, stated = (estimate(iq, BEAM, method, workers=1, **each) for each in ({}, given))
    assert (plain.status == 1).sum() > 3
    xr.testing.assert_equal(plain, stated)


@pytest.mark.filterwarnings("ignore:.*do not fit the model")
@pytest.mark.parametrize("flaws", [{"outside": 30}, {"weak": 1}], ids=str)
@pytest.mark.parametrize("method", ["fourier", "pulse-pair", "capon", "mmse", "l1"])
def test_v_does_not_change_what_h_gives_on_a_flawed_array(method, flaws):
    radar = replace(SMALL, polarizations="HV")
    iq = simulate(radar, gates=2, flaws=flaws, power=300, velocity=5, width=2).iq
    both = estimate(iq, radar, method, workers=1, noise=2.5)
    alone = estimate(iq[:, 0], SMALL, method, workers=1, noise=2.5)
    np.testing.assert_allclose(both.power, alone.power, rtol=0.05)
    assert both.zdr.notnull().mean() > 0.9


@pytest.mark.parametrize("prt", [4e-4, [4e-4, 6e-4]], ids=["even", "staggered"])
def test_a_baselines_noise_needs_no_fit(prt, monkeypatch):
    monkeypatch.delattr(estimator, "fit_peaks")
    radar = replace(BEAM, prt=prt)
    iq = simulate(radar, 64, power=8, velocity=5, width=2, noise=2, gates=300).iq
    spectra = estimate(iq, radar, "pulse-pair", workers=1)
    assert spectra.noise.median() == pytest.approx(2, rel=0.15)
