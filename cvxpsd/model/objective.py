"""The whole model, with its inputs already checked."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.model import auxiliaries
from cvxpsd.model.frozen import Template
from cvxpsd.model.mixing import energy
from cvxpsd.model.observation import Observation
from cvxpsd.model.smoothness import Constraint, Terms
from cvxpsd.model.terms import Term


def typical_lam(lam: float | NDArray) -> float:
    """The geometric mean of a λ for each bin."""
    return float(np.max(lam) if np.ptp(lam) == 0 else np.exp(np.log(lam).mean()))


@dataclass(frozen=True, eq=False)
class Model:
    """Minimise data(u) + Σ λ φ(u, σ) + costs(σ), subject to bounds(σ), constraints and σ ≥ 0.

    λ is `lam` times `relative`, which is (N, L) with a geometric mean of one, or None for ones.
    """

    data: Observation
    lam: float
    terms: tuple[Term, ...] = ()
    constraints: tuple[Constraint, ...] = ()
    template: Template | None = None
    relative: NDArray | None = None

    @classmethod
    def of(cls, data: Observation, lam: float | NDArray, terms: Terms) -> "Model":
        typical = typical_lam(lam)
        relative = None if np.ptp(lam) == 0 else lam / typical * np.ones(data.shape[1:])
        return cls(data, typical, *terms, relative)

    @property
    def lams(self) -> NDArray | float:
        """λ for each bin (N, L), or one for all."""
        return self.lam if self.relative is None else self.lam * self.relative

    @property
    def bounds(self) -> list[Term]:
        return [term for term in self.terms if term.alpha is not None]

    def own_variables(self, sigma: Any) -> list[Any]:
        """What stands for each of the user's own variables, in the terms built on this σ."""
        return self.template.on(sigma)[1] if self.template else []

    def is_declared(self) -> bool:
        """Whether every term is a sum of norms."""
        return not self.constraints and all(t.penalty.norms() is not None for t in self.terms)

    def is_zero(self) -> bool:
        """A sufficient test for σ = 0: no bin would gain more from the data than it pays in φ."""
        return self.is_declared() and bool(np.all(self.data.matched_filter <= self.lams))

    def in_cvxpy(self, sigma: Any, numbers: Sequence[Any] | None = None) -> tuple[Any, list[Any]]:
        """The costs and constraints. `numbers` replace each bound, and multiply each cost."""
        numbers = numbers or [1 if term.alpha is None else term.alpha for term in self.terms]
        total = 0
        constraints = [c for each in self.constraints for c in each.constraints(sigma)]
        for term, number in zip(self.terms, numbers, strict=True):
            cost, bounds = term.in_cvxpy(sigma, number)
            if bounds:
                constraints += bounds
            else:
                total = total + number * cost
        return total, constraints

    def amplitude(self) -> float:
        """A positive guess at the size of σ."""
        return float(self.amplitudes().max())

    def amplitudes(self) -> NDArray:
        """The same for each gate, (G,)."""
        of_data = self.data.amplitudes
        return np.where(of_data > 0, of_data, self.lam / self.data.mixing.norm**2)

    def objective(self, u: NDArray, sigma: NDArray) -> float:
        """The value at u (J, N, L) and σ (N, L), whether or not σ meets the constraints."""
        squared_norm = energy(u)
        if sigma.min() < 0 or squared_norm[sigma == 0].any():
            return np.inf
        phi = squared_norm / np.where(sigma > 0, 2 * sigma, 1) + len(u) * sigma / 2
        costs = auxiliaries.costs(self.terms, self.constraints, sigma, self.lam)
        return (
            float(np.linalg.norm(self.data.residual(u))) ** 2 / 2
            + float(np.sum(self.lams * phi))
            + costs
        )

    def violation(self, sigma: NDArray) -> float:
        """The largest relative excess of σ (N, L) over a bound or a constraint, or 0."""
        scale = float(sigma.max()) or self.amplitude()
        return auxiliaries.violation(self.terms, self.constraints, sigma, scale)
