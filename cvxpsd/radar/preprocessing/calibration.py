"""The elements' gains from many gates, by one survey of their strongest Doppler bands."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from cvxpsd.radar.preprocessing.correction import NOISY, NOT_GAINS
from cvxpsd.radar.preprocessing.screen import Screened
from cvxpsd.radar.preprocessing.self_calibration import (
    MIN_ELEMENTS,
    SelfCalibration,
    bands,
    quadratic_taper,
    self_calibrate,
)
from cvxpsd.radar.preprocessing.sky import ScanGrid, Sky

_STEP = 0.3  # beams between directions; a coarser sky biases a small array's amplitudes
_WORK = 160 * 128**2  # bands times elements², which takes a few seconds
_BANDS = 40, 400  # the fewest and the most that are used, where there are that many
_PASSES, _TOLERANCE = 40, 1e-4
_ROUGHEST = 0.03  # the standard error of a gain, at most: 1.2° and 0.2 dB
_BOW_BIAS = 0.004, 0.3  # rms, of the survey's sizes: the first, plus the second over the elements
_USELESS = 10.0  # an element with this much more noise than the others, once corrected, is dropped


class TooLittleEcho(ValueError):
    """The gains could not be found well enough."""


def learn_gains(gates: list[Screened], sky: Sky) -> NDArray:
    """(M,), over the sky's own, and zero for an element that is dead or noisy.

    Each of `gates` is one gate with one polarisation.
    """
    alive = np.mean([gate.dead for gate in gates], axis=0) <= 0.5
    if alive.sum() < MIN_ELEMENTS:
        raise ValueError(f"calibrating needs {MIN_ELEMENTS} working elements, got {alive.sum()}")
    whole = [gate for gate in gates if gate.valid.size and not gate.dead[alive].any()]
    samples = [y for gate in whole for y in bands((gate.y[0, 0] / sky.gains[:, None])[:, alive])]
    scan = sky.scan_at(_STEP).of(alive)
    if not (samples := _strongest([y for y in samples if y.any()], scan)):
        raise ValueError("the data hold too little echo to calibrate: no gate has usable samples")
    start, found = np.ones(alive.sum()), self_calibrate(samples, scan, _PASSES, _TOLERANCE, True)
    if sky.radar.spacing and _far_off(found):
        start = _phases(samples, np.flatnonzero(alive))
        found = self_calibrate(
            [y / start[:, None] for y in samples], scan, _PASSES, _TOLERANCE, True
        )
    if found.reach > _ROUGHEST:
        known = (
            f"only to {np.rad2deg(found.reach / np.sqrt(2)):.0f}°" if found.reach < 1 else "none"
        )
        raise TooLittleEcho(
            f"the data hold too little echo to calibrate: of the phases, they show {known}."
            " Give more gates, or gates with stronger weather"
        )
    gains = np.zeros(len(alive), complex)
    sound = (found.noise * abs(found.gains) ** 2 < NOISY) & (found.noise < _USELESS)
    gains[alive] = start * _unbowed(found.gains, samples, scan, sound) * sound
    if sky.edges is not None:
        gains[alive] = _untilted(gains[alive], scan.positions)
    typical = gains[gains != 0]
    return gains / (np.median(abs(typical)) * np.exp(1j * np.angle(np.sum(typical / abs(typical)))))


def _far_off(found: SelfCalibration) -> bool:
    """Whether the survey, which starts from equal gains, may have lost its way."""
    return found.reach > _ROUGHEST or bool(np.median(abs(found.gains - 1)) > NOT_GAINS / 2)


def _strongest(samples: list[NDArray], scan: ScanGrid) -> list[NDArray]:
    count = int(np.clip(_WORK // len(scan.steering) ** 2, *_BANDS))
    return sorted(samples, key=lambda y: -np.mean(abs(y) ** 2))[:count]


def _unbowed(gains: NDArray, samples: list[NDArray], scan: ScanGrid, sound: NDArray) -> NDArray:
    """Weather gives every element the same mean power, which shows a bow roughly, with no bias."""
    powers = np.array([np.mean(abs(y) ** 2, axis=1) for y in samples]).T
    powers /= (abs(gains) ** 2 * np.mean(abs(scan.steering) ** 2, axis=1))[:, None]
    bows = quadratic_taper((powers / powers[sound].mean(axis=0) - 1) / 2, scan.positions, sound)
    bias, error = _BOW_BIAS[0] + _BOW_BIAS[1] / len(gains), np.mean(bows**2) / len(samples)
    return gains * np.exp(bows.mean(axis=1) * bias**2 / (bias**2 + error))


def _phases(samples: list[NDArray], index: NDArray) -> NDArray:
    """For evenly spaced elements, whatever their phases: weather advances alike at each step."""
    steps = np.array([(y[1:] * y[:-1].conj()).sum(axis=1) / np.vdot(y, y).real for y in samples])
    steps = np.linalg.svd(steps * (np.diff(index) == 1), full_matrices=False)[2][0]
    steps = steps * steps.sum().conj()
    return np.exp(1j * np.cumsum(np.append(0, np.angle(steps))))


def _untilted(gains: NDArray, positions: NDArray) -> NDArray:
    """A tilt in phase only moves every echo, so the one that keeps the pointing is taken."""
    x, unit = (positions - positions.mean()) / np.ptp(positions), np.sign(gains)
    tilts = fft.fftfreq(4 * len(x), 1 / len(x))  # in beams
    best = tilts[abs(np.exp(-2j * np.pi * np.outer(tilts, x)) @ unit).argmax()]
    unit = unit * np.exp(-2j * np.pi * best * x)
    phase = np.angle(unit * unit.sum().conj())
    near = (gains != 0) & (abs(phase) < np.pi / 2)  # an inverted element has no say
    return gains * np.exp(-1j * x * (2 * np.pi * best + np.polyfit(x[near], phase[near], 1)[0]))
