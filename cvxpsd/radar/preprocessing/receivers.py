"""The little that screening needs to know about an array."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft


class Receivers:
    """M elements, and B beams with low sidelobes that cover the whole sky.

    Args:
        off: (M,), true for the elements that are known to be dead.
        power: (M,), what each element would receive from even weather, in any unit.
        beams: (B, M), the weights of each beam, for the samples as they were recorded.
        by_fft: whether the elements are evenly spaced, and so many that an FFT forms beams faster.
    """

    def __init__(self, off: NDArray, power: NDArray, beams: NDArray, by_fft: bool) -> None:
        self.off = off
        self.power = power
        self.beams = beams
        self._by_fft = by_fft
        self._weights = (beams.T / abs(beams).max()).astype(np.complex64, order="C")

    def beamform(self, samples: NDArray) -> NDArray:
        """Turn single-precision samples (K, M) into beams (K, about B), to an arbitrary scale."""
        if self._by_fft:
            tapered = samples * self._weights[:, 0]
            return fft.fft(tapered, fft.next_fast_len(len(self.off)))
        return samples @ self._weights
