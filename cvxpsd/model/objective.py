"""The whole model, with its inputs already checked."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.model.frozen import Template, for_gates
from cvxpsd.model.mixing import energy
from cvxpsd.model.norms import separate_axes, total, variable_count
from cvxpsd.model.observation import Observation
from cvxpsd.model.smoothness import Constraint, Terms
from cvxpsd.model.terms import Term
from cvxpsd.model.variables import Point, Variables

# Times λ: the penalty on moving σ, which is paid only if the other variables cannot be feasible.
_EXACT_PENALTY = 1e4
_SOLVER_NOISE = 1e-7  # of σ: a conic solve cannot tell a smaller distance from zero


def typical_lam(lam: float | NDArray) -> float:
    """The geometric mean of a λ for each bin."""
    return float(np.max(lam) if np.ptp(lam) == 0 else np.exp(np.log(lam).mean()))


@dataclass(frozen=True, eq=False)
class Model:
    """Minimise Σ λ φ(u, σ) + the costs, subject to the bounds, the constraints and σ ≥ 0.

    If no term takes the residual r, the costs include ½ ‖r‖². λ is `lam` times `relative`, which
    is (G·N, K) with a geometric mean of one, or None for ones.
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
        relative = None
        if np.ptp(lam):
            relative = data.from_user("sigma", lam / typical * np.ones(data.shapes.sigma))
        return cls(data, typical, *terms, relative)

    @property
    def lams(self) -> NDArray | float:
        """λ for each bin, or one for all."""
        return self.lam if self.relative is None else self.lam * self.relative

    @property
    def items(self) -> tuple[Term | Constraint, ...]:
        return *self.terms, *self.constraints

    @property
    def bounds(self) -> list[Term]:
        return [term for term in self.terms if term.alpha is not None]

    @cached_property
    def variables(self) -> Variables:
        """Those on which the terms are built."""
        return self.template.variables if self.template else self.data.variables()

    @property
    def own_variables(self) -> list[Any]:
        """What stands for each of the user's own variables."""
        return self.template.own if self.template else []

    def takes(self, name: str) -> bool:
        """Whether any term or constraint takes "u", or the "residual"."""
        return any(name in item.of for item in self.items)

    def is_declared(self) -> bool:
        """Whether every term is a sum of norms of σ."""
        return not self.constraints and all(t.penalty.norms() is not None for t in self.terms)

    def has_separate_gates(self) -> bool:
        """Whether it is declared, and no stencil or bound joins one gate to another."""
        axes = len(self.data.shapes.sigma)
        if self.data.gates == 1 or not self.is_declared():
            return False
        norms = [norm for term in self.terms for norm in term.penalty.norms() or []]
        return separate_axes(norms, axes) > 0 and all(term.alpha_shape for term in self.bounds)

    def for_gates(self, gates: slice) -> "Model":
        """Some gates alone, if the model `has_separate_gates`."""
        shape = self.data.shapes.sigma
        lam = self.lam if self.relative is None else np.reshape(self.lams, shape)[gates]
        terms = tuple(for_gates(term, gates, shape) for term in self.terms)
        return Model.of(self.data.for_gates(gates), lam, Terms(terms, (), None))

    def is_zero(self) -> bool:
        """A sufficient test for σ = 0: no bin would gain more from the data than it pays in φ."""
        if not self.is_declared() or self.data.first_matched_filter().max() > np.max(self.lams):
            return False
        return bool(np.all(self.data.matched_filter <= self.lams))

    def has_no_negative_cost(self) -> bool:
        costs = [term.penalty for term in self.terms if term.alpha is None]
        return all(
            each.norms() is not None or each._on(self.variables).is_nonneg() for each in costs
        )

    def has_auxiliaries(self) -> bool:
        """Whether a term has variables of its own, so that its value takes a conic solve."""
        parts = [part for term in self.terms for _, part in term.penalty.parts()]
        in_norms = any(variable_count(part.norms() or []) > 1 for part in parts)
        return in_norms or bool(self.own_variables)

    def in_cvxpy(self, numbers: Sequence[Any] | None = None) -> tuple[Any, list[Any]]:
        """The costs and constraints. `numbers` replace each bound, and multiply each cost."""
        numbers = numbers or [1 if term.alpha is None else term.alpha for term in self.terms]
        costs = 0
        constraints = [c for each in self.constraints for c in each._on(self.variables)]
        for term, number in zip(self.terms, numbers, strict=True):
            cost, bounds = term.in_cvxpy(self.variables, number)
            if bounds:
                constraints += bounds
            else:
                costs = costs + number * cost
        return costs, constraints

    def amplitude(self) -> float:
        """A positive guess at the size of σ."""
        return float(self.amplitudes().max())

    def amplitudes(self) -> NDArray:
        """The same for each gate, (G,)."""
        of_data = self.data.amplitudes
        return np.where(of_data > 0, of_data, self.lam / self.data.mixing.norm**2)

    def objective(self, u: NDArray, sigma: NDArray) -> float:
        """The value at u (J, G·N, K) and σ (G·N, K), whether or not they meet the constraints."""
        squared_norm = energy(u)
        if sigma.min() < 0 or squared_norm[sigma == 0].any():
            return np.inf
        phi = squared_norm / np.where(sigma > 0, 2 * sigma, 1) + len(u) * sigma / 2
        point = self._point(u, sigma)
        value = np.sum(self.lams * phi)
        if not self.takes("residual"):
            value += np.linalg.norm(point["residual"]) ** 2 / 2

        coupled = self._coupled
        costs = [term for term in self.terms if term.alpha is None]
        value += sum(term.penalty._values_at(point).sum() for term in costs if term not in coupled)
        if any(term in coupled for term in costs):
            from cvxpsd.model.auxiliaries import solve_near

            value += solve_near(coupled, point, _EXACT_PENALTY * self.lam)[0]
        return float(value)

    def violation(self, u: NDArray, sigma: NDArray) -> float:
        """The largest excess: over |α| for a bound, and over σ's largest value for the rest."""
        point = self._point(u, sigma)
        scale = float(sigma.max()) or self.amplitude()
        coupled = self._coupled
        excesses = [_excess(term, point, scale) for term in self.bounds if term not in coupled]
        if self.constraints or coupled:
            from cvxpsd.model.auxiliaries import solve_near
            from cvxpsd.model.values import excess

            alone = [each for each in self.constraints if each not in coupled]
            variables = Variables.like(point)
            excesses += [excess(each._on(variables), variables, point) / scale for each in alone]
            limits = [each for each in (*self.bounds, *self.constraints) if each in coupled]
            distance = solve_near(limits, point, 1.0)[1] / scale if limits else 0.0
            excesses.append(distance if distance > _SOLVER_NOISE else 0.0)
        return float(max(0.0, 0.0, *excesses))

    def _point(self, u: NDArray, sigma: NDArray) -> Point:
        values = {"sigma": sigma, "u": u, "residual": self.data.residual(u)}
        return {name: self.data.for_user(name, each) for name, each in values.items()}

    @cached_property
    def _coupled(self) -> list[Term | Constraint]:
        if not self.own_variables:
            return []
        from cvxpsd.model.auxiliaries import coupled

        return coupled(self.items, self.variables)


def _excess(bound: Term, point: Point, scale: float) -> float:
    values = np.asarray(total(bound.penalty._values_at(point), len(bound.alpha_shape)))
    alpha = np.asarray(bound.alpha)
    finite = np.isfinite(alpha)
    unit = np.where(alpha != 0, abs(alpha), scale)
    return float(((values[finite] - alpha[finite]) / unit[finite]).max(initial=0))
