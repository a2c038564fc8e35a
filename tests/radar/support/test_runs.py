"""The kernels that find extreme runs, against plain NumPy."""

import numpy as np
from helpers import normal

from cvxpsd.radar.support import runs

COUNTS = np.where(np.isin(np.arange(21), [3, 4, 5, 11]), 0, 0.9) * np.ones((11, 1))
ENERGY = abs(normal(0, 11, 21)) ** 2 * COUNTS


def sums(values, starts, length):
    return np.array([np.roll(values, -start, axis=1)[:, :length].sum(axis=1) for start in starts])


def test_the_loudest_run():
    found = runs.loudest(ENERGY, COUNTS, np.array([1, 8]), min_level=1.9)
    for i, (length, starts) in enumerate([(1, range(21)), (8, [0, 4, 8, 12, 13])]):
        inside, held = sums(ENERGY, starts, length), sums(COUNTS, starts, length)
        outside = (ENERGY.sum(axis=1) - inside) / (COUNTS.sum(axis=1) - held)
        ratio = inside / held.clip(0.5) / outside.clip(1.9)
        np.testing.assert_allclose(found.ratio[:, i], ratio.max(axis=0))
        np.testing.assert_allclose(found.samples[:, i], held[ratio.argmax(axis=0), 0])


def test_the_quietest_run_is_not_a_hole():
    found = runs.quietest(ENERGY, COUNTS, np.array([5]))
    inside, held = sums(ENERGY, range(21), 5), sums(COUNTS, range(21), 5)
    lowest = (inside / held)[held[:, 0] >= 2.5].min(axis=0)
    np.testing.assert_allclose(found.ratio[:, 0], lowest * COUNTS.sum(axis=1) / ENERGY.sum(axis=1))
    np.testing.assert_allclose(found.samples, 1.8)


def test_the_brightest_block_may_wrap_round():
    expected = [sums(ENERGY, range(21), width).max(axis=0) / width for width in (1, 2, 4, 8, 16)]
    np.testing.assert_allclose(runs.brightest(ENERGY, 5).T, expected)
