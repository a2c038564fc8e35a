"""Compile terms into a `StandardForm`. CVXPY is imported only if one is written in it."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cvxpsd.backends.admm.compiler.columns import Affine, Columns
from cvxpsd.backends.admm.compiler.form import CONE, StandardForm, TermPlan
from cvxpsd.backends.admm.compiler.operator import Operator, first_sources
from cvxpsd.backends.admm.compiler.prox_function import COST, UNGROUPED, ProxFunction, Slopes
from cvxpsd.backends.admm.compiler.whitening import whitening
from cvxpsd.model.norms import Norm, variable_count
from cvxpsd.model.objective import Model
from cvxpsd.model.smoothness import Constraint
from cvxpsd.model.solution import refuse
from cvxpsd.model.terms import Term

_IN_CONES = "projection onto cones"
_LIMITS = "limits in the step of φ"


class _Decomposition(NamedTuple):
    """A convex expression taken apart."""

    functions: list[ProxFunction]
    for_cones: list[Any]  # the CVXPY expressions that are no prox function
    constant: NDArray  # for each entry of the expression


class Compiler:
    """Collects prox functions, bounds, limits on σ, and what is left for the cones.

    Args:
        model: whose terms will be added.
        name: "sigma" for the main form. Otherwise the form's x is "u" or the "residual" alone.
    """

    def __init__(self, model: Model, name: str) -> None:
        self.model = model
        self.shape = model.data.shapes.sigma
        self.sources = model.data.shape[1]
        limited = model.data.shape[1:] if name == "sigma" else (0, 1)
        self.floor = np.zeros(limited)
        self.ceiling = np.full(limited, np.inf)
        self.columns = Columns(limited[1])
        if name == "sigma" and model.template:
            self.columns.indices(model.variables["sigma"])
        else:
            self.columns.allocate(self.floor.size)
        self.functions: list[ProxFunction] = []
        self.alphas: list[float] = []
        self.constant = 0.0
        self.cone_costs: list[Any] = []
        self.cone_constraints: list[Any] = []
        self.cone_bounds: dict[Term, Any] = {}  # each one's CVXPY constraint
        self.plans: dict[object, TermPlan] = {}

    @property
    def needs_cones(self) -> bool:
        return bool(self.cone_costs or self.cone_constraints)

    def add(self, item: Term | Constraint) -> None:
        if isinstance(item, Term):
            self.plans[item] = self._add_term(item)
        else:
            built = item._on(self.model.variables)
            steps = [step for each in built for step in self._add_one_constraint(each)]
            self.plans[item] = TermPlan(tuple(dict.fromkeys(steps)), range(0))

    def _add_term(self, term: Term) -> TermPlan:
        """Add a cost or a bound.

        A cost may be split between prox functions and cones. A bound has one multiplier, so it
        goes whole to one or the other.
        """
        alphas = np.ravel([] if term.alpha is None else term.alpha).astype(float)
        numbers = range(len(self.alphas), len(self.alphas) + len(alphas))
        bounds = np.repeat(numbers or [COST], self.sources // max(len(numbers), 1))
        functions, for_cones, constant = self._read_term(term, bounds)
        if term.alpha is not None and not np.any(term.alpha) and self._add_zeros(term):
            return TermPlan((_LIMITS,), None)
        if term.alpha is None:
            self.constant += constant.sum()
            self.cone_costs += for_cones
        else:
            alphas -= constant.reshape(len(alphas), -1).sum(axis=1)
            if for_cones or alphas.min() < 0:
                (bound,) = term.in_cvxpy(self.model.variables, term.alpha)[1]
                self.cone_constraints.append(bound)
                self.cone_bounds[term] = bound
                return TermPlan((_IN_CONES,), range(0))
        self.functions += functions
        self.alphas += list(alphas)
        steps = [function.step_name() for function in functions]
        if for_cones:
            steps.append(_IN_CONES)
        return TermPlan(tuple(dict.fromkeys(steps)), numbers)

    def _add_zeros(self, term: Term) -> bool:
        """If a bound of zero only says that some bins are zero, limit those and return True."""
        if term.of != ("sigma",) or term.penalty.norms() is not None:
            return False
        from cvxpsd.backends.admm.compiler.atoms import zeros_of

        zeros = zeros_of(term.penalty._on(self.model.variables), self.model.variables["sigma"])
        if zeros is not None:
            self.ceiling.ravel()[zeros] = 0
        return zeros is not None

    def _read_term(self, term: Term, bounds: NDArray) -> _Decomposition:
        """`bounds` (G·N,) is the number of the bound that each source counts towards, or COST."""
        functions: list[ProxFunction] = []
        for_cones = []
        constant = np.zeros(self.sources)
        for weight, penalty in term.penalty.parts():
            norms = penalty.norms()
            if norms is not None:
                functions += self._declared(norms, weight, bounds)
            elif weight:
                expression = penalty._on(self.model.variables)
                stride = self.sources // expression.size  # an entry may stand for many sources
                parts = self._read_expression(expression, weight, bounds[::stride])
                functions += parts.functions
                for_cones += parts.for_cones
                constant[::stride] += parts.constant
        return _Decomposition(functions, for_cones, constant)

    def _declared(self, norms: list[Norm], weight: float, bounds: NDArray) -> list[ProxFunction]:
        size = math.prod(self.shape)
        auxiliary = [self.columns.allocate(size) for _ in range(1, variable_count(norms))]
        first_columns = np.array([0, *auxiliary]) // self.shape[-1]
        functions = []
        for norm in norms:
            operator = Operator.of_norm(norm, first_columns, self.shape)
            limit = np.broadcast_to(weight * norm.weights, norm.shape_for(self.shape))
            limit = limit.reshape(operator.rows, -1)
            bound = bounds[first_sources(norm, self.shape)]
            functions.append(ProxFunction.of(operator, Slopes(-limit, limit), bound=bound))
        return functions

    def _read_expression(self, expression: Any, weight: float, bounds: NDArray) -> _Decomposition:
        """Take weight · expression apart. Its entries count towards these `bounds`."""
        from cvxpsd.backends.admm.compiler import atoms

        split = atoms.split(expression, weight)
        if split is None:
            return _Decomposition([], [weight * expression.sum()], np.zeros(1))
        summands, constant = split
        parts = _Decomposition([], [], constant)
        for summand in summands:
            function = atoms.as_prox_function(summand, bounds, self.columns)
            if function is None:
                parts.for_cones.append(summand.total())
            else:
                parts.functions.append(function)
        return parts

    def _add_one_constraint(self, constraint: Any) -> list[str]:
        """Add one CVXPY constraint, and return the names of the proximal steps that it takes."""
        import cvxpy as cp

        equality = isinstance(constraint, cp.constraints.Equality)
        inequality = isinstance(constraint, cp.constraints.Inequality)
        left = constraint.args[0]
        if inequality and isinstance(left, cp.abs) and not left.args[0].is_complex():
            sides = [sign * left.args[0] <= constraint.args[1] for sign in (1, -1)]
            if all(side.is_dcp() for side in sides):
                return [step for side in sides for step in self._add_one_constraint(side)]
        rows = self.columns.affine(constraint.expr) if equality or inequality else None
        if rows is None and inequality and constraint.args[1].is_zero():
            from cvxpsd.backends.admm.compiler.atoms import zeros_of

            zeros = zeros_of(left, self.model.variables["sigma"])
            if zeros is not None:
                self.ceiling.ravel()[zeros] = 0
                return [_LIMITS]
        if rows is not None:
            return self._add_linear(rows.in_real_rows(constraint.expr.is_complex()), equality)
        if inequality and constraint.size <= self.sources:  # each bound has a search of its own
            bounds = len(self.alphas) + np.arange(constraint.size)
            functions, for_cones, constant = self._read_expression(constraint.expr, 1.0, bounds)
            if not for_cones and constant.max() <= 0:
                self.functions += functions
                self.alphas += list(-constant)
                return [function.step_name() for function in functions]
        self.cone_constraints.append(constraint)
        return [_IN_CONES]

    def _add_linear(self, rows: Affine, equality: bool) -> list[str]:
        """rows ≤ 0, or rows = 0. Those that limit one bin of σ cost no more than σ ≥ 0 does."""
        matrix, offset = rows
        terms = np.diff(matrix.indptr)
        always = (offset == 0) if equality else (offset <= 0)
        decided = (terms == 0) | np.isinf(offset)
        if (decided & ~always).any():
            refuse("infeasible")

        on_sigma = matrix[:, : self.floor.size]
        rising = ((on_sigma > 0).sum(axis=1) == terms) & ~decided
        falling = ((on_sigma < 0).sum(axis=1) == terms) & ~decided
        if equality:
            rising = falling = rising | falling
        # Where a sum of bins is at most zero, so is each of them.
        one_bin = (terms == 1) | (offset == 0)
        ceilings = one_bin & rising
        floors = (terms == 1) & falling
        for chosen, limit, tighter in (
            (ceilings, self.ceiling, np.minimum),
            (floors, self.floor, np.maximum),
        ):
            entries = on_sigma[chosen].tocoo()
            tighter.at(limit.ravel(), entries.col, -offset[chosen][entries.row] / entries.data)

        steps = [_LIMITS] if (ceilings | floors).any() else []
        others = ~(decided | ceilings | floors)
        if others.any():
            slopes = Slopes(-np.inf if equality else 0.0, np.inf)
            operator = Operator.of_matrix(matrix[others])
            self.functions.append(ProxFunction.of(operator, slopes, offset[others, None]))
            steps.append(self.functions[-1].step_name())
        return steps

    def finish(self, try_stencils: bool) -> StandardForm:
        if (self.floor > self.ceiling).any():
            refuse("infeasible")
        for variable, first in list(self.columns.variables.values()):
            if first > 0 and variable.is_nonneg():
                self._add_one_constraint(variable >= 0)
        cones = None
        if self.needs_cones:
            from cvxpsd.backends.admm.compiler.cones import Cones

            cost = sum(self.cone_costs)
            cones = Cones(cost, self.cone_constraints, self.cone_bounds, self.columns, self.model)
        functions = self._with_common_period(self.functions, try_stencils and cones is None)
        if cones is not None:
            functions.append(
                replace(cones.function, bound=np.full(cones.function.operator.rows, CONE))
            )
        stacked, function_of_row = _stacked(functions, self.shape[-1])
        basis = None
        own = [
            self.columns.indices(v)
            for v in self.model.own_variables
            if v.id in self.columns.variables
        ]
        if own and stacked.operator.period == 1:
            matrix = stacked.operator.matrix(self.columns.size)
            basis = whitening(matrix, np.concatenate([each.ravel() for each in own]))
        if basis is not None:
            stacked = replace(
                stacked, operator=Operator.of_matrix(sparse.csr_array(matrix @ basis))
            )
            if cones is not None:
                cones.change_basis(basis)
        return StandardForm(
            basis=basis,
            function=stacked,
            function_of_row=function_of_row,
            alphas=np.array(self.alphas),
            constant=self.constant,
            floor=self.floor,
            ceiling=self.ceiling,
            cones=cones,
            columns=self.columns,
            plans=self.plans,
        )

    def _with_common_period(
        self, functions: list[ProxFunction], try_stencils: bool
    ) -> list[ProxFunction]:
        """All as stencils of period L if they can be, and otherwise all as sparse matrices."""
        sources = self.sources
        bins = self.shape[-1]
        functions = [f.normalised() if f.operator.period == 1 else f for f in functions]
        stencils = []
        for function in functions if try_stencils else ():
            if function.operator.period == bins:
                stencils.append(function)
                continue
            # Bins that are left over cost time, so there may be only about as many as are used.
            folded = function.folded(bins, 2 * (len(function.operator.tap) + sources * bins))
            if folded is None:
                break
            stencils.append(folded)
        if len(stencils) == len(functions):
            return stencils
        return [f if f.operator.period == 1 else f.flattened(self.columns.size) for f in functions]


def _stacked(functions: list[ProxFunction], bins: int) -> tuple[ProxFunction, NDArray]:
    """One function with the rows of all, in the order of their bounds; and each row's origin."""
    if not functions:
        none = np.zeros(0, int)
        empty = Operator(none, none, none, np.zeros(0), 0, bins)
        functions = [ProxFunction.of(empty, Slopes(0.0, 0.0))]
    groups = 0
    for i, function in enumerate(functions):
        renumbered = np.where(function.group == UNGROUPED, UNGROUPED, function.group + groups)
        functions[i] = replace(function, group=renumbered)
        groups += function.group.max(initial=UNGROUPED) + 1
    bound = np.concatenate([each.bound for each in functions])
    order = np.argsort(bound, kind="stable")
    operator = Operator.stack([each.operator for each in functions]).reordered(order)
    fields = zip(*(each.arrays for each in functions), strict=True)
    arrays = [np.concatenate(field)[order] for field in fields]
    number = np.repeat(np.arange(len(functions)), [each.operator.rows for each in functions])
    return ProxFunction(operator, bound[order], *arrays), number[order]
