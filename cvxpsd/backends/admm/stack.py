"""A model's declared penalties as one stack of linear operators."""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.backends.admm import kernels
from cvxpsd.model.norms import Norm, renumber, variable_count
from cvxpsd.model.objective import Model


class Stack:
    """A model's norms in one stack (B, N, L). One along "source" is padded with rows of zeros."""

    def __init__(self, model: Model) -> None:
        self.relative = model.relative
        self.trials, sources, pulses = model.data.shape
        self.norms: list[Norm] = []
        # Each term's norms, and its bound.
        self.spans: list[tuple[slice, float | NDArray | None]] = []
        for term in model.terms:
            first = len(self.norms)
            self.norms += renumber(term.penalty.norms() or [], variable_count(self.norms))
            self.spans.append((slice(first, len(self.norms)), term.alpha))
        self.variables = variable_count(self.norms)
        self.weights = np.zeros((len(self.norms), sources, pulses))
        self.shape: tuple[int, ...] = self.weights.shape
        self.across: dict[int, NDArray] = {}  # (N, N) for each norm along "source"
        entries = []
        for i, norm in enumerate(self.norms):
            rows = norm.shape(sources, pulses)[0]
            self.weights[i, :rows] = norm.weights
            for s in norm.stencils:
                if s.axis == "source":
                    self.across[i] = np.pad(
                        s.matrix(sources).toarray(), ((0, sources - rows), (0, 0))
                    )
                else:
                    entries += [(i, s.variable, k % pulses, tap) for k, tap in enumerate(s.taps)]
        self.table = np.array([entry[:3] for entry in entries], np.int64).reshape(-1, 3)
        self.taps = np.array([entry[3] for entry in entries], float)
        self.transposed = np.ascontiguousarray(self.table[:, [1, 0, 2]] * (1, 1, -1))
        # What each norm does to each variable at each frequency of the real FFT: (B, V, L/2 + 1).
        self.symbol = np.zeros((len(self.norms), self.variables, pulses // 2 + 1), complex)
        for i, variable, shift, tap in entries:
            self.symbol[i, variable] += tap * np.exp(2j * np.pi * shift * np.fft.rfftfreq(pulses))
        self.orders = np.array([max(len(s.taps) for s in n.stencils) - 1 for n in self.norms])
        self.lengths = np.array(
            [2 * sources if i in self.across else pulses for i in range(len(self.norms))]
        )

    def adjoint(self, stack: NDArray) -> NDArray:
        out = np.zeros((self.variables, *stack.shape[1:]))
        kernels.add_stencils(out, np.ascontiguousarray(stack), self.transposed, self.taps)
        for i, matrix in self.across.items():
            out[0] += matrix.T @ stack[i]
        return out

    def row_units(self, unit: NDArray) -> NDArray:
        """The size (B, N, 1) of each row, if source n has size unit[n]."""
        rows = np.tile(unit, (len(self.norms), 1))
        for i, matrix in self.across.items():
            total = abs(matrix).sum(axis=1)
            np.divide(abs(matrix) @ unit, total, out=rows[i], where=total > 0)
        return rows[..., None]
