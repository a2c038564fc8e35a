"""The penalties. Each is declared once, here, and every backend reads the declaration.

`EXAMPLES` is what the conformance suite runs; it fails if a class in this file has none.
"""

from collections.abc import Callable
from math import comb
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxpsd.model import validation
from cvxpsd.model.norms import AXES, Norm, Stencil
from cvxpsd.model.terms import Penalty
from cvxpsd.support import checks

_SYMBOLS = {"frequency": "D", "source": "Dₙ"}
_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def difference(order: int, axis: str = "frequency") -> Stencil:
    """Dʳ, where row k of D gives x[k+1] − x[k]."""
    taps = tuple((-1) ** (order - i) * comb(order, i) for i in range(order + 1))
    return Stencil(taps, axis)


def diff(x: Any, order: int = 1, axis: str = "frequency") -> Any:
    """Dʳx as TV has it, for a NumPy array or a CVXPY expression (N, L).

    Along "frequency" it is periodic, unlike `cvxpy.diff`, and keeps the shape. Along "source" it
    gives (N − order, L).
    """
    axis = checks.choice("axis", axis, AXES)
    stencil = difference(checks.count("order", order), axis)
    x = x if type(x).__module__.startswith("cvxpy") else np.asarray(x)
    if x.ndim == 1 and axis == "frequency":
        return stencil([x[None]])[0]
    if x.ndim != 2 or (axis == "source" and x.shape[0] <= order):
        raise ValueError(f"x must have shape (N, L), and N > order along source; got {x.shape}")
    return stencil([x])


class TV(Penalty):
    """Total variation: the sum of the absolute differences between neighbours, Σ |weights ⊙ Dʳσ|.

    Args:
        order: r, how many times the difference is taken. One favours flat steps, and two, the
            paper's choice, favours straight pieces.
        weights: a factor ≥ 0 on each difference. They broadcast to (N, L) along frequency, and to
            (N − order, L) across the sources.
        axis: "frequency", where the differences wrap around; "source", where they do not; or
            "both". That is the isotropic Σ weights ⊙ √((Dʳσ)² + (Dₙʳσ)²), with weights for (N, L),
            in which a difference past the last source is zero.
    """

    def __init__(
        self, order: int = 1, weights: ArrayLike | None = None, axis: str = "frequency"
    ) -> None:
        self.order = checks.count("order", order)
        self.axis = checks.choice("axis", axis, (*AXES, "both"))
        self.weights = None if weights is None else checks.array("weights", weights, float)
        if self.weights is not None and self.weights.min() < 0:
            raise ValueError(f"weights must be >= 0, got {self.weights.min():g}")

    def _along(self, axis: str) -> Norm:
        return Norm((difference(self.order, axis),), 1.0 if self.weights is None else self.weights)

    def norms(self) -> list[Norm] | None:
        return None if self.axis == "both" else [self._along(self.axis)]

    def expression(self, sigma: Any) -> Any:
        if self.axis != "both":
            return super().expression(sigma)
        import cvxpy as cp

        across = difference(self.order, "source").matrix(sigma.shape[0])
        across.resize(sigma.shape[0], sigma.shape[0])
        steps = [cp.vec(each, order="C") for each in (diff(sigma, self.order), across @ sigma)]
        weights = np.broadcast_to(self._along("frequency").weights, sigma.shape)
        return weights.ravel() @ cp.norm(cp.vstack(steps), 2, axis=0)

    def check(self, sources: int, pulses: int) -> None:
        if self.axis == "both":
            TV(self.order, axis="source").check(sources, pulses)
            TV(self.order, self.weights).check(sources, pulses)
        super().check(sources, pulses)

    def __repr__(self) -> str:
        power = str(self.order).translate(_SUPERSCRIPTS) if self.order > 1 else ""
        weights = "" if self.weights is None else "w ⊙ "
        if self.axis == "both":
            return f"‖{weights}(D{power}σ, Dₙ{power}σ)‖₂,₁"
        return f"‖{weights}{_SYMBOLS[self.axis]}{power}σ‖₁"


class TGV(Penalty):
    """Total generalised variation, which allows both slopes and sharp edges (Bredies et al. 2010).

    It is the least of ‖Dσ − w‖₁ + ratio ‖Dw‖₁ over all w, which acts as a guess at the slope.

    Args:
        ratio: a small one acts like `TV(order=2)`, and a large one like `TV()`.
        axis: of the differences D. Along "frequency" w is (N, L), and along "source" (N − 1, L).
    """

    def __init__(self, ratio: float = 1, axis: str = "frequency") -> None:
        self.ratio = checks.number("ratio", ratio)
        self.axis = checks.choice("axis", axis, AXES)

    def norms(self) -> list[Norm]:
        # Across the sources, a last tap of zero leaves out the last row of the variable.
        unused = (0,) if self.axis == "source" else ()
        slope = Stencil((-1, *unused), self.axis, variable=1)
        change_of_slope = Stencil((-1, 1, *unused), self.axis, variable=1)
        return [Norm((difference(1, self.axis), slope)), Norm((change_of_slope,), self.ratio)]

    def __repr__(self) -> str:
        d = _SYMBOLS[self.axis]
        return f"min_w(‖{d}σ − w‖₁ + {self.ratio:g}·‖{d}w‖₁)"


class Custom(Penalty):
    """Any convex penalty: `f` takes σ as a CVXPY variable (N, L) and returns a scalar expression.

    Variables that `f` creates are minimised over. It may instead return (N,), with each source's
    own penalty. Those are summed, unless each has its own bound.
    """

    def __init__(self, f: Callable[[Any], Any]) -> None:
        self.f = checks.function(f)

    def expression(self, sigma: Any) -> Any:
        import cvxpy as cp

        expression = validation.call(self, self.f, sigma)
        is_list = isinstance(expression, list | tuple) and len(expression) > 0
        if isinstance(expression[0] if is_list else expression, cp.Constraint):
            raise TypeError(
                f"{self} returns a constraint; write Constraint(f) in place of Custom(f)"
            )
        if not isinstance(expression, cp.Expression):
            raise TypeError(
                f"{self} must return a CVXPY expression, got {type(expression).__name__}"
            )
        if not expression.is_scalar() and expression.shape != sigma.shape[:1]:
            raise ValueError(f"{self} is not scalar: it has shape {expression.shape}; sum it")
        if expression.is_complex() or not expression.is_convex():
            raise ValueError(
                f"{self} is not convex by CVXPY's rules (DCP): it is"
                f" {'complex' if expression.is_complex() else expression.curvature.lower()}"
            )
        validation.check_built(self, expression)
        return expression if expression.shape in ((), sigma.shape[:1]) else cp.sum(expression)

    def check(self, sources: int, pulses: int) -> None:
        import cvxpy as cp

        self.expression(cp.Variable((sources, pulses), nonneg=True))

    def __repr__(self) -> str:
        return f"{checks.name_of(self.f)}(σ)"


EXAMPLES: list[Penalty] = [
    TV(),
    TV(order=3),
    TV(order=2, axis="source"),
    TV(axis="both"),
    TGV(ratio=2),
    TGV(ratio=2, axis="source"),
]
