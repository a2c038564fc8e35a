import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import xarray as xr
from helpers import BEAM, SMALL, distance, small_problem

from cvxpsd import TV, Constraint, Custom, Huber, Problem, diff, estimate, simulate

Y, A = small_problem()


@pytest.mark.parametrize("backend", ["admm", "clarabel"])
def test_a_solution_never_changes(backend):
    weight, shift, weights = cp.Parameter(nonneg=True, value=0.1), [1.0], TV(weights=np.ones(12))
    terms = [Custom(lambda s: weight * cp.sum_squares(s - shift[0])), 0.1 * weights]
    problem = Problem(Y, A, 0.8, terms)
    before, late = problem.solve(backend).objective, problem.solve(backend)
    weight.value, shift[0], weights.weights[:] = 5.0, 9.0, 3.0
    late.sigma[:] = 0
    assert late.objective == before
    assert problem.solve(backend).objective > 2 * before


def test_workers_give_the_result_of_one_process():
    weight, iq = cp.Parameter(nonneg=True, value=1e-3), simulate(SMALL, 16, gates=4)[0]
    terms = [1 * Custom(lambda s: weight * cp.sum_squares(diff(s))), Constraint(lambda s: s <= 30)]
    one, two = (estimate(iq, SMALL, "convex", smoothness=terms, workers=n) for n in (1, 2))
    xr.testing.assert_allclose(one, two, rtol=1e-9)
    assert one.psd.max() / SMALL.prt == pytest.approx(900, rel=0.01)


def test_moments_of_a_tone():
    found = Problem(3 * np.exp(2j * np.pi * np.arange(16) / 8), lam=1e-4).solve(tol=1e-6)
    np.testing.assert_allclose(found.moments(), [[9], [1 / 8], [0]], atol=1e-3)
    assert found.moments(BEAM).mean[0] == pytest.approx(-BEAM.nyquist / 4)


def test_psd_is_that_of_estimate_but_for_the_pulse_interval():
    iq = simulate(SMALL)[0]
    solved = Problem(iq, SMALL.steering, 0.1, TV(2) <= 400).solve()
    found = estimate(iq, SMALL, "convex", lam=0.1, alpha=400)
    np.testing.assert_allclose(found.psd, SMALL.prt * solved.psd, atol=2e-3 * found.psd.max())
    np.testing.assert_allclose(found.mean_velocity, solved.moments(SMALL).mean, atol=0.02)


def test_diff_is_periodic_along_frequency_alone():
    x = np.arange(12.0).reshape(3, 4) ** 2
    np.testing.assert_array_equal(diff(x), np.roll(x, -1, axis=1) - x)
    np.testing.assert_array_equal(diff(x, 2, "source"), np.diff(x, 2, axis=0))
    np.testing.assert_array_equal(diff(cp.Constant(x), 3).value, diff(diff(x, 2)))
    assert abs(diff(x, 2)).sum() == TV(2).value(x)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Problem(Y, A, 1, Custom(lambda s: s <= 1)), r"write Constraint\(f\)"),
        (lambda: Problem(Y, A, 1, Constraint(cp.sum)), r"use Custom\(f\)"),
        (lambda: Problem(Y, A, 1, lambda s: cp.sum(s)), r"Custom\(lambda s: expression\)"),
        (lambda: Problem(Y, A, 1, TV), r"Call it: TV\(\)"),
        (lambda: 2 * Constraint(lambda s: s <= 1), "takes no weight"),
        (lambda: Problem(Y, A, 1, Constraint(lambda s: cp.max(s) >= 1)), "not convex"),
        (
            lambda: Problem(Y, A, 1, Custom(lambda s: cp.Parameter() * cp.sum(s))).solve(),
            r"no value.*cp.Parameter\(nonneg=True, value=",
        ),
        (
            lambda: Problem(xr.DataArray(Y, dims=("gate", "element", "pulse")), A, 1),
            r"y.isel\(gate=0\)",
        ),
        (lambda: Problem(Y, A, np.ones(4)), r"each source has shape \(4, 1\)"),
        (lambda: Problem(Y, A, 1, TV() <= [1, 2]), "each of the 4 sources; got 2"),
        (lambda: Problem(Y, A, 1, TV(axis="source") <= np.ones(4)), "one in all"),
    ],
)
def test_a_near_miss_is_shown_the_right_form(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_moments_need_the_times_of_uneven_pulses():
    radar = replace(BEAM, prt=[4e-4, 6e-4])
    y = simulate(radar, 64, power=100, velocity=-25, width=1).iq
    with pytest.raises(ValueError, match="pulses are uneven"):
        Problem(y, lam=0.1, smoothness=0.01 * TV(2)).solve().moments(radar)
    times = np.cumsum([0, *np.resize([2, 3], 63)])
    solution = Problem(y, lam=0.5, smoothness=0.01 * TV(2), times=times, bins=160).solve()
    assert solution.moments(radar).mean[0] == pytest.approx(-25, abs=1)


@pytest.mark.parametrize("method", ["convex", "l1", "group"])
def test_the_convex_methods_take_a_loss(method):
    iq = simulate(SMALL, seed=1).iq
    hits = np.random.default_rng(0).random(iq.shape) < 0.02
    options = {"lam": 0.3, "noise": 2.5} | ({"alpha": 400} if method == "convex" else {})
    clean = estimate(iq, SMALL, method, **options).psd.values
    with warnings.catch_warnings(action="ignore"):  # that the gate does not fit the model
        plain = estimate(iq + 200 * hits, SMALL, method, **options).psd.values
        robust = estimate(iq + 200 * hits, SMALL, method, loss=Huber(3), **options).psd.values
    assert distance(robust, clean) < distance(plain, clean)
