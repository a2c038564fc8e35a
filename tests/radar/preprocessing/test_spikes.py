import numpy as np
import pytest
from helpers import BEAM, normal

from cvxpsd import simulate
from cvxpsd.radar.preprocessing import prediction, spikes


def find(x, valid):
    return spikes.find((x[:, None] / abs(x).max()).astype(np.complex64), valid)


def weather(pulses, width, gates=300):
    return simulate(BEAM, pulses, power=1000, velocity=6, width=width, gates=gates)[0]


@pytest.mark.parametrize("pulses", [8, 32, 600])
@pytest.mark.parametrize("width", [0.2, 2, 8])
def test_good_pulses_are_kept(pulses, width):
    whole = np.ones(pulses, bool)
    assert np.mean([find(x, whole).any() for x in weather(pulses, width)]) <= 0.01


@pytest.mark.parametrize("hit", [[0], [31], [10], [10, 11], [3, 17, 19]])
def test_spikes_are_found_anywhere_and_alone(hit):
    gates, valid = weather(32, 2, 50), np.arange(32) != 25
    gates[:, hit] += 300 * np.exp(6j * normal(0, 50, len(hit)).real)
    found = [np.flatnonzero(find(x * valid, valid)).tolist() for x in gates]
    assert np.mean([each == hit for each in found]) >= 0.9


def test_a_spike_weaker_than_a_smooth_echo_is_found():
    x = simulate(BEAM, 64, power=1e6, velocity=0, width=0.2)[0]
    x[40] += 100
    assert np.flatnonzero(find(x, np.ones(64, bool))).tolist() == [40]


def test_the_kernel_is_burgs_recursion():
    x = normal(0, 40).cumsum()
    forward, backward = x, x
    for _ in range(3):
        f, b = forward[1:], backward[:-1]
        reflection = 2 * np.vdot(b, f) / (np.vdot(f, f) + np.vdot(b, b))
        forward, backward = f - reflection * b, b - reflection.conj() * f
    ahead, behind = abs(forward) ** 2, abs(backward) ** 2
    errors = np.minimum(np.append([np.inf] * 3, ahead), np.append(behind, [np.inf] * 3))
    (found,), (count,) = prediction.prediction_errors(
        x[None], np.ones((1, 40), bool), 3, np.zeros(1)
    )
    assert count == 34
    np.testing.assert_allclose(found, errors / ((ahead + behind).sum() / 2 / count))


def test_series_with_other_holes_are_judged_as_each_alone():
    x, kept = normal(1, 4, 40).cumsum(axis=1), np.ones((4, 40), bool)
    kept[1, 7] = kept[2, [0, 9, 10, 30]] = kept[3, ::3] = False
    found, counts = prediction.prediction_errors(x, kept, 4, np.zeros(4))
    # The last has too few pulses in a row for any order but the first.
    assert counts.tolist() == [40 - 4 - 4, 39 - 8 - 4, 36 - 12 - 4, 13 - 1]
    for i in range(4):
        hidden = np.where(kept[i], x[i], 1e3)[None]
        alone = prediction.prediction_errors(hidden, kept[[i]], 4, np.zeros(1))[0][0]
        np.testing.assert_allclose(found[i, kept[i]], alone[kept[i]])


@pytest.mark.parametrize("order", [1, 2])
def test_the_explained_share_is_that_of_least_squares(order):
    x, starts = normal(2, 9, 30).cumsum(axis=1), normal(3, 9, 30).real > -1
    for i, share in enumerate(prediction.explained_share(x, starts, order)):
        runs = x[i, np.flatnonzero(starts[i, :-order])[:, None] + np.arange(order + 1)]
        left = np.linalg.lstsq(runs[:, :-1], runs[:, -1])[1][0]
        assert share == pytest.approx(1 - left / np.vdot(runs[:, -1], runs[:, -1]).real)
