"""Compile a model, term by term. CVXPY is imported only if a term is written in it."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.backends.admm.compiler.columns import Affine, Columns
from cvxpsd.backends.admm.compiler.form import CONE, StandardForm, TermPlan
from cvxpsd.backends.admm.compiler.operator import Operator
from cvxpsd.backends.admm.compiler.prox_function import COST, UNGROUPED, ProxFunction, Slopes
from cvxpsd.model.norms import Norm, Stencil, variable_count
from cvxpsd.model.objective import Model
from cvxpsd.model.solution import refuse
from cvxpsd.model.terms import Term

_IN_CONES = "projection onto cones"
_LIMITS = "limits in the step of φ"


def compile_model(model: Model) -> StandardForm:
    compiler = Compiler(model)
    for term in model.terms:
        compiler.add_term(term)
    for constraint in model.constraints:
        compiler.add_constraint(constraint)
    return compiler.finish()


class Compiler:
    """Collects pieces, bounds, limits on σ, and what is left for the cones."""

    def __init__(self, model: Model) -> None:
        self.model, self.shape = model, model.data.shape[1:]
        self.columns = Columns(*self.shape)
        self.pieces: list[ProxFunction] = []
        self.alphas: list[float] = []
        self.constant = 0.0
        self.floor, self.ceiling = np.zeros(self.shape), np.full(self.shape, np.inf)
        self.cone_costs: list[Any] = []
        self.cone_constraints: list[Any] = []
        self.cone_bounds: dict[int, Any] = {}  # each one's CVXPY constraint, by its place
        self.plans: list[TermPlan] = []

    def add_term(self, term: Term) -> None:
        """A cost may be split between pieces and cones. A bound has one multiplier, so cannot."""
        alphas = np.atleast_1d([] if term.alpha is None else term.alpha).astype(float)
        numbers = range(len(self.alphas), len(self.alphas) + len(alphas))
        bounds = np.broadcast_to(numbers or COST, self.shape[0])
        pieces, rest, constant = self._read_term(term, bounds)
        if term.alpha is None:
            self.constant += constant.sum()
            self.cone_costs += rest
        else:
            alphas -= constant if term.each else constant.sum()
            if rest or alphas.min() < 0:
                (bound,) = term.in_cvxpy(self.columns.sigma, term.alpha)[1]
                self.cone_constraints.append(bound)
                self.cone_bounds[len(self.plans)] = bound
                self.plans.append(TermPlan(term, (_IN_CONES,), range(0)))
                return
        self.pieces += pieces
        self.alphas += list(alphas)
        steps = [piece.step_name() for piece in pieces] + [_IN_CONES] * bool(rest)
        self.plans.append(TermPlan(term, tuple(dict.fromkeys(steps)), numbers))

    def _read_term(
        self, term: Term, bounds: NDArray
    ) -> tuple[list[ProxFunction], list[Any], NDArray]:
        """Its pieces, the CVXPY expressions that are none, and its constant for each source."""
        pieces, rest, constant = [], [], np.zeros(self.shape[0])
        for weight, penalty in term.penalty.parts():
            if (norms := penalty.norms()) is not None:
                pieces += self._declared(norms, weight, bounds)
            elif weight:
                expression = penalty.expression(self.columns.sigma)
                more, others, offset = self._read_expression(expression, weight, bounds)
                pieces += more
                rest += others
                constant[: len(offset)] += offset
        return pieces, rest, constant

    def _declared(self, norms: list[Norm], weight: float, bounds: NDArray) -> list[ProxFunction]:
        sources, bins = self.shape
        auxiliary = [self.columns.allocate(sources * bins) for _ in range(1, variable_count(norms))]
        first_columns = np.array([0, *auxiliary]) // bins
        pieces = []
        for norm in norms:
            operator = Operator.of_norm(norm, first_columns, sources, bins)
            limit = weight * np.asarray(norm.weights, float)
            pieces.append(
                ProxFunction.of(operator, Slopes(-limit, limit), bound=bounds[: operator.rows])
            )
        return pieces

    def add_block_averages(self, block: int) -> None:
        """Require σ = Hη for some η ≥ 0, where H averages this many neighbouring bins."""
        sources, bins = self.shape
        first_columns = np.array([0, self.columns.allocate(sources * bins) // bins])
        difference = Norm((Stencil((-1,)), Stencil((1 / block,) * block, variable=1)))
        for norm, low in ((difference, -np.inf), (Norm((Stencil((-1,), variable=1),)), 0.0)):
            operator = Operator.of_norm(norm, first_columns, sources, bins)
            self.pieces.append(ProxFunction.of(operator, Slopes(low, np.inf)))

    def _read_expression(
        self, expression: Any, weight: float, bounds: NDArray
    ) -> tuple[list[ProxFunction], list[Any], NDArray]:
        """As `_read_term`, for weight · expression, whose entries count towards these `bounds`."""
        from cvxpsd.backends.admm.compiler import atoms

        if (found := atoms.split(expression, weight)) is None:
            return [], [weight * expression.sum()], np.zeros(1)
        pieces, rest = [], []
        for summand in found[0]:
            if (piece := atoms.as_prox_function(summand, bounds, self.columns)) is None:
                rest.append(summand.total())
            else:
                pieces.append(piece)
        return pieces, rest, found[1]

    def add_constraint(self, constraint: Any) -> None:
        steps = []
        for each in constraint.constraints(self.columns.sigma):
            steps += self._add_one_constraint(each)
        self.plans.append(TermPlan(constraint, tuple(dict.fromkeys(steps)), range(0)))

    def _add_one_constraint(self, constraint: Any) -> list[str]:
        """Return the steps that it takes."""
        import cvxpy as cp

        equality = isinstance(constraint, cp.constraints.Equality)
        inequality = isinstance(constraint, cp.constraints.Inequality)
        if (
            inequality
            and isinstance(left := constraint.args[0], cp.abs)
            and not left.args[0].is_complex()
        ):
            sides = [sign * left.args[0] <= constraint.args[1] for sign in (1, -1)]
            if all(side.is_dcp() for side in sides):
                return [step for side in sides for step in self._add_one_constraint(side)]
        if (equality or inequality) and (rows := self.columns.affine(constraint.expr)) is not None:
            return self._add_linear(rows, equality)
        if inequality and constraint.size <= self.shape[0]:  # each bound has a search of its own
            bounds = len(self.alphas) + np.arange(constraint.size)
            pieces, rest, constant = self._read_expression(constraint.expr, 1.0, bounds)
            if not rest and constant.max() <= 0:
                self.pieces += pieces
                self.alphas += list(-constant)
                return [piece.step_name() for piece in pieces]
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
        rising, falling = (
            (side.sum(axis=1) == terms) & ~decided for side in (on_sigma > 0, on_sigma < 0)
        )
        # Where a sum of bins is at most zero, so is each of them.
        one_bin = (terms == 1) | (offset == 0)
        ceilings = one_bin & (rising | falling if equality else rising)
        floors = (terms == 1) & (rising | falling if equality else falling)
        for chosen, limit, tighter in (
            (ceilings, self.ceiling, np.minimum),
            (floors, self.floor, np.maximum),
        ):
            entries = on_sigma[chosen].tocoo()
            tighter.at(limit.ravel(), entries.col, -offset[chosen][entries.row] / entries.data)

        steps = [_LIMITS] * bool((ceilings | floors).any())
        if (others := ~(decided | ceilings | floors)).any():
            function = Slopes(-np.inf if equality else 0.0, np.inf)
            operator = Operator.of_matrix(matrix[others])
            self.pieces.append(ProxFunction.of(operator, function, offset[others, None]))
            steps.append(self.pieces[-1].step_name())
        return steps

    def finish(self) -> StandardForm:
        if (self.floor > self.ceiling).any():
            refuse("infeasible")
        for variable, first in list(self.columns.variables.values()):
            if first > 0 and variable.is_nonneg():
                self._add_one_constraint(variable >= 0)
        cones = None
        if self.cone_costs or self.cone_constraints:
            from cvxpsd.backends.admm.compiler.cones import Cones

            given = sum(self.cone_costs), self.cone_constraints, self.cone_bounds
            cones = Cones(*given, self.columns, self.model.amplitude())
        pieces = self._with_one_period(self.pieces, try_stencils=cones is None)
        if cones is not None:
            pieces.append(replace(cones.piece, bound=np.full(cones.piece.operator.rows, CONE)))
        whole, piece = _stacked(pieces, self.shape[1])
        alphas, plans = np.array(self.alphas), tuple(self.plans)
        limits = self.floor, self.ceiling
        return StandardForm(
            whole, piece, alphas, self.constant, *limits, cones, self.columns, plans
        )

    def _with_one_period(
        self, pieces: list[ProxFunction], try_stencils: bool
    ) -> list[ProxFunction]:
        """All pieces as stencils of period L if they can be, and otherwise all as matrices."""
        sources, bins = self.shape
        pieces = [each.normalised() if each.operator.period == 1 else each for each in pieces]
        stencils = []
        for piece in pieces if try_stencils else ():
            # Bins that are left over cost time, so there may be only about as many as are used.
            most_taps = 2 * (len(piece.operator.tap) + sources * bins)
            folded = piece if piece.operator.period == bins else piece.folded(bins, most_taps)
            if folded is None:
                break
            stencils.append(folded)
        if len(stencils) == len(pieces):
            return stencils
        return [each.flattened(self.columns.size) for each in pieces]


def _stacked(pieces: list[ProxFunction], bins: int) -> tuple[ProxFunction, NDArray]:
    """One piece with the rows of all, in the order of their bounds; and each row's piece."""
    nothing = np.zeros(0, int)
    pieces = pieces or [
        ProxFunction.of(Operator(nothing, nothing, nothing, np.zeros(0), 0, bins), Slopes(0.0, 0.0))
    ]
    groups = 0
    for i, piece in enumerate(pieces):
        pieces[i] = replace(
            piece, group=np.where(piece.group == UNGROUPED, UNGROUPED, piece.group + groups)
        )
        groups += piece.group.max(initial=UNGROUPED) + 1
    bound = np.concatenate([each.bound for each in pieces])
    order = np.argsort(bound, kind="stable")
    operator = Operator.stack([each.operator for each in pieces]).reordered(order)
    fields = zip(*(each.arrays for each in pieces), strict=True)
    arrays = [np.concatenate(field)[order] for field in fields]
    number = np.repeat(np.arange(len(pieces)), [each.operator.rows for each in pieces])
    return ProxFunction(operator, bound[order], *arrays), number[order]
