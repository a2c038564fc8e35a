"""A gate as a flawless array would have recorded it, with sources wherever it holds an echo.

Most gates need nothing, and a cheap test shows that: the residual that the user's sources leave is
white. Only the others are self-calibrated.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.preprocessing.gate import Gate
from cvxpsd.radar.preprocessing.screen import Screened
from cvxpsd.radar.preprocessing.self_calibration import (
    MIN_ELEMENTS,
    SelfCalibration,
    bands,
    occupied_directions,
    self_calibrate,
)
from cvxpsd.radar.preprocessing.sky import Sky

# Of one gate's self-calibration.
_PASSES = 12
_TOLERANCE = 0.15
_BANDS = 4  # more cost time, and gain nothing on one gate

_SIGNIFICANT = 2.5  # the mean of (error / standard error)², for the gains to be believed
_CONCLUSIVE_ELEMENTS = 12  # with fewer, one gate's self-calibration is not evidence enough alone
_LONG_DWELL = 32  # pulses, with which it can still show a bad element there
_BLIND_RANK = 2  # of the residual, which is too low to show errors in the gains
_ELEMENTS_FOR_A_RANK = 6  # errors in the gains are sure to show with one rank for this many
NOT_GAINS = 0.7  # a typical error of this size, about 45°, is a wrong description of the array
_BAD_GAIN = 0.35  # the error in a bad element's gain, at least;
_OUTLIER = 4  # and this many times the median error
NOISY = 5.0  # a bad element's noise, over the others'
_MAX_BAD = 0.25  # of the elements; more than this cannot be told from the good ones
_MAX_LEAKAGE = 0.02  # of the gate's power: errors of 8° in every element spread this much

# Of the test for coherence between directions.
_MAX_OVERLAP = 0.003  # in power, of two beams that are far from each other
_SIDELOBE_QUANTILE = 0.3  # of the overlaps between all beams
_ABOVE_SIDELOBES = 400  # a beam counts if it is this far above the strongest one's sidelobes,
_MIN_POWER = 0.01  # and has this share of its power
_COHERENCE_SIGMAS = 5.0  # were all pairs of beams independent; 0.5% of good gates pass it
_MAX_BEAMS = 256  # beyond which some are skipped


class Elements(NamedTuple):
    """What is believed of the M elements.

    Attributes:
        usable: (M,), neither dead nor noisy.
        nominal: (M,), usable, and needing no large correction.
        gains: (M,).
        noises: (M,), after each is divided by its gain, over that of a sample as recorded.
        error: the rms error in the nominal ones' gains, as a share of each.
        absorbed: how many samples of each the fitted gains have absorbed.
    """

    usable: NDArray
    nominal: NDArray
    gains: NDArray
    noises: NDArray
    error: float = 0.0
    absorbed: float = 0.0


class Correction(NamedTuple):
    """One polarisation of some gates, corrected.

    Attributes:
        noise_gain: the corrected gate's noise, over that of a sample as recorded.
        hidden: (K,), the sources of the sky that were added.
        coherence: between directions, which the model takes to be independent.
    """

    gate: Gate
    elements: Elements
    noise_gain: float
    hidden: NDArray | None
    coherence: float = 0.0

    def pick(self, rows: NDArray | int | None) -> "Correction":
        return self._replace(gate=self.gate[rows])


def correct_each(screened: Screened, sky: Sky) -> Iterator[tuple[NDArray, list[Correction]]]:
    """Groups of the gates: their rows, and a Correction for each polarisation.

    Each polarisation has its own gains, but both have the same elements and sources. A gate on
    which the arithmetic fails is in no group.
    """
    channels = range(screened.y.shape[1])
    as_described = Elements(~screened.dead, ~screened.dead, sky.gains, abs(sky.gains) ** -2.0)
    plain = [_apply(screened.pick(slice(None), c), sky, as_described) for c in channels]
    clean = np.all([_is_clean(channel) for channel in plain], axis=0)
    if clean.any():
        yield np.flatnonzero(clean), [channel.pick(clean) for channel in plain]
    for i in np.flatnonzero(~clean).tolist():
        with suppress(np.linalg.LinAlgError):
            raw = [screened.pick(i, c) for c in channels]
            corrections = [_correct(raw[c], sky, plain[c].pick(i)) for c in channels]
            if len(corrections) > 1:
                corrections = _with_common_model(raw, sky, corrections)
            yield np.array([i]), [channel.pick(None) for channel in corrections]


def _apply(
    screened: Screened, sky: Sky, elements: Elements, hidden: NDArray | None = None
) -> Correction:
    """Divide the usable elements by their gains, and add the `hidden` sources to the model."""
    used = sky.working(~elements.usable)
    gate = Gate.of(screened, sky.array(used, hidden), used, elements.gains)
    return Correction(gate, elements, float(elements.noises[used].mean()), hidden)


def _is_clean(plain: Correction) -> NDArray:
    gate = plain.gate
    count = plain.elements.usable.sum()
    if count < 2:
        return np.ones(gate.power.shape, bool)
    blind_rank = _BLIND_RANK if count >= _CONCLUSIVE_ELEMENTS else 0
    return (gate.power == 0) | _is_explained(gate, blind_rank)


def _with_common_model(
    screened: list[Screened], sky: Sky, corrections: list[Correction]
) -> list[Correction]:
    """Give H and V the elements that both can use, and the sources that either needs."""
    usable = np.all([each.elements.usable for each in corrections], axis=0)
    nominal = np.all([each.elements.nominal for each in corrections], axis=0)
    added = [each.hidden for each in corrections if each.hidden is not None]
    hidden = np.any(added, axis=0) if added else None
    common = []
    for channel, correction in zip(screened, corrections, strict=True):
        elements = correction.elements._replace(usable=usable, nominal=nominal)
        common.append(
            _apply(channel, sky, elements, hidden)._replace(coherence=correction.coherence)
        )
    return common


def _correct(screened: Screened, sky: Sky, plain: Correction) -> Correction:
    """Correct one gate and polarisation. `plain` takes the radar as it is described."""
    if _is_clean(plain):
        return plain
    corrected_with = partial(_apply, screened, sky)
    correction = plain
    elements = plain.elements
    count = int(elements.usable.sum())
    occupied = np.ones(len(sky.scan.position), bool)
    if count >= MIN_ELEMENTS:
        samples = bands((screened.y / sky.gains[:, None])[:, elements.usable], _BANDS)
        scan = sky.scan.of(elements.usable)
        is_white = bool(plain.gate.residual.is_white)
        # Echoes outside the angles may be all that is wrong, which is quick to find out.
        hidden = None if is_white else sky.around(occupied_directions(samples, scan))
        if hidden is not None and hidden.any():
            with_outside_echoes = corrected_with(elements, hidden)
            if _is_explained(with_outside_echoes.gate, count // _ELEMENTS_FOR_A_RANK):
                return with_outside_echoes
        calibration = self_calibrate(samples, scan, _PASSES, _TOLERANCE)
        occupied = calibration.occupied
        is_conclusive = not is_white or count >= _CONCLUSIVE_ELEMENTS
        if is_conclusive or plain.gate.samples >= _LONG_DWELL:
            elements = _calibrated(elements, calibration, is_conclusive)
            correction = corrected_with(elements)

    beams = sky.scan.of(sky.working(~elements.usable)).beams[:, sky.coarse]
    coherence = _excess_coherence(correction.gate, beams)
    hidden = sky.around(occupied)
    if hidden.any() and not _is_explained(correction.gate):
        correction = corrected_with(elements, hidden)
    # Echoes that fill the sky evenly look like a floor to self-calibration, but hold more power.
    if not coherence and sky.hidden.any() and not _is_at_most_leakage(correction.gate):
        correction = corrected_with(elements, sky.hidden)
    return correction._replace(coherence=coherence)


def _is_explained(gate: Gate, blind_rank: int = 0) -> NDArray:
    """Whether the residual is white, and has a high enough rank for that to mean something."""
    return (gate.residual.rank > blind_rank) & gate.residual.is_white


def _is_at_most_leakage(gate: Gate) -> bool:
    """Whether the residual is white, or weak enough to be a small flaw's spreading of echoes."""
    residual = gate.residual
    is_weak = residual.variance < _MAX_LEAKAGE * gate.power
    return bool(residual.rank > 0 and (residual.is_white or is_weak))


def _calibrated(before: Elements, calibration: SelfCalibration, is_conclusive: bool) -> Elements:
    """Take in what can be believed. Small errors in the gains need conclusive evidence."""
    alive = before.usable
    error = abs(calibration.gains - 1)
    bad_gain = error > max(_BAD_GAIN, _OUTLIER * np.median(error))
    noisy = calibration.noise > NOISY
    if np.median(error) > NOT_GAINS or (bad_gain | noisy).mean() > _MAX_BAD:
        return before
    usable = alive.copy()
    usable[alive] = ~noisy
    nominal = alive.copy()
    nominal[alive] = ~(bad_gain | noisy)
    gains = before.gains.astype(complex)
    noises = before.noises.copy()
    is_by_chance = np.mean((error / calibration.error) ** 2) < _SIGNIFICANT
    if is_by_chance or not (is_conclusive or bad_gain.any()):
        return Elements(usable, nominal, gains, noises)
    gains[alive] *= calibration.gains
    # A fault may have weakened an element's noise with its signal, or may not.
    noises[alive] *= np.where(bad_gain, calibration.noise, abs(calibration.gains) ** -2.0)
    rms_error = np.mean(error[nominal[alive]] ** 2) ** 0.5
    return Elements(usable, nominal, gains, noises, rms_error, calibration.absorbed)


def _excess_coherence(gate: Gate, beams: NDArray) -> float:
    """The mean squared coherence of far beams (M, B), less what chance could give.

    Weather in different directions is independent. Elements in the wrong order spread each echo
    over the whole sky: sources everywhere explain that power, but far beams then fade together.

    Chance depends on the spectra, and is measured: a stationary echo is as likely as its own
    conjugate run backwards, which has the same spectrum and is not coherent with the others.
    """
    beams = beams[:, :: 1 + beams.shape[1] // _MAX_BEAMS]
    overlap = abs(beams.conj().T @ beams) ** 2
    sidelobes = np.quantile(overlap, _SIDELOBE_QUANTILE)
    far = np.triu(overlap < max(_MAX_OVERLAP, sidelobes))
    gate = gate.on_grid()
    valid_both_ways = gate.valid & gate.valid[:, ::-1]
    x = beams.conj().T @ gate.y * valid_both_ways[:, None]
    power = (abs(x) ** 2).sum(axis=(0, 2))
    if not far.any() or not power.any():
        return 0.0
    x /= np.sqrt(power + power.max() * max(_ABOVE_SIDELOBES * sidelobes, _MIN_POWER))[:, None]
    forward = np.hstack(list(x))
    backward = np.hstack(list(x[..., ::-1]))
    coherence = abs(forward @ forward.conj().T)[far] ** 2
    by_chance = abs(forward @ backward.T)[far] ** 2
    margin = _COHERENCE_SIGMAS * np.sqrt(np.mean(by_chance**2) / far.sum())
    return max(float(coherence.mean() - by_chance.mean() - margin), 0.0)


def with_leakage(gates: Gate, noise: NDArray) -> Gate:
    """The gates, with whatever is not white in their residual counted as more noise (G,)."""
    if gates.y.shape[-2] == 1 or gates.residual.is_white.all():
        return gates
    excess = (gates.residual.periodogram(gates.taper) - noise[:, None]).clip(0)
    leakage = np.where(gates.residual.is_white[:, None], 0, excess)
    if gates.times is not None:
        leakage = leakage.mean(axis=1, keepdims=True)
    return replace(gates, leakage=leakage)
