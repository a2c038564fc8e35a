"""The kernels that take a pass's step, against plain NumPy."""

import numpy as np
import pytest
from helpers import SMALL, normal, stacked

from cvxpsd.radar.parametric import scoring
from cvxpsd.radar.parametric.beams import Beams
from cvxpsd.radar.parametric.prior import ElevationPrior
from cvxpsd.radar.parametric.tuning import TUNING
from cvxpsd.radar.preprocessing.array import Array


def test_the_trust_region_follows_the_width_and_stops_at_the_widest():
    beams = Beams.of(stacked(normal(0, 1, 1, 1, 20)), np.ones(1))
    widths = np.array([0.001, 0.2, 0.2, 0.4])
    unknowns, gradient = np.zeros((2, 1, 1, 13))
    unknowns[0, 0, 2::3], gradient[0, 0, 2::3] = np.log(widths), [1, 1, -1, 1]
    trust = scoring.trust_region(beams, unknowns, gradient)[0, 0]
    np.testing.assert_allclose(trust[::3], 3)
    np.testing.assert_allclose(trust[1::3], [0.6 / 20, 0.4, 0.4, 0.8])
    np.testing.assert_allclose(trust[2::3], [1, np.log(0.3 / 0.2), 1, 1e-4])


def test_a_step_is_scaled_and_clipped_but_keeps_its_scatter():
    profile = ElevationPrior(Array(SMALL.steering), 1, TUNING)
    unknowns, step = normal(0, 2, 3, 12, 6).real
    last, trust = normal(1, 3, 12, 4).real.copy(), abs(normal(2, 3, 12, 4))
    roots = normal(3, 3, 12, 4, 4).real
    information, newton = roots @ roots.mT, step[..., :4]
    pace = scoring.StepControl(last.copy(), np.full((3, 12), 0.8), np.zeros((3, 12)))
    moved = scoring.advance(profile, unknowns, step, trust, information, pace) - unknowns

    def product(a, b):
        return np.einsum("gnp,gnpq,gnq->gn", a, information, b)

    share = np.minimum(0.8 / (1 - product(newton, last) / product(last, last)).clip(2 / 3, 2), 1)
    taken = (share[..., None] * newton).clip(-trust, trust)
    np.testing.assert_allclose(moved[..., :4], taken, atol=1e-12)
    scatter = [each[..., [0, 2]] - each[..., 4:] for each in (moved, step)]
    np.testing.assert_allclose(*scatter, atol=1e-12)
    for found, expected in zip(pace, (newton, share, product(taken, taken)), strict=True):
        np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("peaks, longest", [(1, 1.5), (2, 1)])
def test_only_a_lone_peak_goes_past_a_step_that_keeps_falling_short(peaks, longest):
    profile = ElevationPrior(Array(np.ones((1, 1))), peaks, TUNING)
    step, pace = np.full((1, 1, profile.parameters), 0.1), scoring.StepControl.initial(1, profile)
    given = step, np.ones_like(step), np.eye(profile.parameters)[None, None], pace
    taken = [scoring.advance(profile, 0 * step, *given)[0, 0, 0] for _ in range(3)]
    np.testing.assert_allclose(taken, [0.1, 0.1 * longest, 0.1 * longest])
