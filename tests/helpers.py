import numpy as np

from cvxpsd import Radar
from cvxpsd.radar.preprocessing.array import Array
from cvxpsd.radar.preprocessing.gate import Gate

TIMING = {"wavelength": 0.0318, "prt": 4e-4}
BEAM = Radar(**TIMING)
SMALL = Radar(**TIMING, elements=16, spacing=0.0165, angles="-15:30:12")
PAWR = Radar.pawr()


def stacked(y, steering=((1.0,),), valid=True, clutter_order=0, times=None):
    """Gates with the samples y (G, J, M, L), and no window."""
    valid = np.broadcast_to(valid, y[:, :, 0].shape).copy()
    orders = np.full(len(y), clutter_order)
    return Gate(Array(np.array(steering)), y, valid, np.ones(y.shape[-1]), orders, times)


def normal(seed, *shape):
    return np.random.default_rng(seed).standard_normal((*shape, 2)) @ (1, 1j)


def distance(found, true):
    return np.linalg.norm(np.asarray(found) - true) / np.linalg.norm(true)


def nmae(found, truth):
    return float(abs(found.psd - truth.psd).sum() / truth.psd.sum())


def db(ratio):
    return 10 * np.log10(np.asarray(ratio))


def bias(found, truth):
    return db(found.power.sum() / truth.power.sum())


def assert_error_bars_fit(wrong, stated, expected=1.0):
    """68% of the true errors lie within about `expected` stated ones.

    The two limits are under 30% apart, so bars that pass would fail if they were 30% wider.
    """
    z = np.asarray(abs(wrong) / stated)
    scale = np.quantile(z[np.isfinite(z)], 0.6827)
    assert 1 / 1.14 < scale / expected < 1.14, f"the errors are {scale:.2f} of those stated"


def small_problem(seed=0, trials=2, pulses=12):
    """y and a steering matrix with 5 elements and 4 sources."""
    a = normal(seed, 5, 4)
    x = normal(seed + 1, trials, 4, pulses).cumsum(axis=-1)
    return a @ x + 0.3 * normal(seed + 2, trials, 5, pulses), a
