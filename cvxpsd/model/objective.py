"""The whole model, with its inputs already checked."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cvxpsd.model.mixing import Observation, energy
from cvxpsd.model.terms import Term


@dataclass(frozen=True, eq=False)
class Model:
    """Minimise data(u) + λ Σ φ(u, σ) + costs(σ), subject to bounds(σ) and σ ≥ 0."""

    data: Observation
    lam: float
    terms: tuple[Term, ...]

    def is_declared(self) -> bool:
        """Whether every penalty is a sum of norms."""
        return all(term.penalty.norms() is not None for term in self.terms)

    def is_zero(self) -> bool:
        """A sufficient test for σ = 0: no bin would gain more from the data than it pays in φ."""
        return self.is_declared() and self.data.strongest <= self.lam

    def amplitude(self) -> float:
        """A positive guess at the size of σ."""
        return self.data.amplitude() or self.lam / self.data.mixing.norm**2

    def objective(self, u: NDArray, sigma: NDArray) -> float:
        """The value at u (J, N, L) and σ (N, L), whether or not σ meets the bounds."""
        size = energy(u)
        if sigma.min() < 0 or size[sigma == 0].any():
            return np.inf
        phi = size / np.where(sigma > 0, 2 * sigma, 1) + len(u) * sigma / 2
        costs = sum(term.penalty.value(sigma) for term in self.terms if term.alpha is None)
        return self.data.value(u) + self.lam * float(phi.sum()) + costs
