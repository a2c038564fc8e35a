import numpy as np
import pytest
from scipy import linalg
from support import BEAM, db, normal

from cvxpsd import simulate
from cvxpsd.gate.array import Array
from cvxpsd.gate.beam.dwell import Dwell, width_at
from cvxpsd.gate.beam.echo import fit_echo
from cvxpsd.gate.clutter import slow_series
from cvxpsd.gate.gate import Gate

ONE = Array(np.ones((1, 1)))


def dwell(x, valid=None, clutter=None):
    valid = np.ones(x.shape, bool) if valid is None else valid
    return Dwell.of(Gate(ONE, (x * valid)[:, None], valid, np.ones(x.shape[1]), clutter))


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("order", [0, 2])
def test_the_likelihood_matches_dense_algebra(holes, order):
    x, valid, lag = normal(0, 2, 12), np.ones((2, 12), bool), np.arange(12)
    valid[1, [3, 4]] = not holes
    series = np.array([slow_series(row, order) for row in valid]) if order else None
    quadratic, logs = dwell(x, valid, series).terms(
        [30, 50], np.array([5.0, 900]), [0.1, -0.3], 0.7
    )
    gap = lag[:, None] - lag
    r = 900 * np.exp(-2 * (np.pi * width_at(30) * gap) ** 2 - 0.6j * np.pi * gap) + np.eye(12)
    expected = np.zeros(2)
    for j in range(2):
        unknown = np.hstack([np.eye(12)[:, ~valid[j]], series[j] if order else np.zeros((12, 0))])
        rest = linalg.null_space(unknown.T) if unknown.size else np.eye(12)
        seen, inverse = rest.T @ x[j], np.linalg.inv(rest.T @ r @ rest)
        expected[0] += (seen.conj() @ inverse @ seen + 0.7 * inverse.trace()).real
        expected[1] -= np.linalg.slogdet(inverse)[1]
    found = [np.broadcast_to(each, (2, 2, 2))[0, 1, 1] for each in (quadratic, logs)]
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(("pulses", "width"), [(8, 1), (32, 3), (200, 0.3)])
def test_the_posterior_covers_the_truth(pulses, width):
    iq, speed = simulate(BEAM, pulses, power=300, velocity=-7, width=width, gates=120)[0], 39.75
    fits = [fit_echo(dwell(x[None]), 2.5) for x in iq]
    found = np.array(
        [(np.log(e.power / 300), e.mean - 7 / speed, e.width - width / speed) for e in fits]
    )
    within = np.mean(abs(found) < [e.errors for e in fits], axis=0)
    assert within.min() > 0.5 and within.max() < 0.85
    assert np.mean([e.fits for e in fits]) > 0.95


def test_the_noise_is_found_under_a_short_dwell():
    iq = simulate(BEAM, 12, power=3000, velocity=5, width=1, gates=100)[0]
    assert abs(np.mean([db(fit_echo(dwell(x[None]), None).noise / 2.5) for x in iq])) < 0.6


def test_two_humps_are_not_one_gaussian():
    iq = simulate(BEAM, 64, power=300, velocity=[[-8], [6]], width=1, gates=30)[0]
    assert not any(fit_echo(dwell(x[None]), 2.5).fits for x in iq)
