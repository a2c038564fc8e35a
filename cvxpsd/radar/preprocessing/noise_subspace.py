"""The noise subspace: the part of a gate's samples that no source can explain.

It should hold white noise alone. If it does, it gives the noise variance. If it does not, the
array is not as it was described, or there are echoes outside the user's angles.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.model.mixing import apply
from cvxpsd.model.window import dft
from cvxpsd.radar.preprocessing.array import Array
from cvxpsd.radar.support.energy import row_energy

_MAX_ECHO = 0.2  # of the noise: a mode that the sources can fill no more than this is left to noise
_SPHERICITY_SIGMAS = 5.0  # standard deviations by which it must differ from white noise in space
_LOG_ODDS = 7.0  # minus the log of the chance that white noise seems correlated in time
_FILTER_CORRELATION = 0.05  # between pulses, which a receiver's own filter may give
_UNEVEN_NOISE = 0.1  # the squared relative spread of the elements' noise that passes for white
_ROUNDING = 1e-10  # of a gate's energy


@dataclass(frozen=True, eq=False)
class NoiseSubspace:
    """The residual of one gate, or of stacked ones, once the sources' modes are projected out.

    Attributes:
        y: (..., J, M, L).
        rank: how many directions in space it spans.
        samples: how many independent ones it has in time.
        rounding: an energy that is too small, beside the gate's, to mean anything.
    """

    y: NDArray
    rank: NDArray
    samples: NDArray
    rounding: NDArray

    @classmethod
    def of(
        cls, y: NDArray, array: Array, modes: NDArray, beams: NDArray, samples: NDArray
    ) -> "NoiseSubspace":
        """What lies outside the array's modes, or in those too weak to hold an echo.

        `y` is as `array.to_real_form` gives it. The others are as a `Gate` has them.
        """
        elements = y.shape[-2]
        index = np.arange(modes.shape[-2])
        mode_energy = row_energy(modes)
        total = row_energy(y).sum(axis=-1)
        outside = np.zeros_like(total)
        if elements > len(index):
            outside = (total - mode_energy.sum(axis=-1)).clip(0)
        # The noise energy in a mode, if that mode and all weaker ones held nothing else.
        in_weaker_modes = np.cumsum(mode_energy[..., ::-1], axis=-1)[..., ::-1]
        noise = (outside[..., None] + in_weaker_modes) / (elements - index)
        # No source is stronger than a beam that points at it, which bounds each mode's echo.
        echo = row_energy(beams) / array.gain**2 @ abs(array.modes.T) ** 2
        signal_rank = np.where(echo > _MAX_ECHO * noise, index, 0).max(axis=-1) + 1

        used = slice(signal_rank.max())
        is_signal = index[used] < signal_rank[..., None]
        residual = apply(array.basis[:, used], modes[..., used, :] * is_signal[..., None, :, None])
        np.subtract(y, residual, out=residual)
        return cls(residual, elements - signal_rank, samples, _ROUNDING * total)

    def __getitem__(self, rows: Any) -> "NoiseSubspace":
        fields = self.y, self.rank, self.samples, self.rounding
        picked = NoiseSubspace(*(np.asarray(each)[rows] for each in fields))
        vars(picked).update(non_white=self.non_white[rows], energy=self.energy[rows])
        return picked

    @cached_property
    def energy(self) -> NDArray:
        return row_energy(self.y).sum(axis=-1)

    @property
    def variance(self) -> NDArray:
        """That of one element's noise, if noise is all there is."""
        return self.energy / (np.maximum(self.rank, 1) * self.samples)

    def periodogram(self, taper: NDArray) -> NDArray:
        """(..., L), on the scale of `variance`."""
        summed = (abs(dft(self.y * taper)) ** 2).mean(axis=-3).sum(axis=-2)
        return summed / np.maximum(self.rank, 1)[..., None]

    @property
    def is_white(self) -> NDArray:
        return self.non_white == 0

    @cached_property
    def non_white(self) -> NDArray:
        """At least this share of it is not white, across the array or in time. Zero if unsure."""
        tested = np.asarray((self.rank > 0) & (self.samples > 1) & (self.energy > self.rounding))
        if not tested.any():
            return np.zeros(tested.shape)
        scale = np.where(tested, self.energy + 1e-300, np.inf)[..., None, None, None] ** -0.5
        parts = np.ascontiguousarray(self.y).view(float) * scale
        x = parts.astype(np.float32).view(np.complex64)
        return np.where(tested, np.maximum(self._non_sphericity(x), self._correlation(x)), 0)

    def _correlation(self, x: NDArray) -> NDArray:
        """That of each pulse of x with the last, less what white noise may show. x has energy 1."""
        trials, _, pulses = x.shape[-3:]
        correlation = abs(np.vecdot(x[..., 1:], x[..., :-1]).sum(axis=(-2, -1)))
        by_chance = np.sqrt(_LOG_ODDS / (np.maximum(self.rank, 1.0) * self.samples))
        # A clutter filter colours the noise, by no more than the share of samples that it takes.
        allowed = by_chance + trials * pulses / self.samples - 1 + _FILTER_CORRELATION
        return correlation - allowed

    def _non_sphericity(self, x: NDArray) -> NDArray:
        """The root of John's statistic, less what white noise may show. x has energy 1.

        The statistic is Σλ² / (Σλ)², over the eigenvalues λ of the sample covariance. For n samples
        of white noise in d dimensions, its mean and its variance are known.
        """
        trials, elements, pulses = x.shape[-3:]
        snapshots = x.swapaxes(-3, -2).reshape(*x.shape[:-3], elements, -1)
        adjoint = snapshots.conj().mT
        gram = adjoint @ snapshots if trials * pulses < elements else snapshots @ adjoint
        statistic = np.vecdot(gram, gram).real.sum(axis=-1)

        d = np.maximum(self.rank, 1.0)
        n = self.samples
        size = d * n + 1.0
        mean = (d + n) / size
        variance = 2 * (d**2 - 1.0) * (n**2 - 1.0) / (size**2 * (size + 1) * (size + 2))
        excess = statistic - mean - _SPHERICITY_SIGMAS * np.sqrt(variance)
        return np.sqrt((excess - _UNEVEN_NOISE / elements).clip(0))
