"""Terms as they are at one moment, whatever later happens to a Parameter, an array or a closure.

A frozen term holds no function of the user's, so it can also be sent to another process.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.model.norms import Norm
from cvxpsd.model.parameters import current
from cvxpsd.model.smoothness import Constraint, Terms
from cvxpsd.model.terms import Penalty, Sum, Term
from cvxpsd.model.variables import Variables
from cvxpsd.support import checks


class Template:
    """What the user's functions have built, on variables of its own. They may share others.

    Attributes:
        built: an expression, or a list of constraints, for each part that was written in CVXPY.
        originals: the other variables that the user's functions made or closed over.
        own: the copy of each of those in `built`.
    """

    def __init__(self, variables: Variables) -> None:
        from cvxpsd.model.plain import PlainCopier

        self.variables = variables
        self.built = list[Any]()
        self.originals = list[Any]()
        self.own = list[Any]()
        self.names = set[str]()
        self.copier: PlainCopier | None = PlainCopier(variables)

    def add(self, item: Penalty | Constraint) -> tuple["_FrozenPenalty", list[Constraint]]:
        """Freeze an item; and return any constraints that were hidden in it, as in an indicator."""
        from cvxpsd.model.validation import check_expression

        assert self.copier is not None
        self.names.update(item.of)
        built = item._on(self.variables)
        if not isinstance(item, _FrozenPenalty | Constraint):
            check_expression(item, built, self.variables.shapes["sigma"])
        built, hidden = self.copier.copy(f"{item}", built)
        frozen = self._keep(item, built)
        return frozen, [_FrozenConstraint(self._keep(item, hidden))] if hidden else []

    def _keep(self, item: Penalty | Constraint, built: Any) -> "_FrozenPenalty":
        self.built.append(built)
        return _FrozenPenalty(repr(item), item.of, None, self, len(self.built) - 1)

    def seal(self) -> None:
        """Nothing more will be added."""
        assert self.copier is not None
        self.originals = self.copier.originals
        self.own = self.copier.copies
        self.copier = None

    def on(self, variables: Variables) -> tuple[list[Any], list[Any]]:
        """`built` and `own` on other variables. Each copy takes a new id, so none can clash."""
        from cvxpsd.support.cvxpy_internals import deep_copy

        if variables is self.variables:
            return self.built, self.own
        if self not in variables.copies:
            names = self.names & variables.shapes.keys()
            stand_ins = {id(self.variables[name]): variables[name] for name in names}
            variables.copies[self] = deep_copy((self.built, self.own), stand_ins)
        return variables.copies[self]

    def set_values(self, values: Sequence[NDArray | None]) -> None:
        """Give the user's variables their values, as a solve in CVXPY would."""
        from cvxpsd.support.cvxpy_internals import set_value

        for variable, value in zip(self.originals, values, strict=True):
            if value is not None:
                set_value(variable, value)


@dataclass(frozen=True, eq=False, repr=False)
class _FrozenPenalty(Penalty):
    text: str
    of: tuple[str, ...]
    declared: list[Norm] | None = None
    template: Template | None = None
    index: int = 0

    def norms(self) -> list[Norm] | None:
        return self.declared

    def _on(self, variables: Variables) -> Any:
        if self.template is None:
            return super()._on(variables)
        return self.template.on(variables)[0][self.index]

    def _check(self, variables: Variables) -> None:
        """It was checked before it was frozen."""

    def __repr__(self) -> str:
        return self.text


class _FrozenConstraint(Constraint):
    def __init__(self, frozen: _FrozenPenalty) -> None:
        self.frozen = frozen
        self.of = frozen.of

    def _on(self, variables: Variables) -> list[Any]:
        return self.frozen._on(variables)

    def __repr__(self) -> str:
        return self.frozen.text


def freeze(given: Terms, variables: Variables) -> Terms:
    """The terms with every Parameter, array and closure at its present value."""
    is_declared = not given.constraints and all(t.penalty.norms() is not None for t in given.terms)
    template = None if is_declared else Template(variables)
    hidden: list[Constraint] = []

    def written(item: Penalty | Constraint) -> _FrozenPenalty:
        assert template is not None
        frozen, constraints = template.add(item)
        hidden.extend(constraints)
        return frozen

    def frozen_weight(weight: Any) -> float:
        name = "a penalty's weight"
        return checks.number(name, current(name, weight), zero=True)

    def frozen(penalty: Penalty) -> Penalty:
        if isinstance(penalty, Sum):
            members = tuple((frozen_weight(w), frozen(part)) for w, part in penalty.members)
            return Sum(members, penalty.weighted)
        norms = penalty.norms()
        if norms is None:
            return written(penalty)
        return _FrozenPenalty(repr(penalty), penalty.of, [norm.frozen() for norm in norms])

    def frozen_bound(term: Term) -> Any:
        name = "the bound alpha"
        return None if term.alpha is None else term.penalty._bound(name, current(name, term.alpha))

    terms = tuple(Term(frozen(term.penalty), frozen_bound(term)) for term in given.terms)
    constraints = [_FrozenConstraint(written(each)) for each in given.constraints]
    if template is not None:
        template.seal()
    return Terms(terms, (*constraints, *hidden), template)


def for_gates(term: Term, gates: slice, shape: tuple[int, ...]) -> Term:
    """The part of a frozen sum of norms, on σ of this `shape`, that lies in these gates."""
    norms = [
        replace(norm, weights=np.broadcast_to(norm.weights, norm.shape_for(shape))[gates])
        for norm in term.penalty.norms() or []
    ]
    alpha = term.alpha[gates] if term.alpha_shape else term.alpha
    return Term(_FrozenPenalty(repr(term.penalty), term.of, norms), alpha)
