"""A gate as a flawless array would have recorded it, with sources wherever it holds an echo.

Most gates need nothing, and a cheap test shows that: what the user's sources leave unexplained is
white. Only otherwise is the sky surveyed.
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

_APART = 0.003  # two beams that overlap less than this, in power, are far from each other
_ABOVE_SIDELOBES, _FAINT = 400, 0.01  # a beam counts if it is above both, against the strongest
_SURE = 5.0  # standard errors, were all pairs of beams independent; 0.5% of sound gates pass it
_MOST = 256  # beams, beyond which some are skipped


def excess(gate: Gate, beams: NDArray) -> float:
    """The mean squared coherence of far beams (M, B), less what chance could give.

    Chance depends on the spectra, and is measured: a stationary echo is as likely as its own
    conjugate run backwards, which has the same spectrum and is not coherent with the others.
    """
    beams = beams[:, :: 1 + beams.shape[1] // _MOST]
    overlap = abs(beams.conj().T @ beams) ** 2
    sidelobes = np.quantile(overlap, 0.3)
    far = np.triu(overlap < max(_APART, sidelobes))
    gate = gate.on_grid()
    x = beams.conj().T @ gate.y * (gate.valid & gate.valid[:, ::-1])[:, None]
    power = (abs(x) ** 2).sum(axis=(0, 2))
    if not far.any() or not power.any():
        return 0.0
    x /= np.sqrt(power + power.max() * max(_ABOVE_SIDELOBES * sidelobes, _FAINT))[:, None]
    forward, backward = np.hstack(list(x)), np.hstack(list(x[..., ::-1]))
    found, chance = (abs(forward @ z.T)[far] ** 2 for z in (forward.conj(), backward))
    margin = _SURE * np.sqrt(np.mean(chance**2) / far.sum())
    return max(float(found.mean() - chance.mean() - margin), 0.0)


_PASSES, _TOLERANCE = 12, 0.15  # of the survey
_BANDS = 4  # more cost time, and gain nothing on one gate
_SIGNIFICANT = 2.5  # the mean of (error / standard error)², for the gains to be believed
_TELLING = 12  # elements; with fewer, one gate's survey is not evidence enough by itself
_LONG = 32  # pulses, with which it can still show a bad element there
_NARROW = 2  # directions in the rest, which are too few to show errors in the gains
_PLAIN = 6  # errors in the gains are sure to show if the rest has one direction in this many
NOT_GAINS = 0.7  # a typical error of this size, about 45°, is a wrong description of the array
_FAR_OUT, NOISY = 0.35, 5.0  # a bad element's error in gain, or its noise over the others'
_FLOOR = 0.02  # of the gate's power: errors of 8° in every element spread this much
_FEW = 0.25  # of the elements; more than this cannot be told from the good ones


class Elements(NamedTuple):
    """What is believed of each element, (M,)."""

    usable: NDArray  # neither dead nor noisy
    sound: NDArray  # and needing no correction
    gains: NDArray
    noises: NDArray  # after it is divided by its gain, over that of a sample as recorded
    error: float = 0.0  # rms, found in the sound ones' gains, as a share of each
    spent: float = 0.0  # how many samples of each the gains have absorbed


class Correction(NamedTuple):
    gate: Gate
    elements: Elements
    noise_gain: float  # the gate's noise over that of a sample as recorded
    hidden: NDArray | None  # (K,): the sources of the sky that were added
    coherence: float = 0.0  # between directions, which the model takes to be independent


def correct_each(screened: Screened, sky: Sky) -> Iterator[tuple[NDArray, list[Correction]]]:
    """Groups of the gates: their rows, and a Correction for each polarisation.

    Each polarisation has its own gains, but both have the same elements and sources. A gate on
    which the arithmetic fails is in no group.
    """
    channels = range(screened.y.shape[1])
    plain = [_view(screened.pick(slice(None), c), sky, _assumed(screened, sky)) for c in channels]
    if (clean := np.all([_is_clean(each) for each in plain], axis=0)).any():
        yield np.flatnonzero(clean), [each._replace(gate=each.gate[clean]) for each in plain]
    for i in np.flatnonzero(~clean):
        with suppress(np.linalg.LinAlgError):
            first = [each._replace(gate=each.gate[i]) for each in plain]
            own = [screened.pick(i, c) for c in channels]
            found = [_correct(own[c], sky, first[c]) for c in channels]
            found = _agreed(own, sky, found) if len(found) > 1 else found
            yield np.array([i]), [each._replace(gate=each.gate[None]) for each in found]


def _assumed(screened: Screened, sky: Sky) -> Elements:
    return Elements(~screened.dead, ~screened.dead, sky.gains, abs(sky.gains) ** -2.0)


def _view(
    screened: Screened, sky: Sky, elements: Elements, hidden: NDArray | None = None
) -> Correction:
    used = sky.working(~elements.usable)
    gate = Gate.of(screened, sky.array(used, hidden), used, elements.gains)
    return Correction(gate, elements, float(elements.noises[used].mean()), hidden)


def _is_clean(plain: Correction) -> NDArray:
    count, gate = plain.elements.usable.sum(), plain.gate
    if count < 2:
        return np.ones(gate.power.shape, bool)
    return (gate.power == 0) | _explained(gate, _NARROW * (count >= _TELLING))


def _agreed(screened: list[Screened], sky: Sky, found: list[Correction]) -> list[Correction]:
    usable, sound = np.all([each.elements[:2] for each in found], axis=0)
    added = [each.hidden for each in found if each.hidden is not None]
    hidden = np.any(added, axis=0) if added else None
    return [
        _view(
            screened[c], sky, each.elements._replace(usable=usable, sound=sound), hidden
        )._replace(coherence=each.coherence)
        for c, each in enumerate(found)
    ]


def _correct(screened: Screened, sky: Sky, found: Correction) -> Correction:
    """For one gate and polarisation. `found` takes the radar as it is described."""
    if _is_clean(found):
        return found
    view, elements = partial(_view, screened, sky), found.elements
    alive, occupied = elements.usable, np.ones(len(sky.scan.position), bool)
    count = int(alive.sum())
    if count >= MIN_ELEMENTS:
        samples = bands((screened.y / sky.gains[:, None])[:, alive], _BANDS)
        scan, shown = sky.scan.of(alive), bool(found.gate.residual.non_white)
        if shown and (hidden := sky.around(occupied_directions(samples, scan))).any():
            wider = view(elements, hidden)
            if _explained(wider.gate, count // _PLAIN):
                return wider
        seen = self_calibrate(samples, scan, _PASSES, _TOLERANCE)
        shown, occupied = shown or count >= _TELLING, seen.occupied
        if shown or found.gate.samples >= _LONG:
            found = view(elements := _believed(elements, seen, shown))
    common = excess(found.gate, sky.scan.of(sky.working(~elements.usable)).beams[:, sky.coarse])
    if (hidden := sky.around(occupied)).any() and not _explained(found.gate):
        found = view(elements, hidden)
    # Echoes that fill the whole sky evenly look like a floor to the survey, but hold more power.
    if not common and sky.hidden.any() and not _explained(found.gate) and not _is_floor(found.gate):
        found = view(elements, sky.hidden)
    return found._replace(coherence=common)


def _explained(gate: Gate, too_few: int = 0) -> NDArray:
    return (gate.residual.rank > too_few) & (gate.residual.non_white == 0)


def _is_floor(gate: Gate) -> bool:
    """Whether the rest is weak enough to be a small flaw's spreading of the gate's echoes."""
    rest = gate.residual
    return bool(rest.rank > 0 and (rest.non_white == 0 or rest.variance < _FLOOR * gate.power))


def _believed(before: Elements, seen: SelfCalibration, shown: bool) -> Elements:
    """`shown` is whether there is reason enough to believe in small errors."""
    off, alive = abs(seen.gains - 1), before.usable
    far, noisy = off > max(_FAR_OUT, 4 * np.median(off)), seen.noise > NOISY
    if np.median(off) > NOT_GAINS or (far | noisy).mean() > _FEW:
        return before
    usable, sound, gains, noises = alive.copy(), alive.copy(), before.gains + 0j, before.noises + 0
    usable[alive], sound[alive] = ~noisy, ~(far | noisy)
    if not (shown or far.any()) or np.mean((off / seen.error) ** 2) < _SIGNIFICANT:
        return Elements(usable, sound, gains, noises)
    gains[alive] *= seen.gains
    # A fault may have weakened an element's noise with its signal, or may not.
    noises[alive] *= np.where(far, seen.noise, abs(seen.gains) ** -2.0)
    return Elements(
        usable, sound, gains, noises, np.mean(off[sound[alive]] ** 2) ** 0.5, seen.spent
    )


def with_leakage(gates: Gate, noise: NDArray) -> Gate:
    """The gates, with any structure that is left in their rest counted as more noise."""
    if gates.y.shape[-2] == 1 or not gates.residual.non_white.any():
        return gates
    leakage = gates.residual.periodogram(gates.taper) - noise[:, None]
    leakage = leakage.clip(0) * (gates.residual.non_white > 0)[:, None]
    return replace(
        gates, leakage=leakage if gates.times is None else leakage.mean(axis=1, keepdims=True)
    )
