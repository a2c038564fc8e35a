"""The likeliest peaks, for a given number of them, by Fisher scoring (Kay 1993, chapter 7).

Each pass evaluates the likelihood, takes a Newton step in all the unknowns of a gate at once, and
updates the prior's variances. A gate leaves the batch once it has converged.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.parametric.beams import Beams
from cvxpsd.radar.parametric.gaussian import LOG_POWER
from cvxpsd.radar.parametric.laplace import Laplace, expand
from cvxpsd.radar.parametric.loading import Loaded, evaluate_loaded
from cvxpsd.radar.parametric.prior import ElevationPrior, Roughness, SourcePrior
from cvxpsd.radar.parametric.steps import StepControl, advance, trust_region
from cvxpsd.radar.support.batches import put, take

# A fit ends once it is likely to be within this many standard errors of the mode, in rms over the
# beams. Its steps are taken to go on shrinking as the last one did, but within these ratios.
TOLERANCE = 0.17
_SHRINKING = 0.15, 0.5
# Times that, for several peaks. Theirs is a long, flat ridge, along which the moments hardly move.
_SEVERAL_PEAKS = 2.5
MAX_PASSES = 200  # after which a gate is reported as not converged. Under ten are usual


class FitState(NamedTuple):
    """Where the fits of G gates stand.

    Attributes:
        unknowns: (G, N, U), laid out as `ElevationPrior` says.
        roughness: the prior's variances.
    """

    unknowns: NDArray
    roughness: Roughness


class Fit(NamedTuple):
    """The end of the scoring: its `state`, the `likelihood` a step before, and `converged` (G,)."""

    state: FitState
    likelihood: Loaded
    converged: NDArray


def make_unknowns(profile: ElevationPrior, peaks: NDArray, log_floor: NDArray) -> NDArray:
    """Lay out peaks (G, N, K, 3) and floors (G, N) as unknowns (G, N, U), with no scatter."""
    moments = peaks.reshape(*log_floor.shape, -1)
    return np.concatenate([moments, log_floor[..., None], moments[..., profile.scattered]], axis=-1)


def peaks_and_floor(profile: ElevationPrior, unknowns: NDArray) -> tuple[NDArray, NDArray]:
    """The peaks (G, N, K, 3) and the log floors (G, N) among the unknowns (G, N, U)."""
    last = profile.parameters - 1
    return unknowns[..., :last].reshape(*unknowns.shape[:2], -1, 3), unknowns[..., last]


def maximise(beams: Beams, profile: ElevationPrior, anchor: SourcePrior, state: FitState) -> Fit:
    """Climb from `state` to the posterior's mode, and leave `state` as it was."""
    gates = len(state.unknowns)
    active, fit = np.arange(gates), None
    tolerance = TOLERANCE * (1 if profile.peaks == 1 else _SEVERAL_PEAKS)
    pace, last_moved = StepControl.initial(gates, profile), np.zeros(gates)
    for passes_left in reversed(range(MAX_PASSES)):
        peaks, log_floor = peaks_and_floor(profile, state.unknowns)
        likelihood = evaluate_loaded(beams, peaks, log_floor, profile.tuning)
        evaluation, own_response = likelihood.evaluation, beams.own_response
        trust = trust_region(beams, state.unknowns, evaluation.gradient)
        quadratic = expand(profile, *state, anchor, evaluation, own_response, trust)
        state = FitState(
            advance(profile, state.unknowns, quadratic.step, trust, evaluation.information, pace),
            _learn_roughness(profile, state, quadratic, likelihood.by_chance),
        )

        moved = np.sqrt(np.vecdot(pace.length, own_response) / own_response.sum(axis=1))
        ratio = (moved / (last_moved + 1e-300)).clip(*_SHRINKING)
        converged = moved * ratio / (1 - ratio) < tolerance
        done = converged | np.isnan(moved) | (passes_left == 0)
        if fit is None:
            fit = Fit(state, likelihood, converged)
        elif done.any():
            put(fit, active[done], take(Fit(state, likelihood, converged), done))
        if done.all():
            break

        last_moved = moved[~done]
        if done.any():
            active, pace, state = active[~done], take(pace, ~done), take(state, ~done)
            beams, anchor = take(beams, ~done), take(anchor, ~done)
    assert fit is not None
    return fit


def _learn_roughness(
    profile: ElevationPrior, state: FitState, quadratic: Laplace, by_chance: NDArray
) -> Roughness:
    """Update the prior's variances.

    Args:
        profile, state: the prior, and where the fit stands.
        quadratic: the log posterior there.
        by_chance: (G, N, 3K), as `Loaded` has it.
    """
    if profile.sources == 1:
        return state.roughness
    differences = profile.differences(state.unknowns + quadratic.step)
    squares = differences**2
    # Means and widths that alternate within a beam could pass for any shape of spectrum, so only
    # what the beams resolve is evidence of their roughness. The loading overstates their noise,
    # and their prior must be overstated alike. Neither holds for power.
    of_shape = profile.moments % 3 != LOG_POWER
    resolved = profile.resolved(differences[:, of_shape])
    squares[:, of_shape] = resolved**2 / by_chance.mT[:, profile.moments[of_shape]]
    return profile.learn(state.roughness, squares, quadratic.determined)
