"""Each of the default estimator's fast steps, against plain NumPy."""

import numpy as np
from helpers import PAWR, SMALL, normal, stacked

from cvxpsd import simulate
from cvxpsd.model.window import dft
from cvxpsd.radar.methods.debiased.whittle import Whittle
from cvxpsd.radar.preprocessing import holes, screen
from cvxpsd.radar.preprocessing.array import Array
from cvxpsd.radar.support.energy import row_energy


def storm(pulses=32):
    iq, truth = simulate(PAWR, pulses, noise=1)
    gate = stacked(iq[None, None], PAWR.steering)[0]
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


def test_suspects_are_the_gates_with_a_hole_or_a_faint_element():
    y = normal(0, 5, 1, 4, 32)
    y[1, 0, 2, 3], y[2, 0, 0, 9], y[3, 0, 1] = np.nan, 0, 0.01 * y[3, 0, 1]
    assert holes.suspects(y, np.zeros(4, bool)).tolist() == [False, True, True, True, False]


def test_the_screens_small_kernels():
    y, valid = normal(0, 2, 2, 3, 4, 5), np.ones((2, 3, 5), bool)
    np.testing.assert_allclose(row_energy(y), (abs(y) ** 2).sum(axis=(-3, -1)))
    blended = Array(SMALL.steering).to_real_form(x := normal(1, 16, 5))
    np.testing.assert_allclose(blended, ((1 + 1j) * x + (1 - 1j) * x[::-1]) / 2)
    centred = (y - y.mean(axis=(2, 4), keepdims=True)).transpose(0, 2, 4, 1, 3)
    wanted = [gate / np.linalg.norm(whole) for gate, whole in zip(centred, y, strict=True)]
    np.testing.assert_allclose(screen._scaled(y, valid, True), wanted, rtol=1e-5)
