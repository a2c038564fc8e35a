import numpy as np
import pytest
from support import normal

from cvxpsd.screening import holes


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
    dead, valid = holes.usable(holes.marked(iq), np.zeros(16, bool), np.ones(16))
    assert not dead.any() and np.flatnonzero(~valid).tolist() == [5]


@pytest.mark.parametrize("elements", [1, 4])
@pytest.mark.parametrize("level", [0.4, 1, 3])
def test_zeros_from_rounding_are_data(elements, level):
    gates = (level * normal(0, 200, elements, 64)).round()
    assert (gates == 0).any(axis=(1, 2)).mean() > 0.5
    assert np.mean([np.isnan(holes.marked(iq)).any() for iq in gates]) <= 0.02


def test_a_silent_gate_is_not_a_hole():
    assert not holes.marked(np.zeros((4, 16))).any()
