"""Where the ADMM starts, in a problem that is solved again after a Parameter has changed."""

from typing import Any

import numpy as np

from cvxpsd.model.parameters import is_cvxpy
from cvxpsd.model.smoothness import Terms
from cvxpsd.model.solution import Solution
from cvxpsd.model.variables import Variables


class WarmStarts:
    """After a new value, the last solution. With none, the same start, and so the same answer."""

    def __init__(self, lam: Any, given: Terms, variables: Variables) -> None:
        numbers = [lam, *(term.alpha for term in given.terms)]
        for term in given.terms:
            norms = term.penalty.norms()
            numbers += (
                [term.penalty._on(variables)] if norms is None else [n.weights for n in norms]
            )
        built = list(filter(is_cvxpy, numbers))
        built += [each for constraint in given.constraints for each in constraint._on(variables)]
        self.parameters = [parameter for each in built for parameter in each.parameters()]
        self.values = list[Any]()
        self.start: Solution | None = None
        self.last: Solution | None = None

    def next(self) -> Solution | None:
        values = [np.array(parameter.value) for parameter in self.parameters]
        if not all(map(np.array_equal, values, self.values)):
            self.start = self.last
        self.values = values
        return self.start

    def keep(self, solution: Solution) -> None:
        if self.parameters and solution.status == "optimal":
            self.last = solution
