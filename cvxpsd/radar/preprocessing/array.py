"""An array's steering matrix and its resolution, worked out once for all its gates."""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.model.mixing import Mixing
from cvxpsd.radar.line_array import beam_shares
from cvxpsd.support.jit import kernel

_TAIL = 7.0  # widths, beyond which a Gaussian counts as zero
_SECTOR = 45.0  # degrees that sources of unknown angle are taken to span
_RESOLVED = 0.55  # beams between two sources, at least, for both to count as resolved

_BESIDE = 1.5  # beams


class Array:
    """A steering matrix (M, N), with all that depends on it alone.

    Args:
        steering: for the sources of a model, which need not be the user's.
        position: (N,) where each source lies, in beams. By default they are in order, evenly.
        degrees: (N,) the same, as an angle.
        shares: turns the spectra of these sources into the user's. By default they are the same.
        listed: where each of the user's sources is among these.

    Attributes:
        modes: (r, N), the steering in an orthonormal `basis` (M, r) of the elements, after
            `to_real_form`. The strongest mode is first.
        gain: ‖a‖² for each source.
        overlap: (N, N), the power that each source's beam, of length one, collects from each.
        beam_gain: the power that each source's beam collects if every source has a power of one.
        cell: the share of a beam that each source stands for.
        resolved: the indices of some of the sources, about a beam apart.
        is_alone: whether each source has no neighbour in or beside its beam.
    """

    def __init__(
        self,
        steering: NDArray,
        position: NDArray | None = None,
        degrees: NDArray | None = None,
        shares: NDArray | None = None,
        listed: NDArray | None = None,
    ) -> None:
        self.listed = np.arange(steering.shape[1]) if listed is None else listed
        self.steering = steering
        self.mixing = Mixing.factor(steering)
        self.shares = shares
        rotation, self.singular_values, rows = np.linalg.svd(
            self.mixing.matrix, full_matrices=False
        )
        self.modes = self.singular_values[:, None] * rows
        self.basis = self.to_real_form(self.mixing.basis @ rotation)
        self.basis = self.basis.real.copy() if np.isrealobj(self.modes) else self.basis
        self.overlap = abs(self.modes.conj().T @ self.modes) ** 2
        self.gain = np.sqrt(self.overlap.diagonal())
        sources = len(self.overlap)
        self.overlap /= np.where(self.gain > 0, self.gain, 1)[:, None]
        self.beam_gain = self.overlap.sum(axis=1)
        even = np.arange(sources) * min(self.gain.sum() / self.beam_gain.sum(), 1.0)
        self.position = even if position is None else position
        self.degrees = np.linspace(0, _SECTOR, sources) if degrees is None else degrees
        self.resolved = spaced(self.position, _RESOLVED)
        self.cell = beam_shares(self.position)
        self.is_alone = (abs(self.position - self.position[:, None]) < _BESIDE).sum(axis=1) == 1
        self._near: dict[tuple, NDArray] = {}

    def to_real_form(self, y: NDArray) -> NDArray:
        """Combine each element of y (..., M, L) with its mirror image about the array's centre.

        The transform is unitary, and makes a symmetric array's steering real, which is faster.
        """
        if np.iscomplexobj(self.modes) or y.shape[-2] == 1:
            return y
        rows = np.ascontiguousarray(y, np.result_type(y, np.complex64)).reshape(-1, *y.shape[-2:])
        return _to_real_form(rows).reshape(y.shape)

    def near(self, beams: float, dtype: type = float) -> NDArray:
        """Weights (N, N) that sum over the sources within a Gaussian of this width.

        Sources that share a beam count as one.
        """
        if (beams, dtype) not in self._near:
            distance = abs(self.position - self.position[:, None]) / beams
            gaussian = np.exp(-(distance.clip(max=_TAIL) ** 2) / 2)
            weights = np.where(distance < _TAIL, gaussian, 0) * self.cell
            self._near[beams, dtype] = weights.astype(dtype)
        return self._near[beams, dtype]

    def pool(self, values: NDArray, beams: float) -> NDArray:
        """Sum values (G, N) over the sources `near` each. No gate's rounding depends on another."""
        return (self.near(beams) @ values[..., None])[..., 0]

    def smooth(self, values: NDArray, beams: float) -> NDArray:
        """A local mean of values (..., N, K) that are in proportion to each source's cell."""
        near = self.near(beams)
        cell = self.cell[:, None]
        return near @ (values / cell) * (cell / near.sum(axis=1, keepdims=True))


@kernel
def _to_real_form(y: NDArray) -> NDArray:
    out = np.empty_like(y)
    for g in range(len(y)):
        for m in range(y.shape[1]):
            samples = y[g, m]
            mirrored = y[g, y.shape[1] - 1 - m]
            for t in range(len(samples)):
                total = samples[t] + mirrored[t]
                difference = samples[t] - mirrored[t]
                out[g, m, t] = complex(
                    (total.real - difference.imag) / 2, (total.imag + difference.real) / 2
                )
    return out


def spaced(position: NDArray, gap: float) -> NDArray:
    """The indices, in order, of positions that are at least `gap` apart."""
    kept: list[int] = []
    for index in np.argsort(position, kind="stable"):
        if not kept or position[index] - position[kept[-1]] >= gap:
            kept.append(index)
    return np.array(kept)
