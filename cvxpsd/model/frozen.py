"""Terms as they are at one moment, whatever later happens to a Parameter, an array or a closure.

A frozen term holds no function of the user's, so it can also be sent to another process.
"""

import copy
from dataclasses import dataclass
from typing import Any

from cvxpsd.model.norms import Norm
from cvxpsd.model.smoothness import Constraint, Terms
from cvxpsd.model.terms import Penalty, Sum, Term


class _Template:
    """CVXPY objects, built once on a variable of their own. They may share other variables."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        import cvxpy as cp

        self.sigma, self.built = cp.Variable(shape, nonneg=True), list[Any]()

    def on(self, sigma: Any) -> list[Any]:
        """Copies on this variable. Each copy takes new ids, so none can clash in a worker."""
        known = vars(sigma).setdefault("_cvxpsd_copies", {})
        if self not in known:
            known[self] = copy.deepcopy(self.built, {id(self.sigma): sigma})
        return known[self]


@dataclass(frozen=True, eq=False, repr=False)
class _Fixed(Penalty):
    text: str
    declared: list[Norm] | None
    template: _Template | None = None
    index: int = 0

    def norms(self) -> list[Norm] | None:
        return self.declared

    def expression(self, sigma: Any) -> Any:
        return self.template.on(sigma)[self.index] if self.template else super().expression(sigma)

    def __repr__(self) -> str:
        return self.text


def freeze(given: Terms, shape: tuple[int, ...]) -> Terms:
    declared = not given.constraints and all(t.penalty.norms() is not None for t in given.terms)
    template = None if declared else _Template(shape)

    def keep(item: Any, built: Any, parts: list[Any]) -> _Fixed:
        assert template is not None
        for part in parts:
            _check(item, part)
        template.built.append(built)
        return _Fixed(repr(item), None, template, len(template.built) - 1)

    def fixed(penalty: Penalty) -> Penalty:
        if isinstance(penalty, Sum):
            return Sum(tuple((w, fixed(part)) for w, part in penalty.members), penalty.weighted)
        if template is None or penalty.norms() is not None:
            return _Fixed(repr(penalty), copy.deepcopy(penalty.norms()))
        return keep(penalty, built := penalty.expression(template.sigma), [built])

    terms = tuple(Term(fixed(term.penalty), term.alpha) for term in given.terms)
    constraints = []
    if template is not None:
        for each in given.constraints:
            built = each.constraints(template.sigma)
            constraints.append(Constraint(keep(each, built, built).expression))
        template.built = copy.deepcopy(template.built, {id(template.sigma): template.sigma})
    return Terms(terms, tuple(constraints))


def _check(item: Any, built: Any) -> None:
    if any(parameter.value is None for parameter in built.parameters()):
        raise ValueError(
            f"{item} has a CVXPY Parameter with no value; set one first, as in"
            " cp.Parameter(nonneg=True, value=0.1)"
        )
    if any(v.attributes["integer"] or v.attributes["boolean"] for v in built.variables()):
        raise ValueError(f"{item} is not convex: it has an integer variable")
