"""Self-calibration: the elements' gains and noise, and the directions that hold echoes, together.

The samples are split into Doppler bands. Once each element is multiplied by h = 1 / gain, band b
has the covariance

    R_b = B diag(p_b) Bᴴ + s_b D.

B scans the whole sky, p_b is zero wherever nothing stands out of the band's floor s_b, and D is
each element's share of the noise. The log likelihood is quadratic in h, apart from a log |h|, so
each pass takes a Newton step in h, and then updates p, s and D. As the gains improve, the floors
sink and weaker echoes join in. docs/estimator.md derives the steps.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.linalg import blas, lapack

from cvxpsd.radar.preprocessing.sky import ScanGrid

MIN_ELEMENTS = 6  # with fewer, any error in a gain can pass for an echo
_MAX_BANDS = 8
_MIN_BAND_BINS = 4
_SAMPLES_IN_A_BIN = 2 / 3  # independent ones, under the sine taper
_OCCUPIED_SIGMAS = 5.0  # standard deviations by which a direction must stand out of its floor
_NOISY_SIGMAS = 5.0  # and by which an element's noise must differ from the others'
_INVERTED_SIGMAS = 1.0  # and by which an inverted element must disagree with the others
_MAX_COUNT = 100  # samples; with more, the model's own errors limit the first of those tests
_FLOOR_OVER_QUARTILE = 1.5  # of the beams' powers, for the first guess at a band's floor
_MIN_FLOOR = 1e-9  # of a band's power, so that R_b can be inverted
_FIRST_SHARE = 0.5  # of a beam's power that is its own direction's, since the beams overlap
_MIN_SHARE = 0.03
_FIRST_SPREAD = 0.3  # the prior's rms error in h, until the data say otherwise
_DEGREES_OF_FREEDOM = 4  # of that prior, Student's t, so that one element can be far out
_MOMENTUM = 0.6  # of the last step in h that the next one keeps, once the first jumps are over
_NOISE_SETTLED = 0.7  # the change in the log of an element's noise, below which it has settled
_CHANCE_INFORMATION = 0.1  # in a sample, that noise alone can seem to give


class SelfCalibration(NamedTuple):
    """The result, for M elements and a scan of K directions.

    Attributes:
        gains: (M,).
        error: (M,), the standard error of each, as a share of it.
        noise: (M,), each element's, after it is divided by its gain, over the typical one.
        occupied: (K,), the directions that hold an echo.
        absorbed: how many samples of each element the gains have absorbed.
        data_error: the typical standard error of a gain, were there no prior.
    """

    gains: NDArray
    error: NDArray
    noise: NDArray
    occupied: NDArray
    absorbed: float
    data_error: float


def bands(y: NDArray, most: int = _MAX_BANDS) -> list[NDArray]:
    """y (J, M, L) as runs (M, count) of neighbouring Doppler bins."""
    trials, elements, pulses = y.shape
    taper = np.sin(np.pi * (np.arange(pulses) + 0.5) / pulses)
    bins = fft.fft(y * taper).transpose(1, 2, 0)
    count = np.clip(trials * pulses // _MIN_BAND_BINS, 1, min(most, pulses))
    return [band.reshape(elements, -1) for band in np.array_split(bins, count, axis=1)]


class _Band:
    """One Doppler band's samples, and its floor s and powers p.

    Attributes:
        count: of its independent samples.
        occupied: the indices of the directions where p is not zero; `power` is p there.
    """

    def __init__(self, y: NDArray, scan: ScanGrid) -> None:
        self.count = y.shape[1] * _SAMPLES_IN_A_BIN
        y = y / np.sqrt(y.shape[1])
        # Only y yᴴ matters, so a long record shrinks to a square matrix.
        self.y = np.conj(np.linalg.qr(y.conj().T, "r")).T if y.shape[1] > len(y) else y
        self.min_floor = _MIN_FLOOR * np.vdot(y, y).real / len(y) + 1e-300
        beam_power = _row_power(scan.beams.conj().T @ self.y)
        quartile = np.partition(beam_power, len(beam_power) // 4)[len(beam_power) // 4]
        self.floor = max(quartile * _FLOOR_OVER_QUARTILE, self.min_floor)
        self.share = _FIRST_SHARE
        self._detect(beam_power, _row_power(scan.steering.T))

    @cached_property
    def covariance(self) -> NDArray:
        """Conjugated. Used by the full self-calibration; `occupied_directions` skips it."""
        return self.y.conj() @ self.y.T

    def _detect(self, beam_power: NDArray, gain: NDArray) -> None:
        """Set p from the power in a beam of length one, and ‖b‖², for each direction."""
        # Wilson and Hilferty's approximation to a χ² quantile.
        threshold = (1 + _OCCUPIED_SIGMAS / 3 / np.sqrt(min(self.count, _MAX_COUNT))) ** 3
        self.occupied = np.flatnonzero(beam_power > threshold * self.floor)
        self.power = self.share * (beam_power - self.floor)[self.occupied] / gain[self.occupied]

    def factor(self, adjoint: NDArray, gram: NDArray) -> None:
        """Find U, such that s R⁻¹ = I − UᴴU, by Woodbury's identity.

        `adjoint` is Bᴴ and `gram` is BᴴB, both with the elements' noise whitened.
        """
        self.u = adjoint[self.occupied]
        rows = gram[self.occupied]
        if len(self.occupied):
            system = rows[:, self.occupied]
            system.flat[:: len(system) + 1] += self.floor / self.power
            root = _inverse_cholesky(system)
            self.u = _lower_times(root, self.u)
            rows = _lower_times(root, rows)
        self.explained = _row_power(rows.T)  # ‖U b‖² for each direction

    def add_quadratic_form(self, form: NDArray) -> None:
        """Add count · (conj(y) yᵀ ∘ R⁻¹) to the lower triangle of `form`."""
        weight = self.count / self.floor
        if len(self.occupied):
            term = blas.zherk(-weight, self.u.T).T
            term *= self.covariance
            form += term
        form.flat[:: len(form) + 1] += weight * self.covariance.diagonal()

    def update(self, scale: NDArray, adjoint: NDArray, gain: NDArray) -> tuple[NDArray, NDArray]:
        """Refit s and p, once each element is multiplied by its `scale`.

        Returns:
            The energy of each element's residual over the floor; and its degrees of freedom.
        """
        z = scale[:, None] * self.y
        residual = z - (self.u.T @ (self.u @ z).conj()).conj()  # s R⁻¹ z
        residual_power = _row_power(residual)
        freedom = (1 - _row_power(self.u.T)).clip(1e-12)
        received = _row_power(adjoint @ residual)
        expected = np.maximum(gain - self.explained, 1e-13 * gain)  # s bᴴR⁻¹b
        if len(self.occupied):
            ratio = (self.power @ received[self.occupied]) / (self.power @ expected[self.occupied])
            self.share = np.clip(self.share * (ratio / self.floor), _MIN_SHARE, 1)
        self.floor = max(residual_power.sum() / freedom.sum(), self.min_floor)
        self._detect(received * gain / expected**2, gain)
        return self.count * residual_power / self.floor, self.count * freedom


def occupied_directions(samples: list[NDArray], scan: ScanGrid) -> NDArray:
    """The directions (K,) that hold an echo if the gains are right: self-calibration's start."""
    return _occupied_in_any([_Band(y, scan) for y in samples], scan)


def _occupied_in_any(all_bands: list[_Band], scan: ScanGrid) -> NDArray:
    occupied = np.concatenate([band.occupied for band in all_bands])
    return np.isin(np.arange(len(scan.position)), occupied)


def self_calibrate(
    samples: list[NDArray], scan: ScanGrid, passes: int, tolerance: float, plenty: bool = False
) -> SelfCalibration:
    """Fit the model to samples from `bands`.

    Args:
        passes: the most to take.
        tolerance: it stops once a pass gains less than this in log likelihood for each sample.
        plenty: whether there are enough samples to believe a `quadratic_taper` in the gains, and
            small differences in the noise.
    """
    elements = len(scan.steering)
    all_bands = [_Band(y, scan) for y in samples]
    count = sum(band.count for band in all_bands)
    h = np.ones(elements, complex)
    velocity = np.zeros_like(h)
    noise = np.ones(elements)
    typical_variance = _FIRST_SPREAD**2
    prior_variance = np.full(elements, typical_variance)
    gram = scan.steering.conj().T @ scan.steering
    for done in range(passes):
        adjoint = np.multiply(scan.steering.conj().T, noise**-0.5, order="C")
        gain = gram.diagonal().real.copy()
        form = _quadratic_form(all_bands, adjoint, gram, noise)
        if done > 1:
            h = np.where(_seems_inverted(form, h, count) & (noise > 1), -h, h)
        information = np.median(form.diagonal().real * abs(h) ** 2) - count

        gradient, step, variance = _newton_step(form, h, count, prior_variance)
        velocity = step + _MOMENTUM * velocity if done > 3 else step
        h = h - velocity
        if not plenty:
            h /= np.exp(quadratic_taper(np.log(abs(h)), scan.positions, 1 / prior_variance))
        h /= np.median(h.real) + 1j * np.median(h.imag)

        # MacKay's update of the prior, from the errors that the data have determined.
        determined = (1 - variance / prior_variance).clip(1e-9)
        squares = abs(h - 1) ** 2
        typical_variance = (squares * typical_variance / prior_variance).sum() / determined.sum()
        typical_variance = max(typical_variance, 1e-10)
        prior_variance = _DEGREES_OF_FREEDOM * typical_variance + squares + variance
        prior_variance /= _DEGREES_OF_FREEDOM + 1

        old_floors = np.array([band.floor for band in all_bands])
        residuals = [band.update(h / np.sqrt(noise), adjoint, gain) for band in all_bands]
        energy, freedom = np.sum(residuals, axis=0)
        new_noise = _element_noise(noise, energy, freedom, plenty)
        changed = new_noise != noise
        rows = scan.steering[changed]
        gram += rows.conj().T * (1 / new_noise - 1 / noise)[changed] @ rows
        noise_change = abs(np.log(new_noise / noise)).max()
        noise = new_noise

        floors_fell = np.log(old_floors / [band.floor for band in all_bands]).mean()
        progress = max(np.vdot(step, gradient).real / (count * elements), floors_fell)
        if done > 0 and progress < tolerance and noise_change < _NOISE_SETTLED:
            break
    beyond_chance = information - _CHANCE_INFORMATION * count
    return SelfCalibration(
        gains=1 / h,
        error=np.sqrt(variance) / abs(h),
        noise=noise,
        occupied=_occupied_in_any(all_bands, scan),
        absorbed=float(determined.mean()),
        data_error=1 / np.sqrt(beyond_chance) if beyond_chance > 0 else np.inf,
    )


def _quadratic_form(
    all_bands: list[_Band], adjoint: NDArray, gram: NDArray, noise: NDArray
) -> NDArray:
    """The Q (M, M) with which minus the log likelihood is hᴴ Q h − count Σ log |h|²."""
    form = np.zeros((len(noise), len(noise)), complex)
    for band in all_bands:
        band.factor(adjoint, gram)
        band.add_quadratic_form(form)
    form += np.tril(form, -1).conj().T
    form *= np.outer(noise**-0.5, noise**-0.5)
    return form


def _seems_inverted(form: NDArray, h: NDArray, count: float) -> NDArray:
    """Which elements disagree with the others. Small steps cannot take their h through zero."""
    agreement = (form.diagonal() * abs(h) ** 2 - h.conj() * (form @ h)).real
    return agreement < -_INVERTED_SIGMAS * np.sqrt(count)


def _newton_step(
    form: NDArray, h: NDArray, count: float, prior_variance: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """The gradient, the step to subtract, and h's posterior variance. `form` is overwritten."""
    by_element = h.conj() * (form @ h)
    gradient = (by_element - by_element.real.mean()) / h.conj() + (h - 1) / prior_variance
    form.flat[:: len(h) + 1] += count + 1 / prior_variance
    root = _inverse_cholesky(form)
    return gradient, root.conj().T @ (root @ gradient), _row_power(root.T)


def _element_noise(noise: NDArray, energy: NDArray, freedom: NDArray, plenty: bool) -> NDArray:
    """Update each element's noise from its residual. It is one, unless it surely differs."""
    noise = noise * (energy + 1) / (freedom + 1)
    noise /= np.median(noise)
    if not plenty:
        noise[abs(np.cbrt(noise) - 1) < _NOISY_SIGMAS / 3 / np.sqrt(freedom)] = 1
    return noise


def quadratic_taper(values: NDArray, positions: NDArray, weights: NDArray) -> NDArray:
    """The parabola about the array's centre that best fits values (M, ...).

    A taper along the array widens every echo a little, as the weather itself could. So the
    likelihood hardly determines it, and follows any error in the model of the sky.
    """
    from_centre = 2 * (positions - positions.min()) / np.ptp(positions) - 1
    design = np.vander(from_centre**2, 2)
    weighted = design.T * weights
    return design @ np.linalg.solve(weighted @ design, weighted @ values)


def _row_power(x: NDArray) -> NDArray:
    return np.vecdot(x, x).real


def _lower_times(lower: NDArray, x: NDArray) -> NDArray:
    """`lower @ x`, in the place of x."""
    return blas.ztrmm(1, lower, x.T, side=1, lower=1, trans_a=1, overwrite_b=1).T


def _inverse_cholesky(matrix: NDArray) -> NDArray:
    """L⁻¹, where L Lᴴ is the matrix."""
    lower, failed = lapack.zpotrf(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("the self-calibration's covariance is not positive")
    return lapack.ztrtri(lower, lower=True, overwrite_c=True)[0]
