"""The likeliest peaks, for a given number of them, by Fisher scoring (Kay 1993, chapter 7).

Each pass evaluates the likelihood, takes a Newton step in all the unknowns of a gate at once, and
updates the prior's variances. A gate leaves the batch once it has converged.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.parametric.beams import Beams, by_beam
from cvxpsd.radar.parametric.gaussian import (
    LOG_POWER,
    LOG_WIDTH,
    MEAN,
    PER_PEAK,
    as_parameters,
    as_peaks,
)
from cvxpsd.radar.parametric.laplace import Laplace, expand
from cvxpsd.radar.parametric.loading import Loaded, evaluate_loaded
from cvxpsd.radar.parametric.prior import ElevationPrior, Roughness, SourcePrior
from cvxpsd.radar.support.batches import put, take
from cvxpsd.support.jit import inner_kernel, kernel

WIDEST = 0.3  # cycles for the shortest interval; a wider peak is hard to tell from white noise

# A fit ends once it is likely to be within this many standard errors of the mode, in rms over the
# beams. Its steps are taken to go on shrinking as the last one did, but within these ratios.
TOLERANCE = 0.17
_CONTRACTION = 0.15, 0.5
# Times that, for several peaks. Theirs is a long, flat ridge, along which the moments hardly move.
_SEVERAL_PEAKS = 2.5
MAX_PASSES = 200  # after which a gate is reported as not converged. Under ten are usual

# The most that one step may change. Further out, the quadratic says little about the likelihood.
_TRUST_LOG_POWER = 3.0
_TRUST_LOG_WIDTH = 1.0
_TRUST_AT_THE_WIDEST = 1e-4  # of a log width that has reached `WIDEST`
_TRUST_WIDTHS = 2.0  # of the mean
_TRUST_BINS = 0.6  # of the mean, if that is more

# If a step undoes a share of the last one, that was too long by about as much, and so the source's
# step length is scaled to suit (Barzilai and Borwein 1988). These limit the change.
_MIN_CHANGE = 0.5
_MAX_CHANGE = 1.5
# Newton steps, which fall short while a peak is too narrow. Only a fit of one peak in all may take
# more than a whole one. Several peaks or sources would each make up for the same shortfall.
_MAX_STEP = 1.5


class StepControl(NamedTuple):
    """What the last pass leaves for the next, for G gates of N sources.

    Attributes:
        newton_step: (G, N, P), in each source's parameters.
        step_length: (G, N), the multiple of that which was taken.
        distance: (G, N), the square of what was taken, in standard errors of the source's beam.
    """

    newton_step: NDArray
    step_length: NDArray
    distance: NDArray

    @classmethod
    def initial(cls, gates: int, prior: ElevationPrior) -> "StepControl":
        shape = gates, prior.sources
        return cls(np.zeros((*shape, prior.parameters)), np.ones(shape), np.zeros(shape))


def trust_region(beams: Beams, unknowns: NDArray, gradient: NDArray) -> NDArray:
    """The furthest (G, N, P) that each parameter may move, given the gradient (G, N, P)."""
    widest = WIDEST / beams.interval
    a_bin = 1 / beams.span
    return _trust_region(*by_beam(unknowns, gradient), widest, a_bin).reshape(gradient.shape)


@kernel
def _trust_region(unknowns: NDArray, gradient: NDArray, widest: float, a_bin: float) -> NDArray:
    trust = np.full(gradient.shape, _TRUST_LOG_POWER)  # which serves for the floor too
    for source in range(len(trust)):
        for peak in range(0, gradient.shape[1] - 1, PER_PEAK):
            log_width = unknowns[source, peak + LOG_WIDTH]
            limit = _TRUST_LOG_WIDTH
            if gradient[source, peak + LOG_WIDTH] > 0:
                limit = min(max(np.log(widest) - log_width, _TRUST_AT_THE_WIDEST), limit)
            trust[source, peak + LOG_WIDTH] = limit
            trust[source, peak + MEAN] = max(_TRUST_WIDTHS * np.exp(log_width), _TRUST_BINS * a_bin)
    return trust


def advance(
    prior: ElevationPrior,
    unknowns: NDArray,
    step: NDArray,
    trust: NDArray,
    information: NDArray,
    control: StepControl,
) -> NDArray:
    """Take a multiple of the Newton step, and bring `control` up to date.

    Args:
        prior: which lays out the unknowns.
        unknowns, step: (G, N, U).
        trust: (G, N, P), the `trust_region`.
        information: (G, N, P, P), of each beam.
        control: as the last pass left it.

    Returns:
        The new unknowns. Their scatter about the trends is as the whole step would make it.
    """
    moved = np.ascontiguousarray(unknowns + step)
    max_step = _MAX_STEP if prior.sources * prior.peaks == 1 else 1.0
    _adjust(prior.layout.trends, max_step, *by_beam(moved, step, trust, information, *control))
    return moved


@kernel
def _adjust(
    trends: NDArray,
    max_step: float,
    moved: NDArray,
    step: NDArray,
    trust: NDArray,
    information: NDArray,
    last_step: NDArray,
    step_length: NDArray,
    distance: NDArray,
) -> None:
    """Change `moved` from the whole step to the one that is taken. Each row is a source."""
    taken = np.empty(trust.shape)
    for source in range(len(moved)):
        undone = -_product(step, information, last_step, source)
        overshoot = undone / (_product(last_step, information, last_step, source) + 1e-300)
        change = 1 / min(max(1 + overshoot, 1 / _MAX_CHANGE), 1 / _MIN_CHANGE)
        step_length[source] = min(step_length[source] * change, max_step)
        for p in range(len(trends)):
            newton = step[source, p]
            last_step[source, p] = newton
            taken[source, p] = min(
                max(step_length[source] * newton, -trust[source, p]), trust[source, p]
            )
            moved[source, p] -= newton - taken[source, p]
            if trends[p]:
                moved[source, trends[p]] -= newton - taken[source, p]
        distance[source] = _product(taken, information, taken, source)


@inner_kernel
def _product(first: NDArray, information: NDArray, second: NDArray, source: int) -> float:
    """The inner product of two steps, in squared standard errors of the source's beam."""
    total = 0.0
    for p in range(information.shape[1]):
        for q in range(information.shape[2]):
            total += first[source, p] * information[source, p, q] * second[source, q]
    return total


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


def make_unknowns(prior: ElevationPrior, peaks: NDArray, log_floor: NDArray) -> NDArray:
    """Lay out peaks (G, N, K, 3) and floors (G, N) as unknowns (G, N, U), with no scatter."""
    moments = as_parameters(peaks)
    return np.concatenate([moments, log_floor[..., None], moments[..., prior.scattered]], axis=-1)


def peaks_and_floor(prior: ElevationPrior, unknowns: NDArray) -> tuple[NDArray, NDArray]:
    """The peaks (G, N, K, 3) and the log floors (G, N) among the unknowns (G, N, U)."""
    last = prior.parameters - 1
    return as_peaks(unknowns[..., :last]), unknowns[..., last]


def maximise(
    beams: Beams, prior: ElevationPrior, source_prior: SourcePrior, state: FitState
) -> Fit:
    """Climb from `state` to the posterior's mode, and leave `state` as it was."""
    gates = len(state.unknowns)
    active = np.arange(gates)
    fit = None
    tolerance = TOLERANCE * (1 if prior.peaks == 1 else _SEVERAL_PEAKS)
    control = StepControl.initial(gates, prior)
    last_moved = np.zeros(gates)
    for passes_left in reversed(range(MAX_PASSES)):
        peaks, log_floor = peaks_and_floor(prior, state.unknowns)
        likelihood = evaluate_loaded(beams, peaks, log_floor, prior.tuning)
        evaluation = likelihood.evaluation
        own_response = beams.own_response
        trust = trust_region(beams, state.unknowns, evaluation.gradient)
        laplace = expand(prior, *state, source_prior, evaluation, own_response, trust)
        information = evaluation.information
        unknowns = advance(prior, state.unknowns, laplace.step, trust, information, control)
        state = FitState(unknowns, _learn_roughness(prior, state, laplace, likelihood.by_chance))

        moved = np.sqrt(np.vecdot(control.distance, own_response) / own_response.sum(axis=1))
        ratio = (moved / (last_moved + 1e-300)).clip(*_CONTRACTION)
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
            active = active[~done]
            control = take(control, ~done)
            state = take(state, ~done)
            beams = take(beams, ~done)
            source_prior = take(source_prior, ~done)
    assert fit is not None
    return fit


def _learn_roughness(
    prior: ElevationPrior, state: FitState, laplace: Laplace, by_chance: NDArray
) -> Roughness:
    """Update the prior's variances.

    Args:
        prior, state: the prior, and where the fit stands.
        laplace: the log posterior there.
        by_chance: (G, N, 3K), as `Loaded` has it.
    """
    if prior.sources == 1:
        return state.roughness
    differences = prior.differences(state.unknowns + laplace.step)
    squares = differences**2
    # Means and widths that alternate within a beam could pass for any shape of spectrum, so only
    # what the beams resolve is evidence of their roughness. The loading overstates their noise,
    # and their prior must be overstated alike. Neither holds for power.
    of_shape = prior.moments % PER_PEAK != LOG_POWER
    resolved = prior.resolved(differences[:, of_shape])
    squares[:, of_shape] = resolved**2 / by_chance.mT[:, prior.moments[of_shape]]
    return prior.learn(state.roughness, squares, laplace.determined)
