from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from helpers import BEAM, PAWR, SMALL, bias, db, distance, nmae

from cvxpsd import TGV, TV, Constraint, Custom, diff, estimate, simulate
from cvxpsd.radar.methods.convex import terms_for
from cvxpsd.radar.methods.debiased.smoother import Smoother

IQ, TRUTH = simulate(SMALL)


def test_a_pass_solves_the_papers_problem_with_no_mixing():
    periodogram, s = np.random.default_rng(0).exponential(4, (3, 10)), cp.Variable((3, 10))
    phi = cp.sum(cp.multiply(periodogram / 2, cp.inv_pos(s)) + s / 2)
    cp.Problem(cp.Minimize(phi + 0.2 * cp.sum(cp.abs(diff(s, 2))))).solve("CLARABEL")
    smoother = Smoother(terms_for(TV(2), (3, 10)), periodogram, "admm", None)
    assert distance(smoother(periodogram, [0.2], 1e-5).sigma, s.value) < 1e-3


@pytest.mark.parametrize("penalty", [TV(), TV(2), TGV(), [TV(2), TV(axis="source")]], ids=repr)
def test_any_penalty_keeps_the_power_that_the_papers_model_loses(penalty):
    iq, truth = simulate(PAWR, gates=3)
    found, paper = (
        estimate(iq, PAWR, m, smoothness=penalty, workers=1) for m in ("debiased", "convex")
    )
    assert abs(bias(found, truth)) < 0.5 < -bias(paper, truth) / 4
    assert nmae(found, truth) < nmae(paper, truth)


def test_the_recorded_weights_give_the_same_result_again():
    found = estimate(IQ, SMALL, "debiased")
    given = [float(found.weight) * TV(2), float(found.weight_2) * TV(2, axis="source")]
    again = estimate(IQ, SMALL, "debiased", smoothness=given)
    assert "weight" not in again
    assert distance(again.psd, found.psd.values) < 1e-6


def test_a_wider_spectrum_gets_more_smoothing():
    narrow, wide = (
        estimate(simulate(SMALL, 64, power=100, velocity=3, width=w)[0], SMALL, "debiased").weight
        for w in (1, 8)
    )
    assert wide > 3 * narrow


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_result_scales_with_the_data(scale):
    plain, scaled = (estimate(c * IQ, SMALL, "debiased").psd.values for c in (1, scale))
    assert distance(scaled / scale**2, plain) < 1e-2


@pytest.mark.parametrize("backend", ["admm", "clarabel", "scs"])
def test_backends_and_custom_agree(backend):
    written = 0.2 * Custom(lambda s: cp.sum(cp.abs(diff(s, 2))))
    found = estimate(IQ, SMALL, "debiased", smoothness=written, backend=backend)
    built = estimate(IQ, SMALL, "debiased", smoothness=0.2 * TV(2))
    assert distance(found.psd, built.psd.values) < 0.03


def test_bounds_and_constraints_hold():
    terms = [TV(2) <= 300, Constraint(lambda s: [s[:, :5] == 0, s <= 40])]
    sigma = np.sqrt(estimate(IQ, SMALL, "debiased", smoothness=terms).psd.values / SMALL.prt)
    assert not sigma[:, :5].any()
    assert sigma.max() == pytest.approx(40, rel=0.01)
    assert TV(2).value(sigma) == pytest.approx(300, rel=0.03)


def test_it_shares_the_screening_and_the_hidden_sources():
    flaws = {"gains": 5, "zeros": 3, "outside": 40}
    clean, flawed = (simulate(PAWR, continuous=True, flaws=f) for f in (None, flaws))
    found = estimate(flawed.iq, PAWR, "debiased")
    assert (found.status, found.missing_pulses) == (0, 3)
    assert nmae(found, flawed.truth) < 1.2 * nmae(estimate(clean.iq, PAWR, "debiased"), clean.truth)


def test_a_single_beam():
    iq, truth = simulate(BEAM, 256, scene="two-winds", gates=6)
    found = estimate(iq, BEAM, "debiased", workers=1)
    assert abs(bias(found, truth)) < 1
    assert nmae(found, truth) < 0.5 * nmae(estimate(iq, BEAM, "fourier"), truth)


def test_the_search_stops_short_of_filling_a_gap_between_bands():
    f, rng = np.fft.fftfreq(128), np.random.default_rng(0)
    bands = 300.0 * (abs(f - 0.2) < 0.12) + 100.0 * (abs(f + 0.2) < 0.1)
    radar = replace(SMALL, elements=8, angles="-30:30:4")
    white = rng.normal(size=(20, 12, 128, 2)) @ (1, 1j) / np.sqrt(2)
    iq = radar.steering @ np.fft.ifft(np.sqrt(bands) * white[:, :4], norm="ortho") + white[:, 4:]
    psd = estimate(iq, radar, "debiased", smoothness=TV(), workers=1).psd / radar.prt
    assert (psd.sel(frequency=0) > 10).mean() < 0.25


@pytest.mark.parametrize("weight", [3, 1e4])
@pytest.mark.parametrize("f", [cp.sum_squares, cp.max, cp.sum, lambda s: -cp.sum(cp.entr(s))])
@pytest.mark.parametrize("radar", [BEAM, SMALL], ids=["beam", "array"])
def test_a_cost_that_shrinks_the_spectrum_leaves_its_power(radar, f, weight):
    iq, _ = simulate(radar, power=100, velocity=5, width=3, noise=1)
    found = estimate(iq, radar, "debiased", smoothness=weight * Custom(f), noise=1)
    assert abs(db(found.power.sum() / (np.mean(abs(iq) ** 2) - 1))) < 1 and found.status == 0


@pytest.mark.parametrize(
    "limit",
    [Custom(cp.sum_squares) <= 900, Constraint(lambda s: s <= 3), Constraint(lambda s: s >= 40)],
)
def test_a_limit_that_forbids_the_power_says_so(limit):
    iq, _ = simulate(SMALL, power=100, velocity=5, width=3, noise=1)
    with pytest.warns(UserWarning, match="the power is wrong, because a bound"):
        found = estimate(iq, SMALL, "debiased", smoothness=[0.3 * TV(2), limit])
    assert found.status == 4 and found.misfit > 0.5


def test_a_heavy_cost_on_size_alone_leaves_the_shape_and_the_power():
    iq = simulate(BEAM, power=100, velocity=5, width=3, noise=1, gates=3).iq
    light, heavy = (
        estimate(iq, BEAM, "debiased", smoothness=weight * Custom(cp.sum), noise=1, workers=1)
        for weight in (0.01, 1e4)
    )
    assert abs(db(heavy.power[:, 0] / (np.mean(abs(iq) ** 2, axis=1) - 1))).max() < 0.5
    assert distance(heavy.psd, light.psd.values) < 0.15


def test_rough_weather_is_not_smoothed_across_the_sources():
    rough, smooth = (simulate(PAWR, scene=scene) for scene in ("paper", "storm"))
    found = estimate(rough.iq, PAWR, "debiased")
    assert found.weight_2 == 0 < estimate(smooth.iq, PAWR, "debiased").weight_2
    paper = estimate(rough.iq, PAWR, "convex", lam=0.02 * 128 / 110, alpha=60 * 110, noise=2.5)
    assert nmae(found, rough.truth) < nmae(paper, rough.truth)


def test_a_term_that_predicts_nothing_gets_no_weight():
    tones = np.exp(2j * np.pi * np.outer(np.arange(-12, 12, 4) / 32, np.arange(32)))
    only_up = Custom(lambda s: cp.sum(cp.pos(50 - s)))
    iq = 5 * tones.sum(axis=0) + simulate(BEAM, scene="noise", noise=0.01).iq
    assert estimate(iq, BEAM, "debiased", smoothness=only_up, noise=0.01).weight == 0


def test_noise_that_is_solved_for_has_no_wrong_power():
    iq = simulate(SMALL, scene="noise", gates=30).iq
    assert (estimate(iq, SMALL, "debiased", tol=0.01, workers=1).misfit_cause == 0).all()


def test_a_window_wastes_no_samples_and_leakage_is_still_removed():
    iq, truth = simulate(BEAM, 64, power=1e6, velocity=5, width=1.5, noise=1)
    found = estimate(iq, BEAM, "debiased", window="hamming")
    assert distance(found.psd, estimate(iq, BEAM, "debiased").psd.values) < 1e-9
    far, leaky = truth.psd < 1e-9 * truth.psd.max(), estimate(iq, BEAM, "fourier")
    assert found.psd.where(far).median() < 0.01 * leaky.psd.where(far).median()
