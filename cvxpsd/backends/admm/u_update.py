"""The u-update: the weighted least-squares fit to the samples that stays near a target.

    u ← argmin  Σ weights |y − H u|² + Σₙ ‖uₙ − targetₙ‖² / varianceₙ

u and its target are held as real and imaginary parts, in a unit for each source.

A bin whose σ is held at zero is left out. Otherwise the update would go on putting the data's echo
there, until its dual variable had grown by the whole signal-to-noise ratio.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from cvxpsd.model.mixing import apply
from cvxpsd.model.observation import Observation
from cvxpsd.model.ridge import Ridge
from cvxpsd.model.synthesis import Synthesis, TimeModes
from cvxpsd.support.memory import aligned
from cvxpsd.support.threads import has_small_matrix_kernels

_TINY = 1e-300
# By which conjugate gradients cut their error: from nothing, and from the last iteration's answer.
_FIRST_REDUCTION = 1e-10
_REDUCTION = 0.1

# Multiplications in a product that OpenBLAS makes without first copying its factors. One with up to
# four times as many is a third faster in parts of that size, where it has those kernels.
_SMALL_PRODUCT = 10**6
_MAX_PARTS = 4


def to_parts(u: NDArray, data: Observation) -> NDArray:
    """u (J, G·N, K) as real and imaginary parts (2J, G·N, K), in the phase of the mixing."""
    return _split(u * _phase(data))


def from_parts(parts: NDArray, data: Observation) -> NDArray:
    return _join(parts) * _phase(data).conj()


def _phase(data: Observation) -> NDArray:
    return np.tile(data.mixing.phase, data.gates).reshape(data.shape[1], -1)


def _split(z: NDArray) -> NDArray:
    parts = np.empty((2 * len(z), *z.shape[1:]), z.real.dtype)
    parts[::2] = z.real
    parts[1::2] = z.imag
    return parts


def _join(parts: NDArray) -> NDArray:
    z = np.empty((len(parts) // 2, *parts.shape[1:]), np.result_type(parts, 1j))
    z.real = parts[::2]
    z.imag = parts[1::2]
    return z


def _product(matrix: NDArray, parts: NDArray, out: NDArray) -> None:
    """out = matrix @ parts, where the matrix may be complex."""
    rows, columns = matrix.shape[-2:]
    multiplications = rows * columns * parts.shape[-1]
    if matrix.dtype.kind == "c":
        out[:] = _split(matrix @ _join(parts))
    elif 1 < multiplications / _SMALL_PRODUCT <= _MAX_PARTS and has_small_matrix_kernels():
        step = _SMALL_PRODUCT * rows // multiplications or 1
        for first in range(0, rows, step):
            some = slice(first, first + step)
            np.matmul(matrix[..., some, :], parts, out=out[..., some, :])
    else:
        np.matmul(matrix, parts, out=out)


class LeastSquares(NamedTuple):
    """All that a u-update is prepared from.

    Attributes:
        data: y and H.
        weights: (J or 1, G or 1, M or 1, L).
        variance, unit: (G·N,).
        allowed: (G·N, K), false in the bins that are held at zero.
        dtype: of u's parts.
        accuracy: the relative error in u that a shortcut may make.
    """

    data: Observation
    weights: NDArray
    variance: NDArray
    unit: NDArray
    allowed: NDArray
    dtype: DTypeLike
    accuracy: float


class UUpdate(ABC):
    """Prepared for one `LeastSquares`. `method` says how it solves, in words."""

    method: str

    @abstractmethod
    def __call__(self, target: NDArray, out: NDArray) -> None:
        """Write u to `out`. Both are (2J, G·N, K)."""


class SampleUpdate(UUpdate):
    """One that also takes other samples than y, as it must where the residual has a copy."""

    y: NDArray

    def __call__(self, target: NDArray, out: NDArray) -> None:
        self.fit(self.y, target, out)

    @abstractmethod
    def fit(self, y: NDArray, target: NDArray, out: NDArray) -> NDArray:
        """Write u to `out`, and return H u."""


def u_update_for(problem: LeastSquares) -> UUpdate:
    """The fastest update that is exact for the data's own samples."""
    by_pulse = problem.weights.shape[2] == 1
    if by_pulse and problem.allowed.all():
        return FoldedUpdate(problem)
    if problem.data.synthesis.is_unitary and not np.ptp(problem.weights):
        return MaskedUpdate(problem)
    return sample_update_for(problem)


def sample_update_for(problem: LeastSquares) -> SampleUpdate:
    by_pulse = problem.weights.shape[2] == 1
    if problem.allowed.all() and (by_pulse or problem.data.synthesis.slots is not None):
        return ModalUpdate(problem)
    return IterativeUpdate(problem)


class _SpaceModes:
    """The SVD of each gate's mixing, with each column times the root of its variance.

    Columns that are not `used` count as zero.

    Attributes:
        left: (G, r, r), the left singular vectors in the mixing's basis.
        singular_values: (G, r, 1), in rising order.
        analysis: (G, r, columns), which takes u in its unit to the right singular vectors' weights.
        synthesis: (G, columns, r), which takes them back.
        divisor: of those weights, and so of the samples. Single precision might not hold them.
    """

    def __init__(self, problem: LeastSquares, used: NDArray | None = None) -> None:
        data = problem.data
        matrix = data.mixing.matrix

        def by_column(values: NDArray) -> NDArray:
            by_source = values.reshape(data.gates, 1, -1)
            return np.repeat(by_source, matrix.shape[1] // by_source.shape[2], axis=2)

        deviation = by_column(np.sqrt(problem.variance))
        scaled = matrix * deviation
        if used is not None:
            scaled = scaled * used.reshape(deviation.shape)
        self.left = np.linalg.eigh(scaled @ scaled.conj().mT).eigenvectors
        rows = self.left.conj().mT @ scaled
        self.singular_values = np.linalg.norm(rows, axis=2, keepdims=True)
        rows /= self.singular_values + _TINY
        standardise = by_column(problem.unit) / deviation
        self.divisor = standardise.max()
        self.analysis = rows * (standardise / self.divisor)
        self.synthesis = (rows * (self.divisor / standardise)).conj().mT


def _cast(matrix: NDArray, dtype: DTypeLike) -> NDArray:
    """In the precision of a real `dtype`."""
    return np.ascontiguousarray(matrix, np.result_type(dtype, 1j if np.iscomplexobj(matrix) else 1))


class ModalUpdate(SampleUpdate):
    """The update in closed form, in the singular vectors of A and of G.

    There, let c be the target, B the matrix that takes it to the samples, and W the weights. Then

        u = (I + BᴴWB)⁻¹ (c + BᴴW y).

    BᴴWB is diagonal if the elements share each pulse's weight. Samples with less, such as holes
    and outliers, are a correction of low rank. What the singular vectors do not span stays at its
    target.
    """

    def __init__(self, problem: LeastSquares) -> None:
        data = problem.data
        self.y = data.y
        space = _SpaceModes(problem)
        self.analysis = _cast(space.analysis, problem.dtype)
        self.synthesis = _cast(space.synthesis, problem.dtype)
        self.shape = -1, data.gates, space.analysis.shape[2], data.synthesis.bins
        rows = np.empty((2 * len(data.y), *space.left.shape[:2], self.shape[3]), problem.dtype)
        self.rows = aligned(rows, problem.dtype)

        dtype = problem.dtype
        b = data.mixing.basis @ space.left * space.singular_values.mT
        common = problem.weights.max(axis=2, keepdims=True)
        self.method = "products with matrices"
        self.correction = None
        if (problem.weights < common).any():
            self.method += ", corrected for single samples"
            in_time = problem.weights / data.synthesis.taper**2
            self.correction = _Correction(b, space.singular_values, in_time)
            dtype = np.float64  # the correction magnifies rounding errors
        self.complex = np.result_type(dtype, 1j)
        self.time = TimeModes(data.synthesis, common, self.complex)
        self.to_samples = _cast(b * space.divisor, dtype)
        self.from_samples = _cast(b.conj().mT / space.divisor, dtype)
        self.weights = problem.weights.astype(dtype)
        curvature = space.singular_values**2 * self.time.curvature
        self.on_data = (1 / (1 + curvature)).astype(dtype)
        self.on_target = (curvature / (1 + curvature)).astype(dtype)

    def fit(self, y: NDArray, target: NDArray, out: NDArray) -> NDArray:
        _product(self.analysis, target.reshape(self.shape), self.rows)
        modes = self.time.from_bins(_join(self.rows))
        weighted = y.astype(self.complex, copy=False) * self.weights
        from_data = self.time.from_samples(apply(self.from_samples, weighted))
        change = self.on_data * from_data - self.on_target * modes
        if self.correction is not None:
            change += self.correction(modes + change)
        change_by_bin = _split(self.time.to_bins(change)).astype(out.dtype, copy=False)
        _product(self.synthesis, change_by_bin, out.reshape(self.shape))
        out += target
        return apply(self.to_samples, self.time.to_samples(modes + change))


class _Correction:
    """For the samples that have less than their pulse's weight, by the matrix inversion lemma.

    If they are the rows C of B, and lack the weights Δ, then the diagonal D becomes D − CᴴΔC, and

        (D − CᴴΔC)⁻¹ = D⁻¹ + D⁻¹Cᴴ (I − Δ C D⁻¹Cᴴ)⁻¹ Δ C D⁻¹.
    """

    def __init__(self, b: NDArray, singular_values: NDArray, weights: NDArray) -> None:
        common = weights.max(axis=2, keepdims=True)
        lack = (common - weights).mT
        count = np.count_nonzero(lack, axis=-1).max()
        elements = np.argsort(-lack, axis=-1)[..., :count]
        lack = np.take_along_axis(lack, elements, axis=-1)[..., None]
        rows = b[np.arange(len(b))[:, None, None], elements]
        diagonal = (1 + singular_values**2 * common).mT[..., None]
        spread = rows.conj().mT / diagonal
        inverse = np.linalg.inv(np.eye(count) - lack * (rows @ spread))
        self.rows = rows
        self.gain = spread @ (inverse * lack.mT)

    def __call__(self, modes: NDArray) -> NDArray:
        """What to add to the solution (J, G, r, L) that D alone gives."""
        by_pulse = np.ascontiguousarray(modes.mT)[..., None]
        return (self.gain @ (self.rows @ by_pulse))[..., 0].mT


class FoldedUpdate(UUpdate):
    """`ModalUpdate` for fixed samples and one weight for each pulse, with its steps multiplied out.

        u = target + offset − synthesis · Tᴴ (filter ⊙ T analysis · target)

    A mode of A has the filter q / (1 + q), where q is its entry of BᴴWB. If that varies too little
    with the pulse to move u by `accuracy`, it is a constant, and the mode needs no T. All are
    constant if G is unitary, and under a window all but a few.
    """

    method = "one product with a matrix"

    def __init__(self, problem: LeastSquares, used: NDArray | None = None) -> None:
        data = problem.data
        dtype = problem.dtype
        self.time = TimeModes(data.synthesis, problem.weights, np.result_type(dtype, 1j))
        space = _SpaceModes(problem, used)
        curvature = space.singular_values**2 * self.time.curvature
        filters = curvature / (1 + curvature)
        spans_all_bins = filters.shape[-1] == data.synthesis.bins
        lowest = filters.min(axis=(0, 3)) if spans_all_bins else 0
        varies = (filters.max(axis=(0, 3)) - lowest > problem.accuracy).any(axis=0)
        constant = np.where(varies, 0, filters.mean(axis=(0, 3)))[..., None]
        constant[constant <= problem.accuracy] = 0
        is_constant = constant.any(axis=(0, 2))

        # The data must pass the same filter as the target.
        on_data = np.where(constant > 0, constant / (curvature + _TINY), 1 / (1 + curvature))
        size = abs(data.modes).max() + _TINY  # which single precision might not hold
        weighted = _cast(data.modes * (problem.weights / size), dtype)
        modes = self.time.from_samples(apply(_cast(space.left.conj().mT, dtype), weighted))
        modes *= (on_data * (space.singular_values * (size / space.divisor))).astype(dtype)
        by_bin = self.time.to_bins(modes)
        self.offset = aligned(_split(apply(_cast(space.synthesis, dtype), by_bin)), dtype)

        # The modes that vary come last. With none, one square matrix may be less work than two.
        folded = (space.synthesis * constant.mT)[..., is_constant]
        left = -np.concatenate([folded, space.synthesis[..., varies]], axis=2)
        right = np.concatenate([space.analysis[:, is_constant], space.analysis[:, varies]], axis=1)
        columns = right.shape[2]
        is_square = not varies.any() and 3 * is_constant.sum() >= columns
        self.square = _cast(np.eye(columns) + left @ right, dtype) if is_square else None
        self.left = _cast(left, dtype)
        self.right = _cast(right, dtype)
        self.filters = filters[:, :, varies].astype(dtype)
        rows = np.empty((len(self.offset), *right.shape[:2], data.synthesis.bins), dtype)
        self.rows = aligned(rows, dtype)
        self.varying_rows = self.rows[:, :, is_constant.sum() :]

    def __call__(self, target: NDArray, out: NDArray) -> None:
        target = target.reshape(self.offset.shape)
        out = out.reshape(self.offset.shape)
        if self.square is not None:
            _product(self.square, target, out)
        else:
            _product(self.right, target, self.rows)
            if self.filters.size:
                modes = self.time.from_bins(_join(self.varying_rows))
                modes *= self.filters
                filtered = self.time.to_bins(modes)
                self.varying_rows[::2] = filtered.real
                self.varying_rows[1::2] = filtered.imag
            _product(self.left, self.rows, out)
            out += target
        out += self.offset


class MaskedUpdate(UUpdate):
    """If G is unitary the bins do not mix, so those with the same mask share a `FoldedUpdate`."""

    method = "a matrix for each pattern of bins held at zero"

    def __init__(self, problem: LeastSquares) -> None:
        data = problem.data
        self.shape = 2 * len(data.y), -1, data.synthesis.bins
        by_bin = problem.allowed.reshape(self.shape[1:])
        masks, which = np.unique(by_bin, axis=1, return_inverse=True)
        self.allowed = problem.allowed.astype(problem.dtype)
        self.updates = []
        y_by_bin = data.synthesis.adjoint(data.y)
        for i in np.flatnonzero(masks.any(axis=0)):
            bins = np.flatnonzero(which == i)
            synthesis = Synthesis(np.arange(len(bins)), np.ones(len(bins)), len(bins))
            part = replace(data, synthesis=synthesis, y=synthesis(y_by_bin[..., bins]))
            weights = problem.weights[:1, :1, :1, bins]
            update = FoldedUpdate(problem._replace(data=part, weights=weights), masks[:, i])
            self.updates.append((bins, update))

    def __call__(self, target: NDArray, out: NDArray) -> None:
        for bins, update in self.updates:
            part = target.reshape(self.shape).take(bins, axis=2)
            updated = np.empty_like(part)
            update(part, updated)
            out.reshape(self.shape)[..., bins] = updated
        out *= self.allowed


class IterativeUpdate(SampleUpdate):
    """For any weights and any bins held at zero, by `Ridge`."""

    method = "conjugate gradients"

    def __init__(self, problem: LeastSquares) -> None:
        self.data = problem.data
        self.y = problem.data.y
        self.unit = problem.unit[:, None]
        self.allowed = problem.allowed
        self.ridge = Ridge(self.data, self.allowed * problem.variance[:, None], problem.weights)
        self.multiplier: NDArray | None = None

    def fit(self, y: NDArray, target: NDArray, out: NDArray) -> NDArray:
        u = from_parts(target * (self.allowed * self.unit), self.data)
        reduction = _FIRST_REDUCTION if self.multiplier is None else _REDUCTION
        unexplained = y - self.data.forward(u)
        self.multiplier, _ = self.ridge.multiplier(unexplained, reduction, self.multiplier)
        u += self.ridge.u(self.multiplier)
        out[:] = to_parts(u, self.data) / self.unit
        return self.data.forward(u)
