"""The penalties. Each is declared once, here, and every backend reads the declaration.

`EXAMPLES` is what the conformance suite runs; it fails if a class in this file has none.
"""

from collections.abc import Callable
from math import comb
from typing import Any

from numpy.typing import ArrayLike

from cvxpsd.model.norms import Norm, Stencil
from cvxpsd.model.terms import Penalty
from cvxpsd.support import checks

_RAISED = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def difference(order: int, axis: str = "frequency", variable: int = 0) -> Stencil:
    """Dʳ, where row k of D gives x[k+1] − x[k]."""
    taps = tuple((-1) ** (order - i) * comb(order, i) for i in range(order + 1))
    return Stencil(taps, axis, variable)


class TV(Penalty):
    """Total variation, Σ |weights ⊙ Dʳσ|, where row k of D gives σ[k+1] − σ[k].

    Along "frequency" D is periodic and `weights` (≥ 0) broadcast to (N, L). Along "source" it is
    not, and they broadcast to (N − order, L).
    """

    def __init__(
        self, order: int = 1, weights: ArrayLike | None = None, axis: str = "frequency"
    ) -> None:
        self.order = checks.count("order", order)
        self.axis = checks.choice("axis", axis, ("frequency", "source"))
        self.weights = None if weights is None else checks.array("weights", weights, float)
        if self.weights is not None and self.weights.min() < 0:
            raise ValueError(f"weights must be >= 0, got {self.weights.min():g}")

    def norms(self) -> list[Norm]:
        weights = 1.0 if self.weights is None else self.weights
        return [Norm((difference(self.order, self.axis),), weights)]

    def __repr__(self) -> str:
        power = str(self.order).translate(_RAISED) * (self.order > 1)
        weights = "" if self.weights is None else "w ⊙ "
        return f"‖{weights}D{'ₙ' * (self.axis == 'source')}{power}σ‖₁"


class TGV(Penalty):
    """Total generalised variation: the least of ‖Dσ − w‖₁ + ratio ‖Dw‖₁ over w (N, L)."""

    def __init__(self, ratio: float = 1) -> None:
        self.ratio = checks.number("ratio", ratio)

    def norms(self) -> list[Norm]:
        return [
            Norm((difference(1), Stencil((-1,), variable=1))),
            Norm((difference(1, variable=1),), self.ratio),
        ]

    def __repr__(self) -> str:
        return f"min_w(‖Dσ − w‖₁ + {self.ratio:g}·‖Dw‖₁)"


class Custom(Penalty):
    """Any convex penalty: `f` takes σ as a CVXPY variable (N, L) and returns a scalar expression.

    Variables that `f` creates are minimised over.
    """

    def __init__(self, f: Callable[[Any], Any]) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function of a CVXPY variable, got {f!r}")
        self.f = f

    def norms(self) -> None:
        return None

    def expression(self, sigma: Any) -> Any:
        import cvxpy as cp

        found = self.f(sigma)
        if not isinstance(found, cp.Expression):
            raise TypeError(f"{self} must return a CVXPY expression, got {type(found).__name__}")
        if not found.is_scalar():
            raise ValueError(f"{self} is not scalar: it has shape {found.shape}; sum it")
        if found.is_complex() or not found.is_convex():
            raise ValueError(
                f"{self} is not convex by CVXPY's rules (DCP): it is"
                f" {'complex' if found.is_complex() else found.curvature.lower()}"
            )
        return cp.sum(found)

    def check(self, sources: int, pulses: int) -> None:
        import cvxpy as cp

        self.expression(cp.Variable((sources, pulses), nonneg=True))

    def __repr__(self) -> str:
        name = getattr(self.f, "__name__", "f")
        return f"{name if name.isidentifier() else 'f'}(σ)"


EXAMPLES: list[Penalty] = [TV(), TV(order=3), TV(order=2, axis="source"), TGV(ratio=2)]
