"""The elements' gains and noise, and where the sky holds echoes, found together.

The samples are split into Doppler bands. Band b has covariance R_b = B diag(p_b) Bᴴ + s_b D, once
each element is multiplied by h = 1 / gain. B scans the whole sky, p_b is zero wherever nothing
stands out of the band's floor s_b, and D is each element's share of the noise. The likelihood is
quadratic in h, so each pass solves for h, and then updates p, s and D. As the gains improve, the
floors sink and weaker echoes join in. docs/estimator.md derives the steps.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.linalg import blas, lapack

from cvxpsd.radar.preprocessing.sky import ScanGrid

MIN_ELEMENTS = 6  # with fewer, any error in a gain can pass for an echo
_BANDS, _BAND_BINS = 8, 4  # at most this many bands, each of at least this many bins
_WORTH = 2 / 3  # independent samples in a bin, under the sine taper
_LIT = 5.0  # standard deviations by which a direction must stand out of its band's floor
_UNEQUAL = 5.0  # and by which an element's noise must differ from the others'
_DEEPEST = 1e-9  # of a band's power; its floor stays above this, so that R_b can be inverted
_FIRST_SPREAD = 0.3  # the prior's rms error in h, until the data say otherwise
_MOMENTUM = 0.6  # of the last step in h that the next one keeps, once the first jumps are over
_INVERTED = 1.0  # standard deviations by which such an element must disagree with the others
_CHANCE = 0.1  # the information in a sample that noise alone can seem to give
_FREEDOM = 4  # of that prior, Student's t, so that one element can be far out


class SelfCalibration(NamedTuple):
    gains: NDArray  # (M,)
    error: NDArray  # (M,): the standard error of each, as a share of it
    noise: NDArray  # (M,): each element's, after it is divided by its gain, over the typical one
    occupied: NDArray  # (K,): the directions of the scan that hold an echo
    spent: float  # how many samples of each element the gains have absorbed
    reach: float  # the typical standard error of a gain, were there no prior


def bands(y: NDArray, most: int = _BANDS) -> list[NDArray]:
    """y (J, M, L) as runs (M, count) of neighbouring Doppler bins."""
    trials, elements, pulses = y.shape
    taper = np.sin(np.pi * (np.arange(pulses) + 0.5) / pulses)
    bins = fft.fft(y * taper).transpose(1, 2, 0)
    parts = np.array_split(bins, np.clip(trials * pulses // _BAND_BINS, 1, min(most, pulses)), 1)
    return [part.reshape(elements, -1) for part in parts]


class _Band:
    def __init__(self, y: NDArray, scan: ScanGrid, gain: NDArray) -> None:
        self.count = y.shape[1] * _WORTH
        y = y / np.sqrt(y.shape[1])
        # Only y yᴴ matters, so a long record shrinks to a square matrix.
        self.y = np.conj(np.linalg.qr(y.conj().T, "r")).T if y.shape[1] > len(y) else y
        self.least = _DEEPEST * np.vdot(y, y).real / len(y) + 1e-300
        seen = _power(scan.beams.conj().T @ self.y)
        self.floor = max(np.partition(seen, len(seen) // 4)[len(seen) // 4] * 1.5, self.least)
        self.share = 0.5
        self._light(seen, gain)

    @cached_property
    def product(self) -> NDArray:
        """Only a survey needs it, and a glance does not."""
        return self.y.conj() @ self.y.T

    def _light(self, seen: NDArray, gain: NDArray) -> None:
        """`seen` is the power in a beam of length one, for each direction."""
        limit = (1 + _LIT / 3 / np.sqrt(min(self.count, 100))) ** 3  # Wilson and Hilferty's
        self.occupied = np.flatnonzero(seen > limit * self.floor)
        self.power = self.share * (seen - self.floor)[self.occupied] / gain[self.occupied]

    def factor(self, adjoint: NDArray, gram: NDArray) -> None:
        """Find U, such that s R⁻¹ = I − UᴴU, by Woodbury's identity."""
        self.u, rows = adjoint[self.occupied], gram[self.occupied]
        if len(self.occupied):
            system = rows[:, self.occupied]
            system.flat[:: len(system) + 1] += self.floor / self.power
            root = _inverse_root(system)
            self.u, rows = _lower_times(root, self.u), _lower_times(root, rows)
        self.known = _power(rows.T)

    def add_form(self, form: NDArray) -> None:
        """Add this band's share of the likelihood's quadratic form, in the lower triangle."""
        weight = self.count / self.floor
        if len(self.occupied):
            term = blas.zherk(-weight, self.u.T).T
            term *= self.product
            form += term
        form.flat[:: len(form) + 1] += weight * self.product.diagonal()

    def update(self, scale: NDArray, adjoint: NDArray, gain: NDArray) -> tuple[NDArray, NDArray]:
        """Refit the floor and the sky. Returns each element's residual, and what was expected."""
        z = scale[:, None] * self.y
        residual = z - (self.u.T @ (self.u @ z).conj()).conj()
        left, room = _power(residual), (1 - _power(self.u.T)).clip(1e-12)
        heard, unknown = _power(adjoint @ residual), np.maximum(gain - self.known, 1e-13 * gain)
        if len(self.occupied):
            ratio = (
                (self.power @ heard[self.occupied])
                / (self.power @ unknown[self.occupied])
                / self.floor
            )
            self.share = np.clip(self.share * ratio, 0.03, 1)
        self.floor = max(left.sum() / room.sum(), self.least)
        seen = heard * gain / unknown**2
        self._light(seen, gain)
        return self.count * left / self.floor, self.count * room


def occupied_directions(samples: list[NDArray], scan: ScanGrid) -> NDArray:
    """The directions (K,) that hold an echo, if the gains are right."""
    return _occupied_in_any([_Band(y, scan, _power(scan.steering.T)) for y in samples], scan)


def _occupied_in_any(parts: list[_Band], scan: ScanGrid) -> NDArray:
    return np.isin(np.arange(len(scan.position)), np.concatenate([part.occupied for part in parts]))


def self_calibrate(
    samples: list[NDArray], scan: ScanGrid, passes: int, tolerance: float, plenty: bool = False
) -> SelfCalibration:
    """From `bands`. It stops once a pass gains less than `tolerance` in log likelihood a sample.

    Only with `plenty` of samples are a `quadratic_taper` and small differences in noise believed.
    """
    elements = len(scan.steering)
    parts = [_Band(y, scan, _power(scan.steering.T)) for y in samples]
    count = sum(part.count for part in parts)
    h, noise = np.ones(elements, complex), np.ones(elements)
    spread, prior = _FIRST_SPREAD**2, np.full(elements, _FIRST_SPREAD**2)
    drift, gram = np.zeros_like(h), scan.steering.conj().T @ scan.steering
    for turn in range(passes):
        adjoint = np.multiply(scan.steering.conj().T, noise**-0.5, order="C")
        gain = gram.diagonal().real.copy()
        # The negative log likelihood is hᴴ form h − count Σ log |h|².
        form = np.zeros((elements, elements), complex)
        for part in parts:
            part.factor(adjoint, gram)
            part.add_form(form)
        form += np.tril(form, -1).conj().T
        form *= np.outer(noise**-0.5, noise**-0.5)
        # Small steps cannot pass h through zero, so an element that seems inverted is turned over.
        agreement = (form.diagonal() * abs(h) ** 2 - h.conj() * (form @ h)).real
        h = np.where((agreement < -_INVERTED * np.sqrt(count)) & (noise > 1) & (turn > 1), -h, h)
        pull = h.conj() * (form @ h)
        gradient = (pull - pull.real.mean()) / h.conj() + (h - 1) / prior
        information = np.median(form.diagonal().real * abs(h) ** 2) - count
        form.flat[:: elements + 1] += count + 1 / prior
        root = _inverse_root(form)
        step, variance = root.conj().T @ (root @ gradient), _power(root.T)
        drift = step + (_MOMENTUM * drift if turn > 3 else 0)
        h = h - drift
        h /= np.exp((not plenty) * quadratic_taper(np.log(abs(h)), scan.positions, 1 / prior))
        h /= np.median(h.real) + 1j * np.median(h.imag)
        # MacKay's update of the prior, from the errors that the data have settled.
        known, size = (1 - variance / prior).clip(1e-9), abs(h - 1) ** 2
        spread = max((size * spread / prior).sum() / known.sum(), 1e-10)
        prior = (_FREEDOM * spread + size + variance) / (_FREEDOM + 1)

        before = np.array([part.floor for part in parts])
        left, room = np.sum([p.update(h / np.sqrt(noise), adjoint, gain) for p in parts], axis=0)
        found = noise * (left + 1) / (room + 1)
        found /= np.median(found)
        found[abs(np.cbrt(found) - 1) < (not plenty) * _UNEQUAL / 3 / np.sqrt(room)] = 1
        changed = scan.steering[found != noise]
        gram += changed.conj().T * (1 / found - 1 / noise)[found != noise] @ changed
        moved, noise = found / noise, found
        sunk = np.log(before / [part.floor for part in parts]).mean()
        gained = max(np.vdot(step, gradient).real / (count * elements), sunk)
        if turn > 0 and gained < tolerance and abs(np.log(moved)).max() < 0.7:
            break
    reach = 1 / np.sqrt(information - _CHANCE * count) if information > _CHANCE * count else np.inf
    return SelfCalibration(
        1 / h,
        np.sqrt(variance) / abs(h),
        noise,
        _occupied_in_any(parts, scan),
        float(known.mean()),
        reach,
    )


def quadratic_taper(values: NDArray, positions: NDArray, weights: NDArray) -> NDArray:
    """The parabola about the array's centre that best fits values (M, ...).

    A taper along the array widens every echo a little, as the weather itself could, so the
    likelihood hardly knows it, and follows any error in the model of the sky.
    """
    powers = np.vander((2 * (positions - positions.min()) / np.ptp(positions) - 1) ** 2, 2)
    return powers @ np.linalg.solve(powers.T * weights @ powers, powers.T * weights @ values)


def _power(x: NDArray) -> NDArray:
    """Of each row."""
    return np.vecdot(x, x).real


def _lower_times(lower: NDArray, x: NDArray) -> NDArray:
    """`lower @ x`, in the place of x."""
    return blas.ztrmm(1, lower, x.T, side=1, lower=1, trans_a=1, overwrite_b=1).T


def _inverse_root(matrix: NDArray) -> NDArray:
    """L⁻¹, where L Lᴴ is the matrix."""
    lower, failed = lapack.zpotrf(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("the survey's covariance is not positive")
    return lapack.ztrtri(lower, lower=True, overwrite_c=True)[0]
