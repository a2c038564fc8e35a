"""The part of a gate's samples that no source can explain. It should be white noise."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.model.mixing import apply
from cvxpsd.model.window import dft
from cvxpsd.radar.preprocessing.array import Array
from cvxpsd.radar.support.energy import row_energy

_QUIET = 0.2  # of the noise: a mode that the sources can fill no more than this counts as outside
_SURE = 5.0  # standard deviations by which the rest must differ from white noise
_RARE = 7.0  # minus the log of the chance that white noise seems correlated in time
_COLOURED = 0.05  # a correlation that a receiver's own filter may give
_ROUNDING = 1e-10  # of a gate's energy
_UNEVEN = 0.1  # the squared relative spread of the elements' noise that still passes for white


@dataclass(frozen=True, eq=False)
class NoiseSubspace:
    """Samples `y` (..., J, M, L) that span `modes` directions in space, and `samples` in time."""

    y: NDArray
    rank: NDArray
    samples: NDArray
    rounding: NDArray  # an energy that is too small, beside the gate's, to mean anything

    @classmethod
    def of(
        cls, y: NDArray, array: Array, modes: NDArray, beams: NDArray, samples: NDArray
    ) -> "NoiseSubspace":
        """What lies outside the array's modes, or in those too weak to hold an echo.

        `y` is as `array.to_real_form` gives it.
        """
        elements, index = y.shape[-2], np.arange(modes.shape[-2])
        found, total = row_energy(modes), row_energy(y).sum(axis=-1)
        # No source is stronger than a beam that points at it.
        echo = row_energy(beams) / array.gain**2 @ abs(array.modes.T) ** 2
        outside = (total - found.sum(axis=-1)).clip(0) * (elements > len(index))
        weaker = np.cumsum(found[..., ::-1], axis=-1)[..., ::-1]
        level = (outside[..., None] + weaker) / (elements - index)
        loud = ((echo > _QUIET * level) * index).max(axis=-1) + 1
        used = slice(loud.max())
        kept = modes[..., used, :] * (index[used] < loud[..., None])[..., None, :, None]
        rest = apply(array.basis[:, used], kept)
        np.subtract(y, rest, out=rest)
        return cls(rest, elements - loud, samples, _ROUNDING * total)

    def __getitem__(self, rows: Any) -> "NoiseSubspace":
        fields = self.y, self.rank, self.samples, self.rounding
        found = NoiseSubspace(*(np.asarray(each)[rows] for each in fields))
        vars(found).update(non_white=self.non_white[rows], energy=self.energy[rows])
        return found

    @cached_property
    def energy(self) -> NDArray:
        return row_energy(self.y).sum(axis=-1)

    @property
    def variance(self) -> NDArray:
        """The noise variance, if that is all there is."""
        return self.energy / (np.maximum(self.rank, 1) * self.samples)

    def periodogram(self, taper: NDArray) -> NDArray:
        """(..., L), on the scale of `level`."""
        summed = (abs(dft(self.y * taper)) ** 2).mean(axis=-3).sum(axis=-2)
        return summed / np.maximum(self.rank, 1)[..., None]

    @cached_property
    def non_white(self) -> NDArray:
        """At least this share of it is not white, across the array or in time. Zero if unsure.

        The greater of two tests gives it. One is the correlation of each pulse with the last. The
        other is John's test of sphericity: the sum of the squared eigenvalues of the covariance,
        over their squared sum, has a known mean and variance for white noise.
        """
        d, n = np.maximum(self.rank, 1.0), self.samples
        trials, elements, pulses = self.y.shape[-3:]
        tested = np.asarray((self.rank > 0) & (n > 1) & (self.energy > self.rounding))
        if not tested.any():
            return np.zeros(tested.shape)
        scale = np.where(tested, self.energy + 1e-300, np.inf)[..., None, None, None] ** -0.5
        x = (np.ascontiguousarray(self.y).view(float) * scale).astype(np.float32).view(np.complex64)
        alike = abs(np.vecdot(x[..., 1:], x[..., :-1]).sum(axis=(-2, -1)))
        # A clutter filter colours the noise, by no more than the share of samples that it takes.
        alike = alike - (np.sqrt(_RARE / (d * n)) + trials * pulses / n - 1 + _COLOURED)
        x = x.swapaxes(-3, -2).reshape(*tested.shape, elements, -1)
        gram = x.conj().mT @ x if trials * pulses < elements else x @ x.conj().mT
        mean, size = (d + n) / (d * n + 1), d * n + 1.0
        variance = 2 * (d**2 - 1.0) * (n**2 - 1.0) / (size**2 * (size + 1) * (size + 2))
        squares = np.vecdot(gram, gram).real.sum(axis=-1)
        excess = squares - mean - _SURE * np.sqrt(variance) - _UNEVEN / elements
        return np.asarray(tested * np.maximum(np.sqrt(excess.clip(0)), alike))
