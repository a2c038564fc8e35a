"""The user's penalty with the right power, by an iteration like expectation–maximisation.

Each pass forms a periodogram that includes the uncertainty in u, solves the paper's problem on
that, and scales the result to the power of plain beams. Notebook 6 says why.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.model.penalties import TV
from cvxpsd.model.smoothness import Smoothness, Terms, is_bare
from cvxpsd.radar.method import Cost, Estimate, Method, Shape
from cvxpsd.radar.methods.convex import SOLVER_CHECKS, numbered, terms_for
from cvxpsd.radar.methods.debiased.smoother import Smoother
from cvxpsd.radar.methods.debiased.weights import best_weights, likeness_of_sources
from cvxpsd.radar.methods.debiased.whittle import Whittle
from cvxpsd.radar.preprocessing.gate import Gate
from cvxpsd.radar.spectra import blur

BOTH_WAYS = (TV(2), TV(2, axis="source"))
_PASSES = 4  # more gain about 1%
_DAMPING = 0.05  # on a step towards the periodogram, where the data say little about a source
_MIN_LEVEL = 0.01  # of the noise, under every bin, since no pass could leave a zero
_ROUGH_TOL = 5e-2  # the tolerance of every pass but the last
_MATCHED_BEAMS = 6.0  # over which the power is matched to that of plain beams
_BLUR = 1.1  # beams, and bins in 32, over which the first guess and any hidden source are smoothed
_LEEWAY = 1.07  # 0.3 dB. Plain beams have errors too, so a smaller difference is left alone
_MAX_MATCHED = 4  # for a periodogram in one pass, since a bound may forbid the true power


def debiased(
    gate: Gate,
    noise: float,
    smoothness: Smoothness | Terms = BOTH_WAYS,
    tol: float = 3e-3,
    max_iter: int | None = None,
    backend: str = "admm",
) -> Estimate:
    """Each bare penalty in `smoothness` becomes a cost, with a weight chosen from the data.

    The gate's window is not used. It would waste samples, and the last pass removes the leakage.
    """
    gate = replace(gate, window=np.ones_like(gate.window))
    whittle = Whittle(gate, noise)
    listed = gate.array.listed
    spectrum = _first_guess(whittle)
    terms = _terms(smoothness, (len(listed), spectrum.shape[1]))
    smoother = Smoother(terms, noise * spectrum[listed], backend, max_iter)
    # A penalty lowers the power, so each periodogram is raised by this to make up.
    compensation = np.ones((len(spectrum), 1))
    for number in range(_PASSES):
        is_last = number == _PASSES - 1
        model = spectrum + _MIN_LEVEL * whittle.floor
        p, q = whittle.fit(model)
        periodogram = model + model**2 * (p - q) / (_DAMPING + (1 - _DAMPING) * q * model)
        periodogram = compensation * periodogram.clip(_MIN_LEVEL * model)
        if is_last:
            periodogram = _without_leakage(whittle, periodogram, model)
        to_smooth = noise * periodogram[listed]
        if number == 0:
            floor = noise * whittle.floor[listed]
            undamped = noise * ((model + whittle.floor) * p / q)[listed] - floor
            position = gate.array.position[listed]
            likeness = partial(likeness_of_sources, gate, noise)
            weights = best_weights(
                smoother, to_smooth, undamped, floor, whittle.weight, position, likeness
            )
        solution = smoother(to_smooth, list(weights), tol if is_last else _ROUGH_TOL)
        spectrum = _blurred(whittle, periodogram)
        spectrum[listed] = solution.psd / noise
        if not is_last:
            change = whittle.power_match(spectrum, _MATCHED_BEAMS)
            spectrum = spectrum * change
            compensation = compensation * change.clip(1 / _MAX_MATCHED, _MAX_MATCHED)

    # Costs only say which shapes are likely. A bound or a constraint must hold as it stands.
    may_scale = not terms.constraints and all(term.alpha is None for term in terms.terms)
    if may_scale:
        spectrum = _matched(whittle, spectrum)
    # A spectrum that has been matched can only be wrong if a cost has left nothing to scale.
    mismatch = 0.0 if may_scale and spectrum.any() else whittle.power_mismatch(spectrum)
    outputs = dict(zip(numbered("weight", len(weights)), weights, strict=True))
    return Estimate(noise * spectrum, outputs, solution.status == "optimal", mismatch)


def _without_leakage(whittle: Whittle, periodogram: NDArray, model: NDArray) -> NDArray:
    """Take spectral leakage out of a periodogram, and keep each source's power."""
    kept = periodogram * whittle.not_leaked(*whittle.periodograms(model)).clip(_MIN_LEVEL**2)
    return kept * (periodogram.sum(axis=1) / kept.sum(axis=1))[:, None]


def _matched(whittle: Whittle, spectrum: NDArray) -> NDArray:
    """Scaled to within `_LEEWAY` of the power of plain beams."""
    # The match counts the bins that stand out of the noise, so it is repeated once they do.
    factor = whittle.power_match(spectrum, _MATCHED_BEAMS)
    factor = factor * whittle.power_match(spectrum * factor, _MATCHED_BEAMS)
    return spectrum * (factor / factor.clip(1 / _LEEWAY, _LEEWAY))


def _blurred(whittle: Whittle, periodogram: NDArray) -> NDArray:
    bins = _BLUR * max(periodogram.shape[1] / 32, 1)
    return whittle.array.smooth(blur(periodogram, bins), _BLUR)


def _first_guess(whittle: Whittle) -> NDArray:
    """Plain beams, with their sidelobes taken out by the likelihood."""
    least = _MIN_LEVEL * whittle.floor
    spectrum = _blurred(whittle, whittle.beams[0] / whittle.array.beam_gain[:, None]).clip(least)
    return _blurred(whittle, whittle.periodogram(spectrum)).clip(least)


def _terms(smoothness: Smoothness | Terms, shape: Shape) -> Terms:
    """The default has no term across sources if they are too few."""
    if smoothness is BOTH_WAYS and shape[0] < 3:
        smoothness = BOTH_WAYS[:1]
    return terms_for(smoothness, shape)


def _outputs(parameters: dict[str, Any], shape: Shape) -> dict[str, str]:
    bare = sum(map(is_bare, _terms(parameters["smoothness"], shape).terms))
    return dict.fromkeys(numbered("weight", bare), "weight chosen for a bare penalty")


DEBIASED = Method(
    debiased, SOLVER_CHECKS, _outputs, corrected=True, thins_angles=True, cost=Cost(0.2, 1.2, 0.8)
)
