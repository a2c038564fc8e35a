"""The elements' gains from many gates, by one self-calibration on their strongest Doppler bands."""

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
_PASSES = 40
_TOLERANCE = 1e-4
_MAX_ERROR = 0.03  # the standard error of a gain, at most: 1.2° and 0.2 dB
# The rms bias of self-calibration's quadratic taper: the first, plus the second over the elements.
_TAPER_BIAS = 0.004, 0.3
_MAX_NOISE = (
    10.0  # an element with this much more noise than the others, once corrected, is dropped
)


class TooLittleEcho(ValueError):
    """The gains could not be found well enough."""


def learn_gains(gates: list[Screened], sky: Sky) -> NDArray:
    """The gains (M,), over the sky's own, and zero for an element that is dead or noisy.

    Each of `gates` is one gate with one polarisation.
    """
    alive = np.mean([gate.dead for gate in gates], axis=0) <= 0.5
    if alive.sum() < MIN_ELEMENTS:
        raise ValueError(f"calibrating needs {MIN_ELEMENTS} working elements, got {alive.sum()}")
    scan = sky.scan_at(_STEP).of(alive)
    samples = []
    for gate in gates:
        if gate.valid.size and not gate.dead[alive].any():
            y = gate.y[0, 0] / sky.gains[:, None]
            samples += [band for band in bands(y[:, alive]) if band.any()]
    if not samples:
        raise ValueError("the data hold too little echo to calibrate: no gate has usable samples")
    samples = _strongest(samples, scan)

    start = np.ones(alive.sum())
    result = self_calibrate(samples, scan, _PASSES, _TOLERANCE, plenty=True)
    if sky.radar.spacing and _may_have_diverged(result):
        start = _phases(samples, np.flatnonzero(alive))
        aligned = [y / start[:, None] for y in samples]
        result = self_calibrate(aligned, scan, _PASSES, _TOLERANCE, plenty=True)
    if result.data_error > _MAX_ERROR:
        degrees = np.rad2deg(result.data_error / np.sqrt(2))
        known = f"only to {degrees:.0f}°" if result.data_error < 1 else "none"
        raise TooLittleEcho(
            f"the data hold too little echo to calibrate: of the phases, they show {known}."
            " Give more gates, or gates with stronger weather"
        )

    gains = np.zeros(len(alive), complex)
    good = (result.noise * abs(result.gains) ** 2 < NOISY) & (result.noise < _MAX_NOISE)
    gains[alive] = start * _with_taper_corrected(result.gains, samples, scan, good) * good
    if sky.edges is not None:
        gains[alive] = _without_tilt(gains[alive], scan.positions)
    used = gains[gains != 0]
    common_phase = np.angle(np.sum(used / abs(used)))
    return gains / (np.median(abs(used)) * np.exp(1j * common_phase))


def _may_have_diverged(result: SelfCalibration) -> bool:
    """Whether the self-calibration, which starts from equal gains, may have lost its way."""
    return result.data_error > _MAX_ERROR or bool(np.median(abs(result.gains - 1)) > NOT_GAINS / 2)


def _strongest(samples: list[NDArray], scan: ScanGrid) -> list[NDArray]:
    count = int(np.clip(_WORK // len(scan.steering) ** 2, *_BANDS))
    return sorted(samples, key=lambda y: -np.mean(abs(y) ** 2))[:count]


def _with_taper_corrected(
    gains: NDArray, samples: list[NDArray], scan: ScanGrid, good: NDArray
) -> NDArray:
    """Weather gives every element the same mean power, which shows a taper roughly, with no bias.

    That estimate and self-calibration's each count in inverse proportion to their squared errors.
    """
    powers = np.array([np.mean(abs(y) ** 2, axis=1) for y in samples]).T
    powers /= (abs(gains) ** 2 * np.mean(abs(scan.steering) ** 2, axis=1))[:, None]
    tapers = quadratic_taper((powers / powers[good].mean(axis=0) - 1) / 2, scan.positions, good)
    bias = _TAPER_BIAS[0] + _TAPER_BIAS[1] / len(gains)
    variance = np.mean(tapers**2) / len(samples)
    return gains * np.exp(tapers.mean(axis=1) * bias**2 / (bias**2 + variance))


def _phases(samples: list[NDArray], index: NDArray) -> NDArray:
    """For evenly spaced elements, whatever their phases: weather advances alike at each step."""
    steps = np.array([(y[1:] * y[:-1].conj()).sum(axis=1) / np.vdot(y, y).real for y in samples])
    are_neighbours = np.diff(index) == 1
    steps = np.linalg.svd(steps * are_neighbours, full_matrices=False)[2][0]
    steps = steps * steps.sum().conj()
    return np.exp(1j * np.cumsum(np.append(0, np.angle(steps))))


def _without_tilt(gains: NDArray, positions: NDArray) -> NDArray:
    """A tilt in phase only moves every echo, so the one that keeps the pointing is taken."""
    x = (positions - positions.mean()) / np.ptp(positions)
    unit = np.sign(gains)
    tilts = fft.fftfreq(4 * len(x), 1 / len(x))  # in beams
    best = tilts[abs(np.exp(-2j * np.pi * np.outer(tilts, x)) @ unit).argmax()]
    unit = unit * np.exp(-2j * np.pi * best * x)
    phase = np.angle(unit * unit.sum().conj())
    near = (gains != 0) & (abs(phase) < np.pi / 2)  # an inverted element has no say
    slope = 2 * np.pi * best + np.polyfit(x[near], phase[near], 1)[0]
    return gains * np.exp(-1j * x * slope)
