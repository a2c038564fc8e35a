"""The penalties. Each is declared once, here, and every backend reads the declaration.

`EXAMPLES` is what the conformance suite runs; it fails if a class in this file has none.
"""

from collections.abc import Callable, Sequence
from math import comb
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxpsd.model.norms import AXES, Norm, Stencil, along, checked_weights, total
from cvxpsd.model.parameters import is_cvxpy
from cvxpsd.model.terms import Penalty
from cvxpsd.model.variables import SYMBOLS, checked_names
from cvxpsd.support import checks

_SYMBOLS = {"frequency": "D", "source": "Dₙ", "gate": "D_g"}
_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def difference(order: int, axis: str = "frequency") -> Stencil:
    """Dʳ, where row k of D gives x[k+1] − x[k]."""
    taps = tuple((-1) ** (order - i) * comb(order, i) for i in range(order + 1))
    return Stencil(taps, axis)


def diff(x: Any, order: int = 1, axis: str = "frequency") -> Any:
    """Dʳx as TV has it, for a NumPy array or a CVXPY expression (N, L) or (G, N, L).

    Along "frequency" it is periodic, unlike `cvxpy.diff`, and keeps the shape. Along "source" or
    "gate" it gives `order` fewer.
    """
    axis = checks.choice("axis", axis, AXES)
    stencil = difference(checks.count("order", order), axis)
    x = x if is_cvxpy(x) else np.asarray(x)
    if x.ndim < -AXES[axis] or x.shape[AXES[axis]] <= stencil.lost_rows:
        raise ValueError(
            f"x must have shape (N, L) or (G, N, L), and over {stencil.lost_rows} along {axis};"
            f" got {x.shape}"
        )
    return stencil([x])


class TV(Penalty):
    """Total variation: the sum of the absolute differences between neighbours, Σ |weights ⊙ Dʳσ|.

    Args:
        order: r, how many times the difference is taken. One favours flat steps, and two, the
            paper's choice, favours straight pieces.
        weights: a factor ≥ 0 on each difference. They broadcast to σ's shape along frequency,
            and to `order` fewer along the other axes. They may be a CVXPY Parameter.
        axis: "frequency", where the differences wrap around; "source" or "gate", where they do
            not; or "both". That is the isotropic Σ weights ⊙ √((Dʳσ)² + (Dₙʳσ)²) over frequency and
            source, in which a difference past the last source is zero.
    """

    def __init__(
        self, order: int = 1, weights: ArrayLike | None = None, axis: str = "frequency"
    ) -> None:
        self.order = checks.count("order", order)
        self.axis = checks.choice("axis", axis, (*AXES, "both"))
        self.weights = None if weights is None else checked_weights("weights", weights)

    def _along(self, axis: str) -> Norm:
        return Norm((difference(self.order, axis),), 1.0 if self.weights is None else self.weights)

    def norms(self) -> list[Norm] | None:
        return None if self.axis == "both" else [self._along(self.axis)]

    def expression(self, sigma: Any) -> Any:
        if self.axis != "both":
            return super().expression(sigma)
        import cvxpy as cp

        sources = sigma.shape[-2]
        across = difference(self.order, "source").matrix(sources)
        across.resize(sources, sources)
        steps = diff(sigma, self.order), along(-2, across, sigma)
        lengths = cp.norm(cp.vstack([cp.vec(each, order="C") for each in steps]), 2, axis=0)
        by_bin = cp.reshape(lengths, sigma.shape, order="C")
        return total(cp.multiply(self._along("frequency").weights, by_bin), sigma.ndim - 2)

    def check(self, *shape: int) -> None:
        if self.axis == "both":
            TV(self.order, axis="source").check(*shape)
            TV(self.order, self.weights).check(*shape)
        super().check(*shape)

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
        # Where the differences do not wrap, a last tap of zero leaves out the variable's last row.
        unused = () if self.axis == "frequency" else (0,)
        slope = Stencil((-1, *unused), self.axis, variable=1)
        change_of_slope = Stencil((-1, 1, *unused), self.axis, variable=1)
        return [Norm((difference(1, self.axis), slope)), Norm((change_of_slope,), self.ratio)]

    def __repr__(self) -> str:
        d = _SYMBOLS[self.axis]
        return f"min_w(‖{d}σ − w‖₁ + {self.ratio:g}·‖{d}w‖₁)"


class Custom(Penalty):
    """Any convex penalty: `f` takes CVXPY expressions, and returns a scalar one.

    Variables that `f` creates are minimised over. It may instead return each source's own penalty
    (N,), or each gate's (G,) or (G, N). Those are summed, unless each has its own bound.

    Args:
        f: the function.
        of: what it takes: "sigma" (N, L); the complex "u" (J, N, L); or a tuple of both. As a
            `loss` it takes the complex residual, in the shape of y.
    """

    def __init__(self, f: Callable[..., Any], of: str | Sequence[str] = "sigma") -> None:
        self.f = checks.function(f)
        self.of = checked_names(of)

    def expression(self, sigma: Any, *others: Any) -> Any:
        from cvxpsd.model.validation import call

        expression = call(self, (sigma, *others))
        is_one_number = is_cvxpy(expression) and expression.ndim and expression.size == 1
        has_leading_axes = is_one_number and expression.shape == sigma.shape[: expression.ndim]
        return expression.sum() if is_one_number and not has_leading_axes else expression

    def __repr__(self) -> str:
        return f"{checks.name_of(self.f)}({', '.join(SYMBOLS[name] for name in self.of)})"


EXAMPLES: list[Penalty] = [
    TV(),
    TV(order=3),
    TV(order=2, axis="source"),
    TV(axis="both"),
    TGV(ratio=2),
    TGV(ratio=2, axis="source"),
]
