"""σ, u and the residual as CVXPY has them, for the terms that are written in it."""

import math
import weakref
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.support import checks

NAMES = "sigma", "u", "residual"
SYMBOLS = {"sigma": "σ", "u": "u", "residual": "r"}

Point = Mapping[str, NDArray]  # values for some of the names, in the user's shapes

# The variables that `Problem.to_cvxpy` has given out, by their id. No other problem can use them.
handed_out: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


def checked_names(of: str | Sequence[str]) -> tuple[str, ...]:
    """The `of` of a `Custom` or a `Constraint`, as a tuple."""
    given = tuple(of) if isinstance(of, list | tuple) else (of,)
    names = tuple(checks.choice("of", name, NAMES) for name in given)
    if not names or len(set(names)) < len(names):
        raise ValueError(f"of must name each argument once, as in ('sigma', 'u'); got {of!r}")
    return names


class Variables:
    """One set of CVXPY variables. Each is made when it is first needed.

    Args:
        shapes: the user's, by name.
        known: shaped like the residual. Where it is false, the residual is zero.

    Attributes:
        copies: a place for `frozen.Template` to keep what it has built on these variables.
    """

    def __init__(self, shapes: Mapping[str, tuple[int, ...]], known: NDArray | None = None) -> None:
        self.shapes = shapes
        self.known = known
        self.copies: dict[Any, Any] = {}
        self._parts: dict[str, list[Any]] = {}
        self._expressions: dict[str, Any] = {}

    @classmethod
    def like(cls, point: Point) -> "Variables":
        return cls({name: values.shape for name, values in point.items()})

    def parts(self, name: str) -> list[Any]:
        """The real variables: σ itself, or else two matrices with the real and imaginary parts."""
        import cvxpy as cp

        if name not in self._parts:
            shape = self.shapes[name]
            if name == "sigma":
                self._parts[name] = [cp.Variable(shape, nonneg=True)]
            else:
                rows = math.prod(shape[:-1])
                self._parts[name] = [cp.Variable((rows, shape[-1])) for _ in range(2)]
        return self._parts[name]

    def __getitem__(self, name: str) -> Any:
        """The expression that a user's function is given."""
        import cvxpy as cp

        if name == "sigma":
            return self.parts(name)[0]
        if name not in self._expressions:
            real, imag = self.parts(name)
            expression = cp.reshape(real + 1j * imag, self.shapes[name], order="C")
            if name == "residual" and self.known is not None:
                expression = cp.multiply(self.known.astype(float), expression)
            self._expressions[name] = expression
        return self._expressions[name]

    def arguments(self, names: Iterable[str]) -> list[Any]:
        return [self[name] for name in names]

    def made(self) -> list[Any]:
        """Every variable and expression that has been made so far."""
        variables = [variable for parts in self._parts.values() for variable in parts]
        return [*variables, *self._expressions.values()]

    def holds(self, variable: Any) -> bool:
        return any(variable is each for parts in self._parts.values() for each in parts)

    def others(self, built: Iterable[Any]) -> list[Any]:
        """The variables in these CVXPY objects that are not among this set, each once."""
        used = {variable.id: variable for each in built for variable in each.variables()}
        return [variable for variable in used.values() if not self.holds(variable)]

    def paired_with(self, point: Point, built: Iterable[Any]) -> list[tuple[Any, NDArray]]:
        """Each real variable that these CVXPY objects use, with its value at the point."""
        used = {variable.id for each in built for variable in each.variables()}
        pairs = []
        for name, parts in self._parts.items():
            values = np.real(point[name]), np.imag(point[name])
            for variable, value in zip(parts, values, strict=False):
                if variable.id in used:
                    pairs.append((variable, value.reshape(variable.shape)))
        return pairs
