"""The linear step in σ and the auxiliary variables, which the DFT makes diagonal."""

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import fft

_DENSE = 160  # up to this many unknowns per source, a matrix product beats two FFTs


class Circulant:
    """Solves (H + coupling) x = b, for x and b of shape (V, N, L).

    H acts alike on each source, and is given as a Hermitian V × V matrix for each frequency of the
    real FFT. `coupling` (N, N) acts alike on each bin of variable 0, and is symmetric in the
    inner product weighted by `unit`.
    """

    def __init__(
        self,
        symbol: NDArray,
        coupling: NDArray | None,
        unit: NDArray,
        pulses: int,
        dtype: DTypeLike,
    ) -> None:
        self.pulses, self.turn, self.dense = pulses, None, None
        system = symbol[None]
        if coupling is not None:
            root = np.sqrt(unit)
            shifts, turn = np.linalg.eigh(root[:, None] * coupling / root)
            self.turn = (turn.T * root).astype(dtype), (turn / root[:, None]).astype(dtype)
            system = np.repeat(system, len(unit), axis=0)
            system[..., 0, 0] += np.maximum(shifts, 0)[:, None]
        variables = symbol.shape[-1]
        inverse = (1 / system if variables == 1 else np.linalg.inv(system)).transpose(2, 3, 0, 1)
        self.inverse = np.ascontiguousarray(inverse, np.result_type(dtype, 1j))
        if coupling is None and variables * pulses <= _DENSE:
            response = fft.irfft(inverse[:, :, 0], pulses)
            response[abs(response) < 1e-20] = 0  # subnormal numbers are slow
            lag = np.arange(pulses) - np.arange(pulses)[:, None]
            self.dense = np.ascontiguousarray(response[..., lag], dtype)

    def __call__(self, b: NDArray, out: NDArray) -> None:
        if self.dense is not None:
            np.matmul(b[0], self.dense[:, 0], out=out)
            for j in range(1, len(b)):
                out += b[j] @ self.dense[:, j]
            return
        spectra = fft.rfft(b if self.turn is None else self.turn[0] @ b)
        solved = self.inverse[:, 0] * spectra[0]
        for j in range(1, len(b)):
            solved += self.inverse[:, j] * spectra[j]
        x = fft.irfft(solved, self.pulses)
        out[:] = x if self.turn is None else self.turn[1] @ x
