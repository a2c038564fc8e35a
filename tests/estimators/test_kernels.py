"""Each of the default estimator's fast steps, against plain NumPy."""

import numpy as np
import pytest
from scipy import optimize
from support import BEAM, PAWR, SMALL, normal

from cvxpsd import estimate, simulate
from cvxpsd.array.gate import Gate
from cvxpsd.array.response import Array
from cvxpsd.estimators.refined import freeform, gaussian, ladder, profile
from cvxpsd.likelihood.whittle import Whittle
from cvxpsd.model.mixing import row_energy
from cvxpsd.model.window import dft
from cvxpsd.screening import holes, screen
from cvxpsd.screening.clutter import line_over_background


def storm(pulses=32):
    iq, truth = simulate(PAWR, pulses, noise=1)
    gate = Gate(Array(PAWR.steering), iq[None], np.ones((1, pulses), bool), np.ones(pulses))
    return iq, Whittle(gate, noise=1), truth.psd.values / PAWR.prt


def test_sectors_are_close_to_the_whole_sky():
    (iq, whittle, spectrum), a = storm(), PAWR.steering
    assert whittle.sectors.count > 1
    weights = np.linalg.solve((a * spectrum.T[:, None]) @ a.conj().T + np.eye(128), a).conj()
    exact = abs(np.einsum("kmn,mk->nk", weights, dft(iq))) ** 2, (weights * a).sum(1).real.T
    p, q = whittle.fit(spectrum)
    assert (q <= exact[1] * (1 + 1e-6)).all()  # fewer samples cannot tell more
    assert np.mean(q / exact[1]) > 0.9
    assert np.corrcoef((p / q).ravel(), np.divide(*exact).ravel())[0, 1] > 0.95


def test_sharing_bins_is_exact_for_a_flat_spectrum():
    _, whittle, spectrum = storm(31)
    flat = spectrum.mean(axis=1, keepdims=True) + 0 * spectrum
    np.testing.assert_allclose(whittle.rough_fit(flat, 4), whittle.fit(flat), rtol=1e-4)


@pytest.mark.parametrize("pulses", [8, 45])
def test_the_ladder_is_a_circular_convolution(pulses):
    top, bottom = 0.1 + abs(normal(0, 2, 3, pulses))
    gap = (np.arange(pulses)[:, None] - np.arange(pulses)) % pulses
    alike, widths = np.arange(pulses) == 0, []
    found = ladder.smoothed_ratios(top, bottom, alike)
    for ratios, (*_, kernel) in zip(found, ladder.rungs(pulses), strict=True):
        for ratio, weights in zip(ratios, (kernel[gap], (kernel * ~alike)[gap]), strict=True):
            np.testing.assert_allclose(ratio, top @ weights / (bottom @ weights), rtol=1e-4)
        widths.append(np.sqrt(kernel @ np.fft.fftfreq(pulses, 1 / pulses) ** 2))
    np.testing.assert_allclose(np.divide(widths[2:], widths[1:-1]), 2, rtol=0.15)


def test_the_kalman_smoother_inverts_the_dense_covariance():
    prior = profile.Profiles.along(Array(SMALL.steering), 11.0, np.ones((1, 3)))
    seen, noise, walks = abs(normal(0, 3, 12))
    places, summed = np.cumsum(prior.gaps) / 11, np.tri(12)
    apart = abs(places - places[:, None])
    inverse = np.linalg.inv(
        np.diag(noise) + summed * walks @ summed.T + 0.7 * (1 + apart) * np.exp(-apart)
    )
    pulls, precisions = profile.smooth(seen, noise, walks, prior.moves, 0.7 * prior.shocks)
    np.testing.assert_allclose(pulls[:2], [inverse @ seen, summed.T @ inverse @ seen])
    np.testing.assert_allclose(precisions[0], inverse.diagonal())
    np.testing.assert_allclose(precisions[1], (summed.T @ inverse @ summed).diagonal())


def test_lags_and_their_slopes():
    def plain(moments):
        power, mean, width = moments[..., None]
        lag = np.arange(40)
        return np.exp(power + 2j * np.pi * mean * lag - 2 * (np.pi * np.exp(width) * lag) ** 2)

    moments = np.array([[0.5, -1], [0.1, -0.45], [-2, -5]])
    slopes = [
        (plain(moments + h) - plain(moments - h)) / 2e-7 for h in 1e-7 * np.eye(3)[1:, :, None]
    ]
    np.testing.assert_allclose(gaussian.lags(moments, 40), [plain(moments), *slopes], atol=1e-6)


def test_suspects_are_the_gates_with_a_hole_or_a_faint_element():
    y = normal(0, 5, 1, 4, 32)
    y[1, 0, 2, 3], y[2, 0, 0, 9], y[3, 0, 1] = np.nan, 0, 0.01 * y[3, 0, 1]
    assert holes.suspects(y, np.zeros(4, bool)).tolist() == [False, True, True, True, False]


@pytest.mark.parametrize("radar", [BEAM, SMALL], ids=repr)
def test_the_default_records_what_convex_would_choose(radar):
    iq = simulate(radar, power=100, velocity=3, width=2, gates=3)[0]
    found, convex = estimate(iq, radar), estimate(iq, radar, "convex")
    np.testing.assert_allclose([found.lam, found.alpha], [convex.lam, convex.alpha])


@pytest.mark.parametrize("method", ["refined", "fourier"])
@pytest.mark.parametrize("radar", [BEAM, SMALL], ids=repr)
def test_a_gate_does_not_depend_on_its_batch(radar, method):
    iq = simulate(radar, gates=12, flaws={"spikes": 1})[0]
    iq[::2] = simulate(radar, gates=6, seed=1)[0]
    together = estimate(iq, radar, method, workers=1)
    for i, gate in enumerate(iq):
        alone = estimate(gate, radar, method)
        np.testing.assert_allclose(together.psd[i], alone.psd, atol=1e-4 * alone.psd.max().item())
        assert together.status[i] == alone.status


def test_the_clutter_line_is_the_likeliest_that_scipy_finds():
    lines = np.exp(-(np.arange(12)[:, None] ** 2) / np.array([1.0, 4, 16]))
    levels = (500 * lines[:, 1] + 2) * np.random.default_rng(0).gamma(9, 1 / 9, 12)

    def loss(logs, line):
        model = np.exp(logs[0]) * line + np.exp(logs[1])
        return (levels / model + np.log(model)).sum()

    fits = [optimize.minimize(loss, [5, 0], args=(line,)) for line in lines.T]
    best = np.argmin([fit.fun for fit in fits])
    expected = np.exp(fits[best].x[0] - fits[best].x[1]) * lines[:, best]
    found = line_over_background(levels[None] / levels[0], lines)[0]
    np.testing.assert_allclose(found, expected, rtol=0.02)


def test_a_scoring_step_goes_to_the_posterior_mean():
    prior = profile.Profiles.along(Array(SMALL.steering), 11.0, np.array([[0.3, 0.2, 0.7]]))
    values, gradient, fisher = (
        normal(0, 12).real.copy(),
        normal(1, 12).real.copy(),
        abs(normal(2, 12)),
    )
    places, summed, free = np.cumsum(prior.gaps) / 11, np.tri(12), profile._FREE * 0.7
    apart, walks = abs(places - places[:, None]), np.append(free, 0.2 * prior.gaps[1:])
    covariance = 0.3 * np.eye(12) + summed * walks @ summed.T + 0.7 * (1 + apart) * np.exp(-apart)
    posterior = np.linalg.inv(np.diag(fisher + 1e-4 / free) + np.linalg.inv(covariance))
    wanted = posterior @ (gradient - np.linalg.solve(covariance, values - values.mean()))
    np.testing.assert_allclose(
        profile.scoring_step(prior, 0, values, gradient, fisher, False), wanted
    )
    np.testing.assert_allclose(prior.errors[0], np.sqrt(posterior.diagonal()))


def test_the_weighted_gradient_and_curvature():
    (p, q, model, floor), tails, weight = (
        abs(normal(0, 4, 5, 8)),
        abs(normal(1, 5)),
        abs(normal(2, 8)),
    )
    level = model + floor
    trust = weight * (level / (level + tails[:, None])) ** 2
    scatter = np.average(weight * (p / q - 1) ** 2, weights=trust * model / level)
    crowd = 0.2 + 0.8 / (q * level).clip(1e-3, 1)
    wanted = trust * np.array([p - q, q**2 * crowd]) / np.clip(scatter, 1, 30)
    np.testing.assert_allclose(gaussian._weighted(p, q, model, floor, tails, weight, 0.2), wanted)


def test_moments_move_in_turn_under_the_linearised_likelihood():
    def prior():
        return profile.Profiles.along(Array(SMALL.steering), 11.0, np.ones((3, 3)))

    start, slopes, terms = (
        normal(0, 1, 3, 12).real,
        normal(1, 1, 3, 12, 8).real,
        abs(normal(2, 2, 12, 8)),
    )
    moved, wanted, gradient = start.copy(), start[0].copy(), terms[0].copy()
    gaussian._score(moved, np.zeros((3, 12)), slopes.copy(), terms.copy(), prior(), False)
    for i, slope in enumerate(slopes[0]):
        sums = (slope * gradient).sum(axis=1), (slope**2 * terms[1]).sum(axis=1)
        limit = gaussian._STEPS[i] * np.exp(wanted[2] * (i == 1))
        step = profile.scoring_step(prior(), i, wanted[i].copy(), *sums, False).clip(-limit, limit)
        wanted[i], gradient = wanted[i] + step, gradient - terms[1] * slope * step[:, None]
    np.testing.assert_allclose(moved[0], wanted)


def test_candidates_are_summed_by_their_shares():
    (share, *shapes), widths = abs(normal(0, 3, 2, 6)).astype("f4"), np.float32([0, 3])
    sums, parts = np.zeros((5, 6), "f4"), share * shapes[0]
    freeform._add(sums, share, np.array(shapes), widths)
    wanted = parts.sum(0), parts[0], widths @ parts, (share * shapes[1]).sum(0), share.sum(0)
    np.testing.assert_allclose(sums, wanted, rtol=1e-5)


def test_the_screens_small_kernels():
    y, valid = normal(0, 2, 2, 3, 4, 5), np.ones((2, 3, 5), bool)
    np.testing.assert_allclose(row_energy(y), (abs(y) ** 2).sum(axis=(-3, -1)))
    blended = Array(SMALL.steering).blend(x := normal(1, 16, 5))
    np.testing.assert_allclose(blended, ((1 + 1j) * x + (1 - 1j) * x[::-1]) / 2)
    centred = (y - y.mean(axis=(2, 4), keepdims=True)).transpose(0, 2, 4, 1, 3)
    wanted = [gate / np.linalg.norm(whole) for gate, whole in zip(centred, y, strict=True)]
    np.testing.assert_allclose(screen._scaled(y, valid, True), wanted, rtol=1e-5)
