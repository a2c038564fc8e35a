"""What `smoothness` may be: penalties, bounds and constraints, alone or in a list."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

from cvxpsd.model import validation
from cvxpsd.model.terms import Penalty, Sum, Term
from cvxpsd.support import checks


class Constraint:
    """Convex constraints on σ: `f` takes it as a CVXPY variable (N, L), and returns one or a list.

    For example, `Constraint(lambda s: [s[:, :5] == 0, s <= 40])`.
    """

    def __init__(self, f: Callable[[Any], Any]) -> None:
        self.f = checks.function(f)

    def constraints(self, sigma: Any) -> list[Any]:
        import cvxpy as cp

        constraints = validation.call(self, self.f, sigma)
        constraints = list(constraints) if isinstance(constraints, list | tuple) else [constraints]
        for each in constraints:
            if not isinstance(each, cp.Constraint):
                raise TypeError(
                    f"{self} must return CVXPY constraints, as in Constraint(lambda s: [s <= 40]);"
                    f" got {type(each).__name__}. An expression is a penalty: use Custom(f)"
                )
            if not each.is_dcp():
                raise ValueError(f"{self} is not convex by CVXPY's rules (DCP)")
            validation.check_built(self, each)
        return constraints

    def _no_algebra(self, _: Any) -> NoReturn:
        raise TypeError(
            f"{self} takes no weight or bound; list it, as in [TV() <= 9, Constraint(f)]"
        )

    __mul__ = __rmul__ = __add__ = __radd__ = __le__ = _no_algebra

    def __repr__(self) -> str:
        return f"Constraint({checks.name_of(self.f)})"


Smoothness = Term | Penalty | Constraint | Sequence[Term | Penalty | Constraint] | None


class Terms(NamedTuple):
    """`smoothness`, checked. Once frozen, its `frozen.Template` holds what was written in CVXPY."""

    terms: tuple[Term, ...] = ()
    constraints: tuple[Constraint, ...] = ()
    template: Any = None


def is_bare(term: Term) -> bool:
    """Whether the user gave neither a weight nor a bound."""
    return term.alpha is None and not (isinstance(term.penalty, Sum) and term.penalty.weighted)


def as_terms(smoothness: Smoothness | Terms, sources: int, pulses: int) -> Terms:
    """Check `smoothness` against σ's shape, and sort it into terms and constraints."""
    if smoothness is None or isinstance(smoothness, Terms):
        return smoothness or Terms()
    terms = []
    constraints = []
    for item in smoothness if isinstance(smoothness, list | tuple) else [smoothness]:
        if isinstance(item, Constraint):
            import cvxpy as cp

            item.constraints(cp.Variable((sources, pulses), nonneg=True))
            constraints.append(item)
        elif isinstance(item, Term | Penalty):
            term = item if isinstance(item, Term) else Term(item)
            term.check(sources, pulses)
            terms.append(term)
        else:
            raise TypeError(
                "smoothness must be None, a term such as TV() <= 10 or 0.5 * TV(), or a list of"
                f" terms; got {item!r}{_hint(item)}"
            )
    return Terms(tuple(terms), tuple(constraints))


def _hint(item: Any) -> str:
    if isinstance(item, type) and issubclass(item, Penalty):
        return f". Call it: {item.__name__}()"
    if callable(item) or type(item).__module__.startswith("cvxpy"):
        return (
            ". Write CVXPY as Custom(lambda s: expression) or Constraint(lambda s: [constraints])"
        )
    return ""
