"""The linear step in u: the least-squares fit to the data that stays near a target."""

from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import fft, linalg

from cvxpsd.model.mixing import Observation, apply, real_form
from cvxpsd.model.ridge import Ridge
from cvxpsd.model.window import dft, idft

_SHORT = 64  # pulses, up to which a product with a matrix is faster than a call to the FFT


def to_parts(u: NDArray, data: Observation) -> NDArray:
    """u (J, N, L) as real and imaginary parts (2J, N, L), in the phase that suits the mixing."""
    turned = u * data.mixing.phase.reshape(u.shape[1], -1)
    return np.stack([turned.real, turned.imag], axis=1).reshape(-1, *u.shape[1:])


def from_parts(parts: NDArray, data: Observation) -> NDArray:
    u = np.empty(data.shape, complex)
    u.real, u.imag = parts[::2], parts[1::2]
    u *= data.mixing.phase.conj().reshape(u.shape[1], -1)
    return u


def _rotate(data: Observation, lam: float, unit: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """s (r, 1), the rotation, and C."""
    matrix = data.mixing.matrix
    scaled = matrix * np.sqrt(np.repeat(unit / lam, matrix.shape[1] // len(unit)))
    s, turn = linalg.eigh(scaled @ scaled.conj().T, check_finite=False, driver="evd")
    return np.maximum(s, 0)[:, None], turn, turn.conj().T @ scaled


class DirectUpdate:
    """x = argmin data(unit·x) + λ Σ_n unit_n ‖x_n − target_n‖² / 2.

    Let C be the scaled mixing, rotated so that its rows are orthogonal with squared norms s. Then
    x = target + offset − Cᴴ f(C target), where f multiplies row i by g² / (1 + g² s_i) at each
    pulse, and g is the gain. Where that varies too little with the pulse to move x by `accuracy`,
    as for every row under a boxcar window, it is a constant and needs no FFT.
    """

    method = "one product with a matrix"

    def __init__(
        self, data: Observation, lam: float, unit: NDArray, dtype: DTypeLike, accuracy: float
    ) -> None:
        self.trials, _, self.pulses = data.y.shape
        columns = data.mixing.matrix.shape[1]
        s, turn, rows = _rotate(data, lam, unit)
        root = np.sqrt(lam * np.repeat(unit, columns // len(unit)))  # the rows act on x · root
        largest = root.max()  # cancels between the two, and float32 might not hold it
        into, back = rows * (root / largest), (rows * (largest / root)).conj().T
        passed = data.gain / (1 + data.gain**2 * s)
        filters = passed * data.gain
        varies = np.ptp(filters, axis=(0, 2)) * s[:, 0] > accuracy
        level = np.where(varies, 0, filters.mean(axis=(0, 2)))
        flat = level * s[:, 0] > accuracy
        if data.gain.all():  # the data must pass the same filter as the target
            passed[:, flat] = level[flat, None] / data.gain
        filtered = apply(turn.conj().T, data.y) * (passed / largest)
        offset = apply(back, dft(filtered.astype(np.result_type(dtype, 1j), copy=False)))

        def cast(matrix: NDArray) -> NDArray:
            return np.ascontiguousarray(
                matrix if np.isrealobj(matrix) else real_form(matrix), dtype
            )

        # The rows that vary come last. With none, one square matrix may be less work than two.
        left = np.hstack([-back[:, flat] * level[flat], -back[:, varies]])
        right = np.vstack([into[flat], into[varies]])
        square = not varies.any() and 3 * flat.sum() >= columns
        self.dense = cast(np.eye(columns) + left @ right) if square else None
        self.left, self.right = cast(left), cast(right)
        self.rows = len(right)
        self.filters = filters[:, varies].astype(dtype)
        self.waves = None
        if self.filters.size and self.pulses <= _SHORT:
            waves = real_form(fft.ifft(np.eye(self.pulses), norm="ortho")).T
            self.waves = waves.reshape(2, self.pulses, -1).astype(dtype)
            self.filters = np.tile(self.filters, 2)
        self.shape = (-1, self.right.shape[1], self.pulses)
        self.offset = np.stack([offset.real, offset.imag], 1, dtype=dtype).reshape(self.shape)

    def __call__(self, target: NDArray, out: NDArray) -> None:
        target, out = target.reshape(self.shape), out.reshape(self.shape)
        if self.dense is not None:
            np.matmul(self.dense, target, out=out)
        else:
            rows = self.right @ target
            if self.filters.size:
                parts = rows.reshape(self.trials, 2, self.rows, self.pulses)
                self._filter(parts[:, :, self.rows - self.filters.shape[1] :])
            np.matmul(self.left, rows, out=out)
            out += target
        out += self.offset

    def _filter(self, parts: NDArray) -> None:
        """In place, for the real and imaginary parts (J, 2, rows, L) of the rows that vary."""
        # A filter along the pulses commutes with fftshift, so none is needed.
        if self.waves is not None:
            series = (parts @ self.waves).sum(axis=1) * self.filters
            parts[:] = series[:, None] @ self.waves.mT
            return
        spectra = np.empty(parts[:, 0].shape, np.result_type(parts, 1j))
        spectra.real, spectra.imag = parts[:, 0], parts[:, 1]
        series = fft.ifft(spectra, overwrite_x=True)
        series *= self.filters
        spectra = fft.fft(series, overwrite_x=True)
        parts[:, 0], parts[:, 1] = spectra.real, spectra.imag


# By which conjugate gradients cut their error: from nothing, and from the last iteration's answer.
_FIRST_REDUCTION, _REDUCTION = 1e-10, 0.1


def u_update_for(
    data: Observation,
    lam: float,
    unit: NDArray,
    allowed: NDArray,
    dtype: DTypeLike,
    accuracy: float,
) -> "DirectUpdate | MaskedUpdate | IterativeUpdate":
    """The fastest step that is exact. `allowed` (N, L) is false in the bins held at zero."""
    if allowed.all() and data.gain.shape[1] == 1:
        return DirectUpdate(data, lam, unit, dtype, accuracy)
    if np.ptp(data.gain) == 0:
        return MaskedUpdate(data, lam, unit, allowed, dtype, accuracy)
    return IterativeUpdate(data, lam, unit, allowed)


class MaskedUpdate:
    """With no window the bins do not mix, so those with the same mask share one `DirectUpdate`."""

    method = "a matrix for each pattern of bins held at zero"

    def __init__(
        self,
        data: Observation,
        lam: float,
        unit: NDArray,
        allowed: NDArray,
        dtype: DTypeLike,
        accuracy: float,
    ) -> None:
        self.shape = 2 * len(data.y), -1, data.y.shape[-1]
        masks, which = np.unique(allowed.reshape(self.shape[1:]), axis=1, return_inverse=True)
        self.allowed, self.steps = allowed.astype(dtype), []
        y_by_bin = dft(data.y)
        for i in np.flatnonzero(masks.any(axis=0)):
            bins = np.flatnonzero(which == i)
            mixing = replace(data.mixing, matrix=data.mixing.matrix * masks[:, i])
            part = replace(
                data, mixing=mixing, y=idft(y_by_bin[..., bins]), gain=data.gain[..., bins]
            )
            self.steps.append((bins, DirectUpdate(part, lam, unit, dtype, accuracy)))

    def __call__(self, target: NDArray, out: NDArray) -> None:
        for bins, step in self.steps:
            given = target.reshape(self.shape).take(bins, axis=2)
            step(given, found := np.empty_like(given))
            out.reshape(self.shape)[..., bins] = found
        out *= self.allowed


class IterativeUpdate:
    """For any gain and any mask, by `Ridge`."""

    method = "conjugate gradients"

    def __init__(self, data: Observation, lam: float, unit: NDArray, allowed: NDArray) -> None:
        self.data, self.unit, self.allowed = data, unit[:, None], allowed
        self.ridge = Ridge(data, allowed * self.unit / lam)
        self.residual: NDArray | None = None

    def __call__(self, target: NDArray, out: NDArray) -> None:
        u = from_parts(target * (self.allowed * self.unit), self.data)
        reduction = _FIRST_REDUCTION if self.residual is None else _REDUCTION
        self.residual, _ = self.ridge.residual(
            self.data.y - self.data.forward(u), reduction, self.residual
        )
        out[:] = to_parts(u + self.ridge.u(self.residual), self.data) / self.unit
