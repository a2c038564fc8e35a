"""The u-update: the least-squares fit to the data that stays near a target.

    u ← argmin  data(scale · u) + λ Σₙ scaleₙ ‖uₙ − targetₙ‖² / 2

A bin whose σ is held at zero is left out. Otherwise the update would go on putting the data's echo
there, until its dual variable had grown by the whole signal-to-noise ratio.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import fft, linalg

from cvxpsd.model.mixing import Observation, apply, real_form
from cvxpsd.model.ridge import Ridge
from cvxpsd.model.window import dft, idft

_MAX_DENSE_DFT = 64  # pulses, up to which a product with a matrix is faster than a call to the FFT


def to_parts(u: NDArray, data: Observation) -> NDArray:
    """u (J, N, L) as real and imaginary parts (2J, N, L), in the phase that suits the mixing."""
    phased = u * data.mixing.phase.reshape(u.shape[1], -1)
    return np.stack([phased.real, phased.imag], axis=1).reshape(-1, *u.shape[1:])


def from_parts(parts: NDArray, data: Observation) -> NDArray:
    u = np.empty(data.shape, complex)
    u.real = parts[::2]
    u.imag = parts[1::2]
    u *= data.mixing.phase.conj().reshape(u.shape[1], -1)
    return u


def _rotate(data: Observation, lam: float, scale: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Rotate the scaled mixing so that its rows are orthogonal.

    Returns:
        Their squared norms s (r, 1); the rotation; and the rotated mixing C.
    """
    matrix = data.mixing.matrix
    scaled = matrix * np.sqrt(np.repeat(scale / lam, matrix.shape[1] // len(scale)))
    s, rotation = linalg.eigh(scaled @ scaled.conj().T, check_finite=False, driver="evd")
    return np.maximum(s, 0)[:, None], rotation, rotation.conj().T @ scaled


class DirectUpdate:
    """The update in closed form, for all bins and one gain at each pulse.

    Let C be the scaled mixing, rotated so that its rows are orthogonal with squared norms s. By
    the matrix inversion lemma,

        u = target + offset − Cᴴ F(C target),

    where F multiplies row i by g² / (1 + g² sᵢ) at each pulse, and g is the gain. Where that varies
    too little with the pulse to move u by `accuracy`, as for every row under a boxcar window, it
    is a constant and needs no FFT.
    """

    method = "one product with a matrix"

    def __init__(
        self, data: Observation, lam: float, scale: NDArray, dtype: DTypeLike, accuracy: float
    ) -> None:
        self.trials, _, self.pulses = data.y.shape
        columns = data.mixing.matrix.shape[1]
        s, rotation, rows = _rotate(data, lam, scale)
        root = np.sqrt(lam * np.repeat(scale, columns // len(scale)))  # the rows act on x · root
        largest = root.max()  # cancels between the two, and float32 might not hold it
        analysis = rows * (root / largest)
        synthesis = (rows * (largest / root)).conj().T
        on_data = data.gain / (1 + data.gain**2 * s)
        filters = on_data * data.gain
        varies = np.ptp(filters, axis=(0, 2)) * s[:, 0] > accuracy
        constant = np.where(varies, 0, filters.mean(axis=(0, 2)))
        is_constant = constant * s[:, 0] > accuracy
        if data.gain.all():  # the data must pass the same filter as the target
            on_data[:, is_constant] = constant[is_constant, None] / data.gain
        filtered = apply(rotation.conj().T, data.y) * (on_data / largest)
        offset = apply(synthesis, dft(filtered.astype(np.result_type(dtype, 1j), copy=False)))

        def cast(matrix: NDArray) -> NDArray:
            real = matrix if np.isrealobj(matrix) else real_form(matrix)
            return np.ascontiguousarray(real, dtype)

        # The rows that vary come last. With none, one square matrix may be less work than two.
        left = np.hstack(
            [-synthesis[:, is_constant] * constant[is_constant], -synthesis[:, varies]]
        )
        right = np.vstack([analysis[is_constant], analysis[varies]])
        square = not varies.any() and 3 * is_constant.sum() >= columns
        self.dense = cast(np.eye(columns) + left @ right) if square else None
        self.left = cast(left)
        self.right = cast(right)
        self.rows = len(right)
        self.filters = filters[:, varies].astype(dtype)
        self.inverse_dft = None
        if self.filters.size and self.pulses <= _MAX_DENSE_DFT:
            inverse_dft = real_form(fft.ifft(np.eye(self.pulses), norm="ortho")).T
            self.inverse_dft = inverse_dft.reshape(2, self.pulses, -1).astype(dtype)
            self.filters = np.tile(self.filters, 2)
        self.shape = (-1, self.right.shape[1], self.pulses)
        self.offset = np.stack([offset.real, offset.imag], 1, dtype=dtype).reshape(self.shape)

    def __call__(self, target: NDArray, out: NDArray) -> None:
        target = target.reshape(self.shape)
        out = out.reshape(self.shape)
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
        if self.inverse_dft is not None:
            series = (parts @ self.inverse_dft).sum(axis=1) * self.filters
            parts[:] = series[:, None] @ self.inverse_dft.mT
            return
        spectra = np.empty(parts[:, 0].shape, np.result_type(parts, 1j))
        spectra.real = parts[:, 0]
        spectra.imag = parts[:, 1]
        series = fft.ifft(spectra, overwrite_x=True)
        series *= self.filters
        spectra = fft.fft(series, overwrite_x=True)
        parts[:, 0] = spectra.real
        parts[:, 1] = spectra.imag


# By which conjugate gradients cut their error: from nothing, and from the last iteration's answer.
_FIRST_REDUCTION = 1e-10
_REDUCTION = 0.1


def u_update_for(
    data: Observation,
    lam: float,
    scale: NDArray,
    allowed: NDArray,
    dtype: DTypeLike,
    accuracy: float,
) -> "DirectUpdate | MaskedUpdate | IterativeUpdate":
    """The fastest update that is exact. `allowed` (N, L) is false in the bins held at zero."""
    if allowed.all() and data.gain.shape[1] == 1:
        return DirectUpdate(data, lam, scale, dtype, accuracy)
    if np.ptp(data.gain) == 0:
        return MaskedUpdate(data, lam, scale, allowed, dtype, accuracy)
    return IterativeUpdate(data, lam, scale, allowed)


class MaskedUpdate:
    """With no window the bins do not mix, so those with the same mask share one `DirectUpdate`."""

    method = "a matrix for each pattern of bins held at zero"

    def __init__(
        self,
        data: Observation,
        lam: float,
        scale: NDArray,
        allowed: NDArray,
        dtype: DTypeLike,
        accuracy: float,
    ) -> None:
        self.shape = 2 * len(data.y), -1, data.y.shape[-1]
        masks, which = np.unique(allowed.reshape(self.shape[1:]), axis=1, return_inverse=True)
        self.allowed = allowed.astype(dtype)
        self.updates = []
        y_by_bin = dft(data.y)
        for i in np.flatnonzero(masks.any(axis=0)):
            bins = np.flatnonzero(which == i)
            mixing = replace(data.mixing, matrix=data.mixing.matrix * masks[:, i])
            y = idft(y_by_bin[..., bins])
            part = replace(data, mixing=mixing, y=y, gain=data.gain[..., bins])
            self.updates.append((bins, DirectUpdate(part, lam, scale, dtype, accuracy)))

    def __call__(self, target: NDArray, out: NDArray) -> None:
        for bins, update in self.updates:
            part = target.reshape(self.shape).take(bins, axis=2)
            updated = np.empty_like(part)
            update(part, updated)
            out.reshape(self.shape)[..., bins] = updated
        out *= self.allowed


class IterativeUpdate:
    """For any gain and any mask, by `Ridge`."""

    method = "conjugate gradients"

    def __init__(self, data: Observation, lam: float, scale: NDArray, allowed: NDArray) -> None:
        self.data = data
        self.scale = scale[:, None]
        self.allowed = allowed
        self.ridge = Ridge(data, allowed * self.scale / lam)
        self.residual: NDArray | None = None

    def __call__(self, target: NDArray, out: NDArray) -> None:
        u = from_parts(target * (self.allowed * self.scale), self.data)
        reduction = _FIRST_REDUCTION if self.residual is None else _REDUCTION
        unexplained = self.data.y - self.data.forward(u)
        self.residual, _ = self.ridge.residual(unexplained, reduction, self.residual)
        out[:] = to_parts(u + self.ridge.u(self.residual), self.data) / self.scale
