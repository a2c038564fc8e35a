"""The parts of the default estimator's fit, against dense algebra and SciPy."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from helpers import BEAM, SMALL, distance, normal, stacked
from scipy import linalg, optimize, stats

from cvxpsd import ConvergenceWarning, estimate, simulate
from cvxpsd.radar.parametric import scoring
from cvxpsd.radar.parametric.beams import Beams
from cvxpsd.radar.parametric.gaussian import make_peaks
from cvxpsd.radar.parametric.laplace import expand
from cvxpsd.radar.parametric.likelihood import Evaluation
from cvxpsd.radar.parametric.loading import evaluate_loaded, with_loading
from cvxpsd.radar.parametric.prior import ElevationPrior, SourcePrior
from cvxpsd.radar.parametric.ridges import best_path
from cvxpsd.radar.parametric.tuning import TUNING
from cvxpsd.radar.preprocessing.array import Array

ONE = Array(np.ones((1, 1)))


def single_beams(iq):
    return Beams.of(stacked(iq[:, None, None]), np.ones(len(iq)))


def test_the_fit_ends_at_the_mode_that_scipy_finds(monkeypatch):
    monkeypatch.setattr(scoring, "TOLERANCE", 1e-6)
    iq = simulate(BEAM, 24, power=200, velocity=-4, width=2, noise=3, gates=1)[0]
    centre, spread = np.array([4, 0.05, -2.5, 0]), np.array([3, 0.3, 1, 2])
    gap = np.arange(24)[:, None] - np.arange(24)

    def cost(x):
        decay = 2 * (np.pi * np.exp(x[2]) * gap) ** 2
        matrix = np.exp(x[0] + 2j * np.pi * x[1] * gap - decay) + (1 + np.exp(x[3])) * np.eye(24)
        data = np.linalg.slogdet(matrix)[1] + np.vdot(iq[0], np.linalg.solve(matrix, iq[0])).real
        return data - stats.t.logpdf(x, 4, centre, spread).sum()

    profile, start = ElevationPrior(ONE, 1, TUNING), centre[None, None]
    source_prior = SourcePrior(*np.broadcast_arrays(start, spread, 1.0))
    state = scoring.FitState(start, profile.first_roughness(1))
    fit = scoring.maximise(single_beams(iq), profile, source_prior, state)
    nearby = fit.state.unknowns[0, 0] + 0.02 * spread  # there can be several modes
    expected = optimize.minimize(cost, nearby, method="Nelder-Mead", tol=1e-9).x
    assert fit.converged.all()
    np.testing.assert_allclose(fit.state.unknowns[0, 0], expected, atol=1e-4)


def test_the_quadratic_is_the_dense_posterior():
    array, gap = Array(SMALL.steering), 45 / 11
    profile = ElevationPrior(array, 1, TUNING)
    roughness = profile.first_roughness(1)
    unknowns, roots = normal(0, 1, 12, 6).real, np.tril(abs(normal(1, 1, 12, 4, 4))) + np.eye(4)
    evaluation = Evaluation(normal(2, 1, 12, 4).real, roots @ roots.mT)
    source_prior = SourcePrior(unknowns[..., :4], np.ones((1, 12, 4)), np.full((1, 12, 4), 0.8))
    own = np.full((1, 12), 0.5)
    quadratic = expand(
        profile, unknowns, roughness, source_prior, evaluation, own, np.full((1, 12, 4), np.inf)
    )

    def of_trend(size, degrees):
        """The precision of a trend whose slopes are a stationary autoregression."""
        step = min(gap, 6 * min(array.position[1], 1))
        slopes = np.diff(np.eye(12), axis=0) / step
        covariance = size**2 * linalg.toeplitz(np.exp(-np.arange(11) * step / degrees))
        return slopes.T @ np.linalg.solve(covariance, slopes)

    def pick(*weights):
        return np.outer(weights, weights)

    t = TUNING
    prior = (
        np.kron(np.eye(12), pick(1, 0, 0, 0, -1, 0)) / t.power_scatter**2
        + np.kron(np.eye(12), pick(0, 0, 1, 0, 0, -1)) / t.width_scatter**2
        + np.kron(of_trend(t.power_slope, t.power_degrees), pick(0, 0, 0, 0, 1, 0))
        + np.kron(of_trend(t.mean_slope, t.mean_degrees), pick(0, 1, 0, 0, 0, 0))
        + np.kron(of_trend(t.width_slope, t.width_degrees), pick(0, 0, 0, 0, 0, 1))
    )
    overlap = (1 - abs(array.position - array.position[:, None])).clip(0)
    stacked = np.zeros((12, 6, 4))
    stacked[:, :4] = roots[0] * (0.5 / np.sqrt(0.5 * overlap.sum(axis=1)))[:, None, None]
    stacked = stacked.reshape(72, 4)
    data = stacked @ stacked.T * np.kron(overlap, np.ones((6, 6)))
    precision = prior + data + np.diag(np.tile([1, 1, 1, 1, 0, 0], 12))
    gradient = np.pad(0.5 * evaluation.gradient[0], [(0, 0), (0, 2)]).ravel()
    gradient -= prior @ unknowns.ravel()
    step = quadratic.step.ravel()
    assert distance(step, np.linalg.solve(precision, gradient)) < 2e-5
    covariance = np.linalg.inv(precision)
    of_sources = covariance.reshape(12, 6, 12, 6)[range(12), :4, range(12), :4]
    np.testing.assert_allclose(quadratic.covariance[0], of_sources, rtol=1e-4, atol=1e-8)
    differences = profile.differences(np.eye(72).reshape(72, 12, 6)).reshape(72, -1)
    variances = (differences.T @ covariance @ differences).diagonal().reshape(-1, 12)
    determined = (1 - variances / roughness.local[0]) * (variances > 0)
    np.testing.assert_allclose(quadratic.determined[0], determined, atol=1e-4)


def test_the_loaded_gradient_has_no_bias_and_the_stated_variance():
    iq = simulate(BEAM, 64, power=1000, velocity=0, width=0.05 * 39.75, noise=1, gates=2000)[0]
    truth = np.tile(make_peaks(np.array(1000), np.array(0), np.array(0.05)), (2000, 1, 1))
    beams = with_loading(single_beams(iq), truth, TUNING)
    loaded = evaluate_loaded(beams, truth[:, :, None], np.full((2000, 1), -30), TUNING)
    gradient = loaded.evaluation.gradient[:, 0, :3]
    curvature = loaded.evaluation.information[:, 0].mean(axis=0).diagonal()[:3]
    assert (abs(gradient.mean(axis=0)) < 0.1 * gradient.std(axis=0)).all()
    np.testing.assert_allclose(gradient.var(axis=0), curvature * loaded.by_chance[0, 0], rtol=0.15)


def test_the_best_path_is_the_best_of_all():
    gain = normal(0, 3, 4, 6).real.copy()
    paths = np.array(list(product(range(6), repeat=4)))
    jumps = abs((np.diff(paths) + 3) % 6 - 3).sum(axis=1)
    totals = gain[:, np.arange(4), paths].sum(axis=-1) - 0.4 * jumps
    np.testing.assert_array_equal(best_path(gain, 0.4), paths[totals.argmax(axis=1)])


def test_a_fit_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(scoring, "MAX_PASSES", 1)
    with pytest.warns(ConvergenceWarning, match="1 of 1 gates did not converge"):
        assert estimate(simulate(SMALL)[0], SMALL).status == 2


def test_an_angle_may_be_listed_twice():
    radar = replace(SMALL, angles=np.append(SMALL.angles, SMALL.angles[4]))
    found = estimate(simulate(SMALL, power=100, velocity=5, width=2)[0], radar)
    assert found.status == 0 and abs(found.mean_velocity - 5).max(skipna=False) < 1.5
