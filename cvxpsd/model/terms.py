"""The algebra of penalties: `w * P` is a cost, `P <= α` a bound, and `P + Q` a penalty."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.model.norms import Norm, Stencil, renumber, variable_count
from cvxpsd.support import checks

__all__ = ["Norm", "Penalty", "Stencil"]  # as the manual of 0.1 imports them


class Penalty:
    """A convex function of σ (N, L). A subclass gives `norms` and `__repr__`, its formula."""

    __array_ufunc__ = None  # so that a NumPy scalar times a penalty reaches __rmul__

    def norms(self) -> list[Norm] | None:
        """The norms whose sum, least over any auxiliary variables, is the penalty.

        None if it has no such form; it then overrides `expression`.
        """
        raise NotImplementedError

    def expression(self, sigma: Any) -> Any:
        """The penalty as a CVXPY expression."""
        import cvxpy as cp

        norms = self.norms() or []
        variables = [sigma] + [cp.Variable(sigma.shape) for _ in range(1, variable_count(norms))]
        return sum(cp.sum(cp.multiply(n.weights, cp.abs(n(variables)))) for n in norms)

    def value(self, sigma: NDArray) -> float:
        """The penalty at σ. One with auxiliary variables costs a small conic solve."""
        norms = self.norms()
        if norms is not None and variable_count(norms) == 1:
            return float(sum((n.weights * abs(n([sigma]))).sum() for n in norms))
        import cvxpy as cp

        # A sum of norms is homogeneous, so it can be solved for at the solver's own scale.
        unit = (float(sigma.max()) or 1.0) if norms else 1.0
        variable = cp.Variable(sigma.shape, nonneg=True)
        expression = self.expression(variable)
        if all(other is variable for other in expression.variables()):
            variable.value = sigma
            return float(np.sum(expression.value))
        fixed = cp.Problem(cp.Minimize(expression), [variable == sigma / unit])
        return unit * float(fixed.solve("CLARABEL"))

    def check(self, sources: int, pulses: int) -> None:
        """Raise if the penalty does not fit σ of this shape."""
        for norm in self.norms() or []:
            shape, given = norm.shape(sources, pulses), np.shape(norm.weights)
            if shape[0] < 1:
                raise ValueError(
                    f"smoothness {self} needs at least {sources - shape[0] + 1} sources,"
                    f" got {sources}"
                )
            fits = all(g in (1, s) for g, s in zip(given[::-1], shape[::-1], strict=False))
            if len(given) > 2 or not fits:
                raise ValueError(f"weights must broadcast to shape {shape}, got {given}")

    def parts(self) -> tuple[tuple[float, "Penalty"], ...]:
        return ((1.0, self),)

    def __mul__(self, weight: float) -> "Sum":
        weight = checks.number("a penalty's weight", weight, zero=True)
        return Sum(tuple((weight * w, part) for w, part in self.parts()), weighted=True)

    __rmul__ = __mul__

    def __add__(self, other: "Penalty") -> "Sum":
        if not isinstance(other, Penalty):
            raise TypeError(f"only a penalty adds to a penalty, got {other!r}; list other terms")
        weighted = all(isinstance(side, Sum) and side.weighted for side in (self, other))
        return Sum(self.parts() + other.parts(), weighted)

    def __radd__(self, other: Any) -> "Penalty":
        return self if isinstance(other, int) and other == 0 else self + other  # for sum()

    def __le__(self, alpha: float) -> "Term":
        return Term(self, checks.number("the bound alpha", alpha, zero=True))


@dataclass(frozen=True, repr=False)
class Sum(Penalty):
    """Σ weight · part. It is `weighted` if the user gave every weight, and is then a cost."""

    members: tuple[tuple[float, Penalty], ...]
    weighted: bool

    def parts(self) -> tuple[tuple[float, Penalty], ...]:
        return self.members

    def norms(self) -> list[Norm] | None:
        found: list[Norm] = []
        for weight, part in self.members:
            if (norms := part.norms()) is None:
                return None
            found += renumber(norms, variable_count(found), weight)
        return found

    def expression(self, sigma: Any) -> Any:
        return sum(weight * part.expression(sigma) for weight, part in self.members)

    def value(self, sigma: NDArray) -> float:
        return sum(weight * part.value(sigma) for weight, part in self.members)

    def check(self, sources: int, pulses: int) -> None:
        for _, part in self.members:
            part.check(sources, pulses)

    def __repr__(self) -> str:
        return " + ".join(f"{p}" if w == 1 else f"{w:g}·{p}" for w, p in self.members)


@dataclass(frozen=True, repr=False)
class Term:
    """The bound `penalty <= alpha`, or a cost if `alpha` is None."""

    penalty: Penalty
    alpha: float | None = None

    def __repr__(self) -> str:
        return f"{self.penalty}" if self.alpha is None else f"{self.penalty} ≤ {self.alpha:g}"


Smoothness = Term | Penalty | Sequence[Term | Penalty] | None


def is_bare(term: Term) -> bool:
    """Whether the user gave neither a weight nor a bound."""
    return term.alpha is None and not (isinstance(term.penalty, Sum) and term.penalty.weighted)


def as_terms(smoothness: Smoothness, sources: int, pulses: int) -> tuple[Term, ...]:
    if smoothness is None:
        return ()
    terms = []
    for item in smoothness if isinstance(smoothness, list | tuple) else [smoothness]:
        if not isinstance(item, Term | Penalty):
            raise TypeError(
                "smoothness must be None, a term such as TV() <= 10 or 0.5 * TV(), or a list of"
                f" terms; got {item!r}"
            )
        terms.append(item if isinstance(item, Term) else Term(item))
        terms[-1].penalty.check(sources, pulses)
    return tuple(terms)
