import numpy as np
import pytest
from helpers import normal

from cvxpsd import Radar, estimate
from cvxpsd.radar.preprocessing import holes
from cvxpsd.radar.support.batches import quantile_of


@pytest.mark.parametrize("elements", [1, 16])
@pytest.mark.parametrize("rounded", [False, True])
def test_pulses_filled_with_zeros_are_missing(elements, rounded):
    iq = 100 * normal(0, elements, 64)
    iq = iq.round() if rounded else iq
    iq[:, 20:28] = 0
    assert np.array_equal(np.isnan(holes.marked(iq)), iq == 0)


def test_a_packet_of_zeros_on_some_elements_is_missing():
    iq = normal(0, 16, 32)
    iq[8:, 5] = 0
    _, dead, valid = holes.cleared(iq[None, None], np.zeros(16, bool), np.ones(16))
    assert not dead.any() and np.flatnonzero(~valid).tolist() == [5]


@pytest.mark.parametrize("elements", [1, 4])
@pytest.mark.parametrize("level", [0.4, 1, 3])
def test_zeros_from_rounding_are_data(elements, level):
    gates = (level * normal(0, 200, elements, 64)).round()
    assert (gates == 0).any(axis=(1, 2)).mean() > 0.5
    assert np.isnan(holes.marked(gates)).any(axis=(1, 2)).mean() <= 0.02


def test_a_silent_gate_is_not_a_hole():
    assert not holes.marked(np.zeros((4, 16))).any()


def test_each_gate_of_a_batch_has_its_own_holes():
    iq = (100 * normal(0, 6, 2, 8, 32)).round()
    iq[1, 0, :, 4:7] = 0
    iq[2, 1, 3, 9] = np.inf
    iq[3, 1, 5, :20] = np.nan
    iq[4, 0, 2] *= 0.01
    iq[5] = np.nan
    y, dead, valid = holes.cleared(iq, np.zeros(8, bool), np.ones(8))
    assert [np.flatnonzero(each).tolist() for each in dead[:5]] == [[], [], [], [5], [2]]
    assert [np.flatnonzero(~each).tolist() for each in valid[:5]] == [[], [4, 5, 6], [9], [], []]
    assert not valid[5].any()
    kept = valid[:, None, None] & ~dead[:, None, :, None]
    np.testing.assert_array_equal(y, np.where(kept, iq, 0))


@pytest.mark.parametrize("share", [0.05, 0.5, 0.75])
def test_a_quantile_of_some_values_is_numpys(share):
    values, used = normal(0, 5, 2, 21).real, normal(1, 5, 1, 21).real > 0
    expected = np.nanquantile(np.where(used, values, np.nan), share, axis=-1)
    np.testing.assert_allclose(quantile_of(values, used, share), expected)


def test_channels_that_see_other_sources_are_not_dead_beside_a_strong_one():
    iq = normal(0, 5, 4, 64)
    iq[:, 1] += 100 * np.exp(1j * np.arange(64))
    spectra = estimate(iq, Radar(prt=1e-3, mixing=np.eye(4)), workers=1)
    assert (spectra.dead_elements == 0).all()
    np.testing.assert_allclose(spectra.power[:, 1], 1e4, rtol=0.05)
