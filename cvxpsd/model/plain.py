"""Copies of a user's CVXPY objects that hold only atoms, constants and variables.

A Parameter becomes its value. An indicator becomes zero, and a partial optimisation becomes its
objective; the constraints inside either are then constraints of the whole problem.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxpsd.model.parameters import current
from cvxpsd.model.variables import Variables
from cvxpsd.support.cvxpy_internals import PartialProblem, deep_copy, nodes


class PlainCopier:
    """Its copies share their variables as the originals do, and keep the model's `variables`.

    Attributes:
        originals: the user's own variables that it has met.
        copies: what stands for each of those.
    """

    def __init__(self, variables: Variables) -> None:
        self.variables = variables
        self.originals = list[Any]()
        self.copies = list[Any]()
        self.stand_ins: dict[Any, Any] = {}
        self.seen = list[Any]()  # so that no other object can take the Python id of one of these

    def copy(self, name: str, built: Any) -> tuple[Any, list[Any]]:
        """Copy an expression, or a list of constraints; and return the constraints inside it."""
        parts = built if isinstance(built, list) else [built]
        self.seen.append(built)
        self.stand_ins |= {id(each): each for each in self.variables.made()}
        inner = [node for part in parts for node in nodes(part)]
        for node in inner:
            for parameter in node.parameters():
                if id(parameter) not in self.stand_ins:
                    value = current(name, parameter)
                    value = value.copy() if sparse.issparse(value) else np.array(value)
                    self.stand_ins[id(parameter)] = cp.Constant(value)

        constraints = []
        for node in inner:
            if isinstance(node, cp.transforms.indicator):
                constraints += deep_copy(node.args, self.stand_ins)
                self.stand_ins[id(node)] = cp.Constant(0.0)
            elif isinstance(node, PartialProblem):
                (problem,) = node.args
                self.seen.append(problem.constraints)
                constraints += deep_copy(self.seen[-1], self.stand_ins)
                self.stand_ins[id(node)] = deep_copy(problem.objective.expr, self.stand_ins)
        copied = deep_copy(built, self.stand_ins)

        known = {variable.id for variable in self.originals}
        new = [each for each in self.variables.others(parts) if each.id not in known]
        self.originals += new
        self.copies += [deep_copy(each, self.stand_ins) for each in new]
        return copied, constraints
