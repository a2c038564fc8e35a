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
from cvxpsd.likelihood.beams import Beams, by_beam
from cvxpsd.likelihood.exact import Evaluation
from cvxpsd.likelihood.peaks import LOG_POWER, LOG_WIDTH, MEAN
from cvxpsd.support.batches import put, take
from cvxpsd.support.jit import kernel

# A fit ends once it is likely to be within this many standard errors of the mode, in rms over the
# beams. Its steps are taken to go on shrinking as the last one did, but within these ratios.
TOLERANCE = 0.17
_SHRINKING = 0.15, 0.5
# Times that, for several peaks. Theirs is a long, flat ridge, along which the moments hardly move.
_SEVERAL_PEAKS = 2.5
MOST_PASSES = 200  # after which a gate is reported as not converged. Under ten are usual
WIDEST = 0.3  # cycles for the shortest interval; a wider peak is hard to tell from white noise

# The most that one step may change. Further out, the quadratic says little about the likelihood.
_TRUST_LOG_POWER = 3.0
_TRUST_LOG_WIDTH = 1.0
_HELD = 1e-4  # of a log width that has reached `WIDEST`
_TRUST_WIDTHS = 2.0  # of the mean
_TRUST_BINS = 0.6  # of the mean, if that is more

# If a step undoes a share of the last one, that was too long by about as much, and so the source's
# steps are scaled to suit (Barzilai and Borwein 1988). These limit the change.
_STEP_CHANGE = 0.5, 1.5


class State(NamedTuple):
    """Where the fits of G gates stand.

    Attributes:
        unknowns: (G, N, U), laid out as `Profile` says.
        roughness: the prior's variances.
    """

    unknowns: NDArray
    roughness: Roughness


class Fit(NamedTuple):
    """The end of the scoring: its `state`, the `likelihood` a step before, and `converged` (G,)."""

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
    active, fit = np.arange(gates), None
    tolerance = TOLERANCE * (1 if profile.peaks == 1 else _SEVERAL_PEAKS)
    step_size, last_moved = np.ones((gates, sources)), np.zeros(gates)
    last_step = np.zeros((gates, sources, profile.parameters))
    for passes_left in reversed(range(MOST_PASSES)):
        likelihood = evaluate_loaded(
            beams, *peaks_and_floor(profile, state.unknowns), profile.tuning
        )
        evaluation = likelihood.evaluation
        trust = _trust(beams, profile, state.unknowns, evaluation.gradient)
        quadratic = expand(profile, *state, anchor, evaluation, beams.own_response, trust)
        roughness = _learn_roughness(profile, state, quadratic, likelihood.by_chance)

        newton_step = np.ascontiguousarray(quadratic.step[..., : profile.parameters])
        undone = -_product(newton_step, last_step, evaluation)
        share = undone / (_product(last_step, last_step, evaluation) + 1e-300)
        change = 1 / (1 + share).clip(1 / _STEP_CHANGE[1], 1 / _STEP_CHANGE[0])
        step_size = np.minimum(step_size * change, 1)
        taken = step_size[..., None] * newton_step.clip(-trust, trust)
        state = State(_move(profile, state.unknowns, quadratic.step, taken), roughness)

        length = _product(taken, taken, evaluation)
        moved = np.sqrt(np.vecdot(length, beams.own_response) / beams.own_response.sum(axis=1))
        ratio = (moved / (last_moved + 1e-300)).clip(*_SHRINKING)
        converged = moved * ratio / (1 - ratio) < tolerance
        done = converged | np.isnan(moved) | (passes_left == 0)
        if fit is None:
            fit = Fit(state, likelihood, converged)
        elif done.any():
            put(fit, active[done], take(Fit(state, likelihood, converged), done))
        if done.all():
            break

        last_step, last_moved = newton_step[~done], moved[~done]
        if done.any():
            active, step_size = active[~done], step_size[~done]
            beams, anchor, state = take(beams, ~done), take(anchor, ~done), take(state, ~done)
    assert fit is not None
    return fit


def _product(first: NDArray, second: NDArray, evaluation: Evaluation) -> NDArray:
    """The inner product (G, N) of two steps (G, N, P), in squared standard errors of a beam."""
    return _bilinear(*by_beam(first, evaluation.information, second)).reshape(first.shape[:2])


@kernel
def _bilinear(left: NDArray, matrices: NDArray, right: NDArray) -> NDArray:
    out = np.zeros(len(matrices))
    for i in range(len(matrices)):
        for p in range(matrices.shape[1]):
            for q in range(matrices.shape[2]):
                out[i] += left[i, p] * matrices[i, p, q] * right[i, q]
    return out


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
