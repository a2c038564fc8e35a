"""What `smoothness` and `loss` may be: penalties, bounds and constraints, alone or in a list."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn

from cvxpsd.model.penalties import Custom
from cvxpsd.model.terms import Penalty, Sum, Term
from cvxpsd.model.variables import Variables, checked_names
from cvxpsd.support import checks


class Constraint:
    """Convex constraints: `f` takes CVXPY expressions, and returns one constraint or a list.

    For example, `Constraint(lambda s: [s[:, :5] == 0, s <= 40])`.

    Args:
        f: the function.
        of: what it takes: "sigma" (N, L); the complex "u" (J, N, L); or a tuple of both.
    """

    def __init__(self, f: Callable[..., Any], of: str | Sequence[str] = "sigma") -> None:
        self.f = checks.function(f)
        self.of = checked_names(of)

    def constraints(self, sigma: Any, *others: Any) -> list[Any]:
        from cvxpsd.model import validation

        built = validation.call(self, (sigma, *others))
        constraints = list(built) if isinstance(built, list | tuple) else [built]
        for each in constraints:
            validation.check_constraint(self, each)
        return constraints

    def _on(self, variables: Variables) -> list[Any]:
        return self.constraints(*variables.arguments(self.of))

    def _no_algebra(self, _: Any) -> NoReturn:
        raise TypeError(
            f"{self} takes no weight or bound; list it, as in [TV() <= 9, Constraint(f)]"
        )

    __mul__ = __rmul__ = __add__ = __radd__ = __le__ = _no_algebra

    def __repr__(self) -> str:
        return f"Constraint({checks.name_of(self.f)})"


Smoothness = Term | Penalty | Constraint | Sequence[Term | Penalty | Constraint] | None


class Terms(NamedTuple):
    """The checked terms. Once frozen, their `frozen.Template` holds what was written in CVXPY."""

    terms: tuple[Term, ...] = ()
    constraints: tuple[Constraint, ...] = ()
    template: Any = None


def is_bare(term: Term) -> bool:
    """Whether the user gave neither a weight nor a bound."""
    return term.alpha is None and not (isinstance(term.penalty, Sum) and term.penalty.weighted)


def as_terms(
    smoothness: Smoothness | Terms, variables: Variables, loss: Smoothness = None
) -> Terms:
    """Check the terms on these variables, and sort them. Those of the loss come last."""
    if isinstance(smoothness, Terms):
        return smoothness
    items = _listed("smoothness", smoothness, "TV() <= 10 or 0.5 * TV()")
    for item in items:
        if "residual" in item.of:
            raise ValueError(f"{item} is a function of the residual, so give it as `loss`")
    items += parts_of_loss(loss)
    terms = tuple(item for item in items if isinstance(item, Term))
    constraints = tuple(item for item in items if isinstance(item, Constraint))
    for term in terms:
        term.check(variables)
    for constraint in constraints:
        constraint._on(variables)
    return Terms(terms, constraints)


def parts_of_loss(loss: Smoothness) -> list[Term | Constraint]:
    """Its terms and constraints, as functions of the residual."""
    return list(map(_of_the_residual, _listed("loss", loss, "Huber(2) or Custom(f) <= 10")))


def _listed(name: str, given: Smoothness, examples: str) -> list[Term | Constraint]:
    if given is None:
        return []
    items = []
    for item in given if isinstance(given, list | tuple) else [given]:
        if not isinstance(item, Term | Penalty | Constraint):
            raise TypeError(
                f"{name} must be None, a term such as {examples}, or a list of terms;"
                f" got {item!r}{_hint(item)}"
            )
        items.append(Term(item) if isinstance(item, Penalty) else item)
    return items


def _of_the_residual(item: Any) -> Any:
    """A part of `loss`. A function that does not say what it takes is given the residual."""
    if isinstance(item, Term):
        return replace(item, penalty=_of_the_residual(item.penalty))
    if isinstance(item, Sum):
        return replace(item, members=tuple((w, _of_the_residual(part)) for w, part in item.members))
    if "residual" in item.of:
        return item
    if item.of != ("sigma",) or not isinstance(item, Custom | Constraint):
        raise TypeError(
            f"loss must be a function of the residual, such as Huber(2) or Custom(f); got {item}"
        )
    item = copy.copy(item)
    item.of = ("residual",)
    return item


def _hint(item: Any) -> str:
    if isinstance(item, type) and issubclass(item, Penalty):
        return f". Call it: {item.__name__}()"
    if callable(item) or type(item).__module__.startswith("cvxpy"):
        return (
            ". Write CVXPY as Custom(lambda s: expression) or Constraint(lambda s: [constraints])"
        )
    return ""
