"""The likeliest peaks, for a given number of them, by Fisher scoring (Kay 1993, chapter 7).

Each pass evaluates the likelihood, takes a Newton step in all the unknowns of a gate at once, and
updates the prior's variances. A gate leaves the batch once it has converged.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.estimators.refined.loading import Loaded, evaluate_loaded
from cvxpsd.estimators.refined.prior import Anchor, Profile, Roughness
from cvxpsd.estimators.refined.quadratic import Quadratic, expand
from cvxpsd.likelihood.beams import Beams
from cvxpsd.likelihood.exact import Evaluation
from cvxpsd.likelihood.peaks import LOG_POWER, LOG_WIDTH, MEAN
from cvxpsd.support.batches import put, take

# A fit has converged once a step moves it by this many standard errors, in rms over the beams.
TOLERANCE = 0.1
MOST_PASSES = 200  # after which a gate is reported as not converged. Under ten are usual
WIDEST = 0.3  # cycles for the shortest interval; a wider peak is hard to tell from white noise

# The most that one step may change. Further out, the quadratic says little about the likelihood.
_TRUST_LOG_POWER = 3.0
_TRUST_LOG_WIDTH = 1.0
_HELD = 1e-4  # of a log width that has reached `WIDEST`
_TRUST_WIDTHS = 2.0  # of the mean
_TRUST_BINS = 0.6  # of the mean, if that is more

# A step that undoes this much of the last one has overshot, so that source's steps are halved.
# Otherwise they recover, more slowly (Riedmiller and Braun 1993).
_OVERSHOOT = 0.3
_RECOVERY = 1.2


class State(NamedTuple):
    """Where the fits of G gates stand.

    Attributes:
        unknowns: (G, N, U), laid out as `Profile` says.
        roughness: the prior's variances.
    """

    unknowns: NDArray
    roughness: Roughness


class Fit(NamedTuple):
    """The end of the scoring: its `state`, the `likelihood` there, and `converged` (G,)."""

    state: State
    likelihood: Loaded
    converged: NDArray


def make_unknowns(profile: Profile, peaks: NDArray, log_floor: NDArray) -> NDArray:
    """Lay out peaks (G, N, K, 3) and floors (G, N) as unknowns (G, N, U), with no scatter."""
    moments = peaks.reshape(*log_floor.shape, -1)
    return np.concatenate([moments, log_floor[..., None], moments[..., profile.scattered]], axis=-1)


def peaks_and_floor(profile: Profile, unknowns: NDArray) -> tuple[NDArray, NDArray]:
    """The peaks (G, N, K, 3) and the log floors (G, N) among the unknowns (G, N, U)."""
    last = profile.parameters - 1
    return unknowns[..., :last].reshape(*unknowns.shape[:2], -1, 3), unknowns[..., last]


def maximise(beams: Beams, profile: Profile, anchor: Anchor, state: State) -> Fit:
    """Climb from `state` to the posterior's mode, and leave `state` as it was."""
    gates, sources = state.unknowns.shape[:2]
    active = np.arange(gates)
    likelihood = evaluate_loaded(beams, *peaks_and_floor(profile, state.unknowns), profile.tuning)
    fit = take(Fit(state, likelihood, np.zeros(gates, bool)), active)
    step_size = np.ones((gates, sources))
    last_step = np.zeros((gates, sources, profile.parameters))
    for _ in range(MOST_PASSES):
        evaluation = likelihood.evaluation
        trust = _trust(beams, profile, state.unknowns, evaluation.gradient)
        quadratic = expand(profile, *state, anchor, evaluation, beams.own_response, trust)
        step = quadratic.step
        roughness = _learn_roughness(profile, state, quadratic, likelihood.by_chance)

        newton_step = step[..., : profile.parameters]
        undone = -_product(newton_step, last_step, evaluation)
        overshot = undone > _OVERSHOOT * _product(last_step, last_step, evaluation)
        step_size = np.where(overshot, step_size / 2, np.minimum(step_size * _RECOVERY, 1))
        taken = step_size[..., None] * newton_step.clip(-trust, trust)

        moved = np.average(_product(taken, taken, evaluation), axis=1, weights=beams.own_response)
        done = ~(moved > TOLERANCE**2)  # which includes NaN, where the arithmetic has failed
        put(fit, active[done], take(Fit(state, likelihood, np.isfinite(moved)), done))
        if done.all():
            return fit

        state = State(_move(profile, state.unknowns, step, taken), roughness)
        last_step = newton_step
        if done.any():
            active, step_size, last_step = active[~done], step_size[~done], last_step[~done]
            beams, anchor, state = take(beams, ~done), take(anchor, ~done), take(state, ~done)
        likelihood = evaluate_loaded(
            beams, *peaks_and_floor(profile, state.unknowns), profile.tuning
        )
    put(fit, active, Fit(state, likelihood, np.zeros(len(active), bool)))
    return fit


def _product(first: NDArray, second: NDArray, evaluation: Evaluation) -> NDArray:
    """The inner product (G, N) of two steps (G, N, P), in squared standard errors of a beam."""
    return np.einsum("gni,gnij,gnj->gn", first, evaluation.information, second)


def _trust(beams: Beams, profile: Profile, unknowns: NDArray, gradient: NDArray) -> NDArray:
    """The furthest (G, N, P) that each parameter may move, given the gradient (G, N, P)."""
    peaks, log_floor = peaks_and_floor(profile, unknowns)
    trust = np.empty_like(peaks)
    trust[..., LOG_POWER] = _TRUST_LOG_POWER
    widening = peaks_and_floor(profile, gradient)[0][..., LOG_WIDTH] > 0
    room = np.log(WIDEST / beams.interval) - peaks[..., LOG_WIDTH]
    trust[..., LOG_WIDTH] = np.where(widening, room, np.inf).clip(_HELD, _TRUST_LOG_WIDTH)
    width = np.exp(peaks[..., LOG_WIDTH])
    trust[..., MEAN] = np.maximum(_TRUST_WIDTHS * width, _TRUST_BINS / beams.span)
    of_floor = np.full_like(log_floor, _TRUST_LOG_POWER)
    return make_unknowns(profile, trust, of_floor)[..., : profile.parameters]


def _move(profile: Profile, unknowns: NDArray, step: NDArray, taken: NDArray) -> NDArray:
    """Move the parameters by `taken` (G, N, P), and the scatter as the whole `step` would."""
    held_back = step[..., : profile.parameters] - taken
    of_trends = held_back[..., profile.scattered]
    return unknowns + step - np.concatenate([held_back, of_trends], axis=-1)


def _learn_roughness(
    profile: Profile, state: State, quadratic: Quadratic, by_chance: NDArray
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
