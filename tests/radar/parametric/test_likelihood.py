import numpy as np
import pytest
from helpers import distance, normal, stacked
from scipy import linalg

from cvxpsd.radar.parametric.beams import Beams
from cvxpsd.radar.parametric.blocks import batches_with_same_blocks, cut_into_blocks
from cvxpsd.radar.parametric.gaussian import make_peaks
from cvxpsd.radar.parametric.likelihood import evaluate, residual_of
from cvxpsd.radar.preprocessing.clutter import polynomial_basis

EVEN, STAGGERED = np.arange(12), np.cumsum([0, *[2, 3] * 5, 2])
PEAKS = make_peaks(np.array([900, 20]), np.array([0.1, -0.3]), np.array([0.03, 0.06]))
START = np.append(PEAKS, np.log(0.4))  # the last is the log of the floor


def covariance(parameters, times):
    gap = times[:, None] - times
    matrix = (1 + np.exp(parameters[-1])) * np.eye(len(times))
    for log_power, mean, log_width in parameters[:-1].reshape(-1, 3):
        decay = 2 * (np.pi * np.exp(log_width) * gap) ** 2
        matrix = matrix + np.exp(log_power - decay + 2j * np.pi * mean * gap)
    return matrix


@pytest.mark.parametrize("times", [EVEN, STAGGERED], ids=["even", "staggered"])
@pytest.mark.parametrize("holes", [[], [3, 4], [1, 4, 5, 8, 9]])
@pytest.mark.parametrize("order", [0, 2])
def test_it_matches_dense_algebra(times, holes, order):
    x, valid = normal(0, 5, 2, 12), np.ones((2, 12), bool)
    valid[1, holes] = False
    series = np.array([polynomial_basis(row, order, times) for row in valid])
    uneven = None if times is EVEN else np.array([times, times])
    gates = stacked(x[:, :, None], valid=valid, clutter_order=order, times=uneven)
    if holes:  # the other gates in the batch lose more
        gates.valid[[0, 3], 1, [2, 7]] = False
        gates.clutter_order[1] *= 2
    beams = Beams.of(gates, np.ones(5))
    model = beams, np.tile(PEAKS, (5, 1, 1, 1)), np.full((5, 1), START[-1])
    found = evaluate(*model)

    def known(segment):
        nuisance = np.vstack([np.eye(12)[~valid[segment]], series[segment].T])
        return linalg.null_space(nuisance) if len(nuisance) else np.eye(12)

    def inverse(parameters, basis):
        return basis @ np.linalg.inv(basis.T @ covariance(parameters, times) @ basis) @ basis.T

    def log_likelihood(parameters):
        total = 0
        for segment, basis in enumerate(map(known, range(2))):
            total -= np.linalg.slogdet(basis.T @ covariance(parameters, times) @ basis)[1]
            total -= np.vdot(x[4, segment], inverse(parameters, basis) @ x[4, segment]).real
        return total

    steps = 1e-6 * np.eye(7)
    gradient = [(log_likelihood(START + h) - log_likelihood(START - h)) / 2e-6 for h in steps]
    slopes = [(covariance(START + h, times) - covariance(START - h, times)) / 2e-6 for h in steps]
    information = 0
    for segment in range(2):
        precision = inverse(START, known(segment))
        changes = slopes @ (precision @ x[4, segment])
        information += (changes.conj() @ precision @ changes.T).real
    assert residual_of(*model).log_likelihood[4, 0] == pytest.approx(log_likelihood(START))
    assert distance(found.gradient[4, 0], gradient) < 2e-5
    assert distance(found.information[4, 0], information) < 2e-5


def test_a_loading_is_added_to_both_the_model_and_the_samples():
    x, gap = normal(0, 12), EVEN[:, None] - EVEN
    lags = 50 * np.exp(-0.08 * EVEN**2 + 0.6j * EVEN)
    loading = np.where(gap >= 0, lags[abs(gap)], lags[abs(gap)].conj())
    gate = stacked(x[None, None, None])
    beams = Beams.of(gate, np.ones(1))._replace(loading=lags[None, None])
    model = beams, PEAKS[None, None], np.full((1, 1), START[-1])
    found = evaluate(*model)

    def log_likelihood(parameters):
        loaded = covariance(parameters, EVEN) + loading
        observed = np.outer(x, x.conj()) + loading
        return -np.linalg.slogdet(loaded)[1] - np.trace(np.linalg.solve(loaded, observed)).real

    steps = 1e-6 * np.eye(7)
    gradient = [(log_likelihood(START + h) - log_likelihood(START - h)) / 2e-6 for h in steps]
    assert residual_of(*model).log_likelihood[0, 0] == pytest.approx(log_likelihood(START))
    # The loading's part is a finite difference with a step of 1%.
    scale = np.sqrt(found.information[0, 0].diagonal()) + np.abs(gradient)
    assert (abs(found.gradient[0, 0] - gradient) < 0.02 * scale).all()


@pytest.mark.parametrize("line", [1e-9, 0.2], ids=["alone", "with a faint line"])
@pytest.mark.parametrize("power", [3, 100, 1e6])
def test_a_short_predictor_loses_nothing_that_matters(power, line):
    times = np.arange(64)
    peaks = make_peaks(np.array([power, line]), np.array([0.1, 0.4]), np.array([0.1, 1e-4]))
    matrix = covariance(np.append(peaks, 0), times)
    x = np.linalg.cholesky(matrix) @ normal(0, 64) / np.sqrt(2)
    gate = stacked(x[None, None, None])
    found = residual_of(Beams.of(gate, np.ones(1)), peaks[None, None], np.zeros((1, 1)))
    inverse = np.linalg.inv(matrix)
    exact = -np.linalg.slogdet(matrix)[1] - np.vdot(x, inverse @ x).real
    assert found.log_likelihood[0, 0] == pytest.approx(exact, abs=0.03)
    diagonals = [inverse.trace(-lag) for lag in times]
    np.testing.assert_allclose(found.expected[0, 0], diagonals, atol=1e-3 * abs(diagonals[0]))
    is_hidden = line < 1e-3 or power > 1e3
    assert (found.expected[0, 0, 50] == 0) == is_hidden


def test_a_long_dwell_is_cut_into_blocks_that_hold_every_pulse():
    valid = np.ones((2, 700), bool)
    valid[1, 5] = False
    blocks, _ = cut_into_blocks(stacked(np.ones((1, 2, 1, 700)), valid=valid))
    pulses = np.concatenate([each.pulses.ravel() for each in blocks])
    assert sorted(pulses) == list(range(1400))
    assert sum(each.samples for each in blocks) == 1399


def test_gates_with_their_own_holes_and_filters_share_a_batch():
    gates = stacked(np.ones((6, 1, 1, 64)), clutter_order=[2, 5, 3, 2, 0, 2])
    gates.valid[[0, 1, 1], 0, [7, 20, 21]] = False
    gates.valid[5, 0, ::2] = False  # which halves the band
    assert [list(rows) for rows in sorted(batches_with_same_blocks(gates), key=min)] == [
        [0, 1, 2, 3, 4],
        [5],
    ]
