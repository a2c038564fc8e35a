"""The likeliest peaks, for a given number of them, by Fisher scoring (Kay 1993, chapter 7).

Each pass evaluates the likelihood, takes a Newton step in all the unknowns of a gate at once, and
updates the prior's variances. A gate leaves the batch once it has converged.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.parametric.beams import Beams, by_beam
from cvxpsd.radar.parametric.gaussian import LOG_POWER, LOG_WIDTH, MEAN
from cvxpsd.radar.parametric.laplace import Laplace, expand
from cvxpsd.radar.parametric.loading import Loaded, evaluate_loaded
from cvxpsd.radar.parametric.prior import ElevationPrior, Roughness, SourcePrior
from cvxpsd.radar.support.batches import put, take
from cvxpsd.support.jit import inner_kernel, kernel

WIDEST = 0.3  # cycles for the shortest interval; a wider peak is hard to tell from white noise

# The most that one step may change. Further out, the quadratic says little about the likelihood.
_TRUST_LOG_POWER = 3.0
_TRUST_LOG_WIDTH = 1.0
_HELD = 1e-4  # of a log width that has reached `WIDEST`
_TRUST_WIDTHS = 2.0  # of the mean
_TRUST_BINS = 0.6  # of the mean, if that is more

# If a step undoes a share of the last one, that was too long by about as much, and so the source's
# steps are scaled to suit (Barzilai and Borwein 1988). These limit the change.
_MIN_CHANGE, _MAX_CHANGE = 0.5, 1.5
# Newton steps, which fall short while a peak is too narrow. Only a fit of one peak in all may take
# more than a whole one. Several peaks or sources would each make up for the same shortfall.
_LONGEST = 1.5


class StepControl(NamedTuple):
    """What the last pass leaves for the next, for G gates of N sources.

    Attributes:
        newton_step: (G, N, P), in each source's parameters.
        share: (G, N), of that which was taken. It may be more than one.
        length: (G, N), the square of what was taken, in standard errors of the source's beam.
    """

    newton_step: NDArray
    share: NDArray
    length: NDArray

    @classmethod
    def initial(cls, gates: int, profile: ElevationPrior) -> "StepControl":
        shape = gates, profile.sources
        return cls(np.zeros((*shape, profile.parameters)), np.ones(shape), np.zeros(shape))


def trust_region(beams: Beams, unknowns: NDArray, gradient: NDArray) -> NDArray:
    """The furthest (G, N, P) that each parameter may move, given the gradient (G, N, P)."""
    widest, a_bin = WIDEST / beams.interval, 1 / beams.span
    return _trust_region(*by_beam(unknowns, gradient), widest, a_bin).reshape(gradient.shape)


@kernel
def _trust_region(unknowns: NDArray, gradient: NDArray, widest: float, a_bin: float) -> NDArray:
    trust = np.full(gradient.shape, _TRUST_LOG_POWER)  # which serves for the floor too
    for source in range(len(trust)):
        for peak in range(0, gradient.shape[1] - 1, 3):
            log_width, room = unknowns[source, peak + LOG_WIDTH], _TRUST_LOG_WIDTH
            if gradient[source, peak + LOG_WIDTH] > 0:
                room = min(max(np.log(widest) - log_width, _HELD), room)
            trust[source, peak + LOG_WIDTH] = room
            trust[source, peak + MEAN] = max(_TRUST_WIDTHS * np.exp(log_width), _TRUST_BINS * a_bin)
    return trust


def advance(
    profile: ElevationPrior,
    unknowns: NDArray,
    step: NDArray,
    trust: NDArray,
    information: NDArray,
    pace: StepControl,
) -> NDArray:
    """Take a multiple of the Newton step, and bring `pace` up to date.

    Args:
        profile: which lays out the unknowns.
        unknowns, step: (G, N, U).
        trust: (G, N, P), the `trust_region`.
        information: (G, N, P, P), of each beam.
        pace: as the last pass left it.

    Returns:
        The new unknowns. Their scatter about the trends is as the whole step would make it.
    """
    moved = np.ascontiguousarray(unknowns + step)
    longest = _LONGEST if profile.sources * profile.peaks == 1 else 1.0
    _adjust(profile.layout.trends, longest, *by_beam(moved, step, trust, information, *pace))
    return moved


@kernel
def _adjust(
    trends: NDArray,
    longest: float,
    moved: NDArray,
    step: NDArray,
    trust: NDArray,
    information: NDArray,
    last_step: NDArray,
    share: NDArray,
    length: NDArray,
) -> None:
    """Change `moved` from the whole step to the one that is taken. Each row is a source."""
    taken = np.empty(trust.shape)
    for source in range(len(moved)):
        undone = -_product(step, information, last_step, source)
        overshoot = undone / (_product(last_step, information, last_step, source) + 1e-300)
        change = 1 / min(max(1 + overshoot, 1 / _MAX_CHANGE), 1 / _MIN_CHANGE)
        share[source] = min(share[source] * change, longest)
        for p in range(len(trends)):
            last_step[source, p] = whole = step[source, p]
            taken[source, p] = min(max(share[source] * whole, -trust[source, p]), trust[source, p])
            moved[source, p] -= whole - taken[source, p]
            if trends[p]:
                moved[source, trends[p]] -= whole - taken[source, p]
        length[source] = _product(taken, information, taken, source)


@inner_kernel
def _product(first: NDArray, information: NDArray, second: NDArray, source: int) -> float:
    """The inner product of two steps, in squared standard errors of the source's beam."""
    total = 0.0
    for p in range(information.shape[1]):
        for q in range(information.shape[2]):
            total += first[source, p] * information[source, p, q] * second[source, q]
    return total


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
