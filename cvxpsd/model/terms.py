"""The algebra of penalties: `w * P` is a cost, `P <= α` a bound, and `P + Q` a penalty."""

import math
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cvxpsd.model.norms import Norm, Stencil, is_by_source, renumber, variable_count
from cvxpsd.support import checks

__all__ = ["Norm", "Penalty", "Stencil"]  # as the manual of 0.1 imports them


class Penalty:
    """A convex function of σ (N, L). A subclass gives `norms`, and its formula as `__repr__`."""

    __array_ufunc__ = None  # so that a NumPy scalar times a penalty reaches __rmul__

    def norms(self) -> list[Norm] | None:
        """The norms whose sum, least over any auxiliary variables, is the penalty.

        None if it has no such form; it then overrides `expression`.
        """
        if type(self).expression is Penalty.expression:
            raise TypeError(
                f"{type(self).__name__} must define norms(), which returns a list of Norm. To write"
                " a penalty in CVXPY instead, use Custom(f)"
            )
        return None

    def expression(self, sigma: Any) -> Any:
        """The penalty as a CVXPY expression: a scalar, or (N,) with each source's own."""
        import cvxpy as cp

        norms = self.norms() or []
        variables = [sigma] + [cp.Variable(sigma.shape) for _ in range(1, variable_count(norms))]
        axis = 1 if is_by_source(norms) else None
        return sum(cp.sum(cp.multiply(n.weights, cp.abs(n(variables))), axis) for n in norms)

    def value(self, sigma: NDArray) -> float:
        """The penalty at σ. One with auxiliary variables costs a small conic solve."""
        return float(self.values(sigma).sum())

    def values(self, sigma: NDArray) -> NDArray:
        """The parts of `value`: each source's own (N,), if it has one."""
        norms = self.norms()
        if norms is not None and variable_count(norms) == 1:
            axis = 1 if is_by_source(norms) else None
            return np.asarray(sum((n.weights * abs(n([sigma]))).sum(axis) for n in norms))
        import cvxpy as cp

        # A sum of norms is homogeneous, so it can be solved for at the solver's own scale.
        unit = (float(sigma.max()) or 1.0) if norms else 1.0
        variable = cp.Variable(sigma.shape, nonneg=True)
        expression = self.expression(variable)
        if all(other is variable for other in expression.variables()):
            variable.value = sigma
        else:
            fixed = cp.Problem(cp.Minimize(cp.sum(expression)), [variable == sigma / unit])
            least = fixed.solve("CLARABEL")
            if not np.isfinite(least):
                return np.asarray(least)
        return unit * np.asarray(_without_indicators(expression).value)

    def check(self, sources: int, pulses: int) -> None:
        """Raise if the penalty does not fit σ of this shape."""
        norms = self.norms()
        if norms is not None and not (
            isinstance(norms, list | tuple) and all(isinstance(n, Norm) for n in norms)
        ):
            raise TypeError(
                f"{type(self).__name__}.norms() must return a list of Norm, got {norms!r}"
            )
        for norm in norms or []:
            shape = norm.shape(sources, pulses)
            given = np.shape(norm.weights)
            if shape[0] < 1:
                raise ValueError(
                    f"smoothness {self} needs at least {sources - shape[0] + 1} sources,"
                    f" got {sources}"
                )
            if not checks.broadcasts(given, shape):
                raise ValueError(f"weights must broadcast to shape {shape}, got {given}")

    def parts(self) -> tuple[tuple[float, "Penalty"], ...]:
        """The weights and the penalties of which this is the sum."""
        return ((1.0, self),)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(σ)"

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

    def __le__(self, alpha: ArrayLike) -> "Term":
        return Term(self, bound("the bound alpha", alpha))

    def __ge__(self, _: Any) -> NoReturn:
        raise TypeError(f"{self} can only be bounded from above, as in penalty <= alpha")


def _without_indicators(expression: Any) -> Any:
    """A solver meets a constraint only nearly, which would make its indicator infinite."""
    import cvxpy as cp

    if isinstance(expression, cp.transforms.indicator):
        return cp.Constant(0.0)
    parts = [_without_indicators(part) for part in expression.args]
    same = all(new is old for new, old in zip(parts, expression.args, strict=True))
    return expression if same else expression.copy(parts)


def bound(name: str, alpha: Any) -> float | NDArray:
    """A number, or one for each source. An infinite one bounds nothing."""
    if not isinstance(alpha, list | tuple) and not getattr(alpha, "ndim", 0):
        return math.inf if alpha == math.inf else checks.number(name, alpha, zero=True)
    alphas = checks.array(name, alpha, float, infinite=True)
    if alphas.ndim != 1 or alphas.min() < 0:
        raise ValueError(
            f"{name} must be a number >= 0, or one for each source; got shape {alphas.shape}"
            f" and a least value of {alphas.min():g}"
        )
    return alphas


@dataclass(frozen=True, repr=False)
class Sum(Penalty):
    """Σ weight · part. It is `weighted` if the user gave every weight, and is then a cost."""

    members: tuple[tuple[float, Penalty], ...]
    weighted: bool

    def parts(self) -> tuple[tuple[float, Penalty], ...]:
        return self.members

    def norms(self) -> list[Norm] | None:
        combined: list[Norm] = []
        for weight, part in self.members:
            norms = part.norms()
            if norms is None:
                return None
            combined += renumber(norms, variable_count(combined), weight)
        return combined

    def expression(self, sigma: Any) -> Any:
        import cvxpy as cp

        parts = [weight * part.expression(sigma) for weight, part in self.members]
        return sum(parts if all(part.ndim == 1 for part in parts) else map(cp.sum, parts))

    def value(self, sigma: NDArray) -> float:
        return sum(weight * part.value(sigma) for weight, part in self.members)

    def values(self, sigma: NDArray) -> NDArray:
        parts = [weight * part.values(sigma) for weight, part in self.members]
        return np.asarray(sum(parts if all(part.ndim for part in parts) else map(np.sum, parts)))

    def check(self, sources: int, pulses: int) -> None:
        for _, part in self.members:
            part.check(sources, pulses)

    def __repr__(self) -> str:
        return " + ".join(f"{p}" if w == 1 else f"{w:g}·{p}" for w, p in self.members)


@dataclass(frozen=True, repr=False, eq=False)
class Term:
    """The bound `penalty <= alpha`, or a cost if `alpha` is None."""

    penalty: Penalty
    alpha: float | NDArray | None = None

    @property
    def each(self) -> bool:
        """Whether each source has its own bound."""
        return isinstance(self.alpha, np.ndarray)

    def in_cvxpy(self, sigma: Any, alpha: Any) -> tuple[Any, list[Any]]:
        """Its cost and its constraints, with this in place of its own bound."""
        import cvxpy as cp

        expression = self.penalty.expression(sigma)
        if self.alpha is None:
            return cp.sum(expression), []
        return 0, [(expression if self.each else cp.sum(expression)) <= alpha]

    def check(self, sources: int, pulses: int) -> None:
        self.penalty.check(sources, pulses)
        if not isinstance(self.alpha, np.ndarray):
            return
        if len(self.alpha) != sources:
            raise ValueError(
                f"alpha must be one number, or one for each of the {sources} sources;"
                f" got {len(self.alpha)}"
            )
        norms = self.penalty.norms()
        if norms is not None:
            by_source = is_by_source(norms)
        else:
            import cvxpy as cp

            by_source = (
                self.penalty.expression(cp.Variable((sources, pulses), nonneg=True)).ndim == 1
            )
        if not by_source:
            raise ValueError(
                f"an alpha for each source needs a penalty with a value for each, and"
                f" {self.penalty} has one in all. Use TV along frequency, or"
                " Custom(lambda s: cp.sum(..., axis=1))"
            )

    def __repr__(self) -> str:
        if self.alpha is None:
            return f"{self.penalty}"
        return f"{self.penalty} ≤ {'αₙ' if self.each else format(self.alpha, 'g')}"
