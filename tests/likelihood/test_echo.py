import numpy as np
import pytest
from scipy import linalg
from support import BEAM, db, normal

from cvxpsd import simulate
from cvxpsd.array.gate import Gate
from cvxpsd.array.response import Array
from cvxpsd.likelihood.dwell import Dwell, width_at
from cvxpsd.likelihood.echo import fit_echo, fits, whitened_spectrum
from cvxpsd.screening.clutter import slow_series

ONE = Array(np.ones((1, 1)))
EVEN, STAGGERED = np.arange(12), np.cumsum([0, *[2, 3] * 5, 2])


def dwell(x, valid=None, clutter=None, times=None):
    """x is (series, segments, pulses)."""
    valid = np.ones(x.shape[1:], bool) if valid is None else valid
    window, y = np.ones(x.shape[-1] if times is None else times.max() + 1), x * valid
    return Dwell.of(Gate(ONE, y[:, :, None], valid, window, clutter, times), y)


@pytest.mark.parametrize("at", [EVEN, STAGGERED], ids=["even", "staggered"])
@pytest.mark.parametrize("holes", [[], [3, 4], [1, 4, 5, 8, 9]])
@pytest.mark.parametrize("order", [0, 2])
def test_the_likelihood_matches_dense_algebra(at, holes, order):
    x, valid = normal(0, 2, 12), np.ones((2, 12), bool)
    valid[1, holes] = False
    series = np.array([slow_series(row, order, at) for row in valid]) if order else None
    made = dwell(x[None], valid, series, np.array([at, at]))
    found = made.terms(np.array([[30, 50]]), np.array([[5.0, 900]]), np.array([[0.1, -0.3]]))
    gap, expected = at[:, None] - at, np.zeros(2)
    r = 900 * np.exp(-2 * (np.pi * width_at(30) / at[1] * gap) ** 2 - 0.6j * np.pi * gap)
    for j in range(2):
        unknown = np.hstack([np.eye(12)[:, ~valid[j]], series[j] if order else np.zeros((12, 0))])
        rest = linalg.null_space(unknown.T) if unknown.size else np.eye(12)
        seen, inverse = rest.T @ x[j], np.linalg.inv(rest.T @ (r + np.eye(12)) @ rest)
        expected += (seen.conj() @ inverse @ seen).real, -np.linalg.slogdet(inverse)[1]
    found = [np.broadcast_to(each, (1, 2, 2, 2))[0, 0, 1, 1] for each in found]
    np.testing.assert_allclose(found, expected, rtol=1e-3)  # the weakest eigenvectors are skipped


def test_the_whitened_spectrum_matches_dense_algebra():
    x, series = normal(0, 1, 1, 12).cumsum(axis=-1), slow_series(np.ones(12, bool), 2, STAGGERED)
    made = dwell(x, None, series[None], STAGGERED[None])
    echo, gap = fit_echo(made, np.ones(1)), STAGGERED[:, None] - STAGGERED
    width, snr, mean = width_at(echo.peak[0, 0]) / 2, np.exp(echo.peak[0, 1]), echo.peak[0, 2]
    r = snr * np.exp(-2 * (np.pi * width * gap) ** 2 + 2j * np.pi * mean * gap) + np.eye(12)
    rest = linalg.null_space(series.T)
    inverse = rest @ np.linalg.inv(rest.T @ r @ rest) @ rest.T
    waves = np.exp(2j * np.pi * np.outer(STAGGERED, mean + np.arange(made.span) / made.span))
    expected = abs(waves.conj().T @ inverse @ x[0, 0]) ** 2 / np.vecdot(
        waves.T, (inverse @ waves).T
    )
    np.testing.assert_allclose(whitened_spectrum(made, echo)[0], expected.real, rtol=1e-6)


@pytest.mark.parametrize(("pulses", "width"), [(8, 1), (32, 3), (200, 0.3)])
def test_the_posterior_covers_the_truth(pulses, width):
    iq, speed = simulate(BEAM, pulses, power=300, velocity=-7, width=width, gates=120)[0], 39.75
    echo = fit_echo(made := dwell(iq[:, None]), np.full(120, 2.5))
    wrong = echo.moments.T - (np.log(300), 7 / speed, width / speed)
    within = np.mean(abs(wrong) < echo.errors, axis=0)
    assert within.min() > 0.5 and within.max() < 0.85
    assert fits(made, echo).mean() > 0.95


def test_the_noise_is_found_under_a_short_dwell():
    iq = simulate(BEAM, 12, power=3000, velocity=5, width=1, gates=100)[0]
    assert abs(db(fit_echo(dwell(iq[:, None]), None).noise / 2.5).mean()) < 0.6


def test_two_humps_are_not_one_gaussian():
    made = dwell(simulate(BEAM, 64, power=300, velocity=[[-8], [6]], width=1, gates=30)[0][:, None])
    assert not fits(made, fit_echo(made, np.full(30, 2.5))).any()
