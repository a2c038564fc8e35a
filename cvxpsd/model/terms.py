"""The algebra of penalties: `w * P` is a cost, `P <= α` a bound, and `P + Q` a penalty."""

import math
from dataclasses import dataclass
from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cvxpsd.model.norms import (
    AXES,
    Norm,
    Stencil,
    renumber,
    separate_axes,
    total,
    variable_count,
)
from cvxpsd.model.parameters import current, is_cvxpy, is_parameter, yield_products_to
from cvxpsd.model.variables import SYMBOLS, Point, Variables
from cvxpsd.support import checks

__all__ = ["Norm", "Penalty", "Stencil"]  # as the manual of 0.1 imports them


class Penalty:
    """A convex function of σ. A subclass gives `norms` or `expression`, and its `__repr__`.

    Attributes:
        of: what `expression` takes, in order, from "sigma", "u" and "residual".
    """

    of: tuple[str, ...] = ("sigma",)
    __array_ufunc__ = None  # so that a NumPy scalar times a penalty reaches __rmul__

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        yield_products_to(Penalty)
        return super().__new__(cls)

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
        """The penalty as a CVXPY expression: a scalar, or one for each gate or source."""
        import cvxpy as cp

        norms = self.norms() or []
        variables = [sigma] + [cp.Variable(sigma.shape) for _ in range(1, variable_count(norms))]
        kept = separate_axes(norms, sigma.ndim)
        return sum(total(cp.multiply(n.weights, cp.abs(n(variables))), kept) for n in norms)

    def _on(self, variables: Variables) -> Any:
        """`expression`, on those of the model's variables that it takes."""
        return self.expression(*variables.arguments(self.of))

    def value(self, sigma: ArrayLike, *others: ArrayLike) -> float:
        """The penalty at σ, or at what `of` names. Auxiliary variables cost a small conic solve."""
        return float(self.values(sigma, *others).sum())

    def values(self, sigma: ArrayLike, *others: ArrayLike) -> NDArray:
        """The parts of `value`: each gate's or each source's own, if it has one."""
        if 1 + len(others) != len(self.of):
            raise TypeError(f"{self} takes values for {self.of}, got {1 + len(others)}")
        point = {}
        for name, given in zip(self.of, (sigma, *others), strict=True):
            point[name] = checks.array(name, given, float if name == "sigma" else complex)
        if "sigma" in point:
            point["sigma"] = np.atleast_2d(point["sigma"])
            self._check(Variables.like(point))
        return self._values_at(point)

    def _values_at(self, point: Point) -> NDArray:
        norms = self.norms()
        if norms is None or variable_count(norms) > 1:
            from cvxpsd.model.values import least_values

            # A sum of norms is homogeneous, so it can be solved for at the solver's own scale.
            unit = (float(point["sigma"].max()) or 1.0) if norms else 1.0
            scaled = {name: values / unit for name, values in point.items()}
            variables = Variables.like(point)
            return unit * least_values(f"{self}", self._on(variables), variables, scaled)
        sigma = point["sigma"]
        kept = separate_axes(norms, sigma.ndim)
        return np.asarray(sum(total(n.frozen().weights * abs(n([sigma])), kept) for n in norms))

    def check(self, *shape: int) -> None:
        """Raise if the penalty does not fit σ of this shape."""
        norms = self.norms()
        if norms is None:
            return
        if not (isinstance(norms, list | tuple) and all(isinstance(n, Norm) for n in norms)):
            raise TypeError(
                f"{type(self).__name__}.norms() must return a list of Norm, got {norms!r}"
            )
        for norm in norms:
            for stencil in norm.stencils:
                self._check_room(stencil, shape)
            given = norm.weights.shape if is_cvxpy(norm.weights) else np.shape(norm.weights)
            if not checks.broadcasts(given, norm.shape_for(shape)):
                raise ValueError(
                    f"weights must broadcast to shape {norm.shape_for(shape)}, got {given}"
                )

    def _check_room(self, stencil: Stencil, shape: tuple[int, ...]) -> None:
        axis = AXES[stencil.axis]
        if len(shape) < -axis:
            raise ValueError(f"smoothness {self} runs along the gates, so it needs gates=True")
        if shape[axis] <= stencil.lost_rows:
            raise ValueError(
                f"smoothness {self} needs at least {stencil.lost_rows + 1} {stencil.axis}s,"
                f" got {shape[axis]}"
            )

    def _check(self, variables: Variables) -> None:
        """`check`; and if it is written in CVXPY, that it can be built and is convex."""
        if "sigma" in self.of:
            self.check(*variables.shapes["sigma"])
        if self.norms() is None:
            from cvxpsd.model.validation import check_expression

            check_expression(self, self._on(variables), variables.shapes.get("sigma", ()))

    def parts(self) -> tuple[tuple[Any, "Penalty"], ...]:
        """The weights and the penalties of which this is the sum."""
        return ((1.0, self),)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(SYMBOLS[name] for name in self.of)})"

    def __mul__(self, weight: Any) -> "Sum":
        name = "a penalty's weight"
        if not is_parameter(name, weight):
            weight = checks.number(name, weight, zero=True)
        elif weight.shape:
            raise ValueError(f"{name} must be one number, got a Parameter of shape {weight.shape}")
        return Sum(tuple((weight * w, part) for w, part in self.parts()), weighted=True)

    __rmul__ = __mul__

    def __add__(self, other: "Penalty") -> "Sum":
        if not isinstance(other, Penalty):
            raise TypeError(f"only a penalty adds to a penalty, got {other!r}; list other terms")
        weighted = all(isinstance(side, Sum) and side.weighted for side in (self, other))
        return Sum(self.parts() + other.parts(), weighted)

    def __radd__(self, other: Any) -> "Penalty":
        return self if isinstance(other, int) and other == 0 else self + other  # for sum()

    def __le__(self, alpha: Any) -> "Term":
        name = "the bound alpha"
        return Term(self, alpha if is_parameter(name, alpha) else self._bound(name, alpha))

    def __ge__(self, _: Any) -> NoReturn:
        raise TypeError(f"{self} can only be bounded from above, as in penalty <= alpha")

    def _bound(self, name: str, alpha: Any) -> float | NDArray:
        """A checked α. Only a penalty that is written in CVXPY can be negative."""
        return bound(name, alpha, signed=self.norms() is None)


def bound(name: str, alpha: Any, signed: bool = True) -> float | NDArray:
    """A number, or one for each gate or source. An infinite one bounds nothing."""
    alphas = checks.array(name, alpha, float, infinite=True)
    if isinstance(alpha, bool) or alphas.min() == -math.inf or (alphas.min() < 0 and not signed):
        wanted = "a number" if signed else "a finite number >= 0"
        raise ValueError(f"{name} must be {wanted}, got {alphas.min():g}")
    return alphas if alphas.ndim else float(alphas)


def as_text(number: Any) -> str:
    return str(number) if is_cvxpy(number) else f"{number:g}"


@dataclass(frozen=True, repr=False, eq=False)
class Sum(Penalty):
    """Σ weight · part. It is `weighted` if the user gave every weight, and is then a cost."""

    members: tuple[tuple[Any, Penalty], ...]
    weighted: bool

    def __post_init__(self) -> None:
        names = dict.fromkeys(name for _, part in self.members for name in part.of)
        object.__setattr__(self, "of", tuple(names))

    def parts(self) -> tuple[tuple[Any, Penalty], ...]:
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
        return _added([weight * part.expression(sigma) for weight, part in self.members])

    def _on(self, variables: Variables) -> Any:
        return _added([weight * part._on(variables) for weight, part in self.members])

    def _values_at(self, point: Point) -> NDArray:
        return _added([current(f"{self}", w) * part._values_at(point) for w, part in self.members])

    def check(self, *shape: int) -> None:
        for _, part in self.members:
            part.check(*shape)

    def _check(self, variables: Variables) -> None:
        for _, part in self.members:
            part._check(variables)

    def __repr__(self) -> str:
        texts = [(as_text(weight), part) for weight, part in self.members]
        return " + ".join(f"{part}" if w == "1" else f"{w}·{part}" for w, part in texts)


def _added(parts: list[Any]) -> Any:
    """Their sum, for each gate or source if all of them have a value for each."""
    kept = min(part.ndim for part in parts)
    return sum((total(part, kept) for part in parts[1:]), total(parts[0], kept))


@dataclass(frozen=True, repr=False, eq=False)
class Term:
    """The bound `penalty <= alpha`, or a cost if `alpha` is None."""

    penalty: Penalty
    alpha: Any = None

    @property
    def of(self) -> tuple[str, ...]:
        return self.penalty.of

    @property
    def alpha_shape(self) -> tuple[int, ...]:
        """() for one bound; otherwise each gate, or each source, has its own."""
        return getattr(self.alpha, "shape", ())

    def in_cvxpy(self, variables: Variables, alpha: Any) -> tuple[Any, list[Any]]:
        """Its cost and its constraints, with this in place of its own bound."""
        expression = total(self.penalty._on(variables), len(self.alpha_shape))
        return (expression, []) if self.alpha is None else (0, [expression <= alpha])

    def check(self, variables: Variables) -> None:
        self.penalty._check(variables)
        if not self.alpha_shape:
            return
        shape = variables.shapes["sigma"]
        if self.alpha_shape not in (shape[:1], shape[:-1]):
            sources = f"one for each of the {shape[-2]} sources"
            wanted = f"one for each of the {shape[0]} gates, or {shape[:2]} for each source"
            given = self.alpha_shape[0] if len(self.alpha_shape) == 1 else self.alpha_shape
            wanted = wanted if len(shape) == 3 else sources
            raise ValueError(f"alpha must be one number, or {wanted}; got {given}")
        norms = self.penalty.norms()
        kept = separate_axes(norms, len(shape)) if norms else self.penalty._on(variables).ndim
        if kept < len(self.alpha_shape):
            each = "source" if self.alpha_shape == shape[:-1] else "gate"
            raise ValueError(
                f"an alpha for each {each} needs a penalty with a value for each, and"
                f" {self.penalty} has {'one for each gate' if kept else 'one in all'}. Use TV along"
                " frequency, or Custom(lambda s: cp.sum(..., axis=-1))"
            )

    def __repr__(self) -> str:
        if self.alpha is None:
            return f"{self.penalty}"
        return f"{self.penalty} ≤ {'αₙ' if self.alpha_shape else as_text(self.alpha)}"
