"""Terms as they are at one moment, whatever later happens to a Parameter, an array or a closure.

A frozen term holds no function of the user's, so it can also be sent to another process.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from cvxpsd.model.norms import Norm
from cvxpsd.model.smoothness import Constraint, Terms
from cvxpsd.model.terms import Penalty, Sum, Term


class Template:
    """CVXPY objects, built once on a variable of their own. They may share other variables.

    Attributes:
        built: an expression, or a list of constraints, for each term that was written in CVXPY.
        originals: the variables other than σ that the user's functions made or closed over.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        import cvxpy as cp

        self.sigma = cp.Variable(shape, nonneg=True)
        self.built = list[Any]()
        self.originals: list[Any] = []

    def add(self, item: Any, built: Any) -> "_FrozenPenalty":
        """Keep what the user's `item` has built."""
        for part in built if isinstance(built, list) else [built]:
            if any(parameter.value is None for parameter in part.parameters()):
                raise ValueError(
                    f"{item} has a CVXPY Parameter with no value; set one first, as in"
                    " cp.Parameter(nonneg=True, value=0.1)"
                )
            known = {variable.id for variable in (self.sigma, *self.originals)}
            self.originals += [each for each in part.variables() if each.id not in known]
        self.built.append(built)
        return _FrozenPenalty(repr(item), None, self, len(self.built) - 1)

    def seal(self) -> None:
        """Take a deep copy of what was built, since the user's objects may change."""
        self.sealed = copy.deepcopy((self.built, self.originals), {id(self.sigma): self.sigma})
        self.built = []

    def on(self, sigma: Any) -> tuple[list[Any], list[Any]]:
        """Copies of `built` and `originals` on this σ. Each takes a new id, so none can clash."""
        copies = vars(sigma).setdefault("_cvxpsd_copies", {})
        if self not in copies:
            copies[self] = copy.deepcopy(self.sealed, {id(self.sigma): sigma})
        return copies[self]

    def set_values(self, values: Sequence[NDArray | None]) -> None:
        """Give the user's variables their values, as a solve in CVXPY would."""
        for variable, value in zip(self.originals, values, strict=True):
            if value is not None:
                variable.save_value(value)


@dataclass(frozen=True, eq=False, repr=False)
class _FrozenPenalty(Penalty):
    text: str
    declared: list[Norm] | None
    template: Template | None = None
    index: int = 0

    def norms(self) -> list[Norm] | None:
        return self.declared

    def expression(self, sigma: Any) -> Any:
        if self.template is None:
            return super().expression(sigma)
        return self.template.on(sigma)[0][self.index]

    def __repr__(self) -> str:
        return self.text


class _FrozenConstraint(Constraint):
    def __init__(self, frozen: _FrozenPenalty) -> None:
        self.frozen = frozen

    def constraints(self, sigma: Any) -> list[Any]:
        return self.frozen.expression(sigma)

    def __repr__(self) -> str:
        return self.frozen.text


def freeze(given: Terms, shape: tuple[int, ...]) -> Terms:
    """The terms with every Parameter, array and closure at its present value. `shape` is σ's."""
    declared = not given.constraints and all(t.penalty.norms() is not None for t in given.terms)
    template = None if declared else Template(shape)

    def frozen(penalty: Penalty) -> Penalty:
        if isinstance(penalty, Sum):
            return Sum(tuple((w, frozen(part)) for w, part in penalty.members), penalty.weighted)
        if template is None or penalty.norms() is not None:
            return _FrozenPenalty(repr(penalty), copy.deepcopy(penalty.norms()))
        return template.add(penalty, penalty.expression(template.sigma))

    terms = tuple(Term(frozen(term.penalty), term.alpha) for term in given.terms)
    if template is None:
        return Terms(terms)
    constraints = tuple(
        _FrozenConstraint(template.add(each, each.constraints(template.sigma)))
        for each in given.constraints
    )
    template.seal()
    return Terms(terms, constraints, template)
