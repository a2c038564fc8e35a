import numpy as np
import pytest
from support import BEAM, SMALL

from cvxpsd import simulate


@pytest.mark.parametrize(
    ("power", "velocity", "width"),
    [(4, 5, 2), (4, 26, 0.3), (4, -3, 0), ([[3], [1]], [[-8], [12]], [[1], [5]])],
)
def test_the_autocorrelation_is_the_closed_form(power, velocity, width):
    iq, truth = simulate(
        BEAM, 16, power=power, velocity=velocity, width=width, noise=0.5, gates=4000
    )
    lag, per_speed = np.arange(16), 2 * BEAM.prt / BEAM.wavelength
    mean, spread = -per_speed * np.atleast_2d(velocity), per_speed * np.atleast_2d(width)
    expected = (power * np.exp(-2 * (np.pi * spread * lag) ** 2 + 2j * np.pi * mean * lag)).sum(
        axis=0
    )
    found = np.array([(iq[:, k:] * iq[:, : 16 - k].conj()).mean() for k in lag])
    np.testing.assert_allclose(found, expected + 0.5 * (lag == 0), atol=0.25)
    np.testing.assert_allclose(truth.psd.sum("frequency") / (16 * BEAM.prt), 4)


def test_the_spatial_covariance_is_the_steering_matrixs():
    power, a = np.arange(12.0), SMALL.steering
    iq, _ = simulate(SMALL, 20_000, power=power, velocity=0, width=15, noise=2)
    expected = (a * power) @ a.conj().T + 2 * np.eye(16)
    np.testing.assert_allclose(iq @ iq.conj().T / 20_000, expected, atol=2)


def test_it_is_seeded():
    first, again, other = (simulate(SMALL, seed=seed)[0] for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize(
    "options",
    [
        {"power": 1},
        {"power": [1, 2], "velocity": 0, "width": 1},
        {"scene": "hail"},
        {"gates": 10**9},
    ],
)
def test_bad_input_is_named(options):
    with pytest.raises(ValueError, match=r"velocity|scene|gates"):
        simulate(SMALL, **options)
