"""The standard form into which a model's terms are compiled for the ADMM."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from cvxpsd.backends.admm.compiler.prox_function import COST, UNGROUPED, ProxFunction

if TYPE_CHECKING:
    from cvxpsd.backends.admm.compiler.columns import Columns
    from cvxpsd.backends.admm.compiler.cones import Cones

CONE = np.iinfo(np.int64).max  # in place of the number of a bound, so that these rows come last


class TermPlan(NamedTuple):
    """What became of one term or constraint of the model.

    Attributes:
        steps: in words, the proximal steps that it takes.
        bounds: the numbers of the bounds that it became. None if it is a bound of zero that became
            limits on σ, which no finite multiplier need stand for.
    """

    steps: tuple[str, ...]
    bounds: range | None


class Split(NamedTuple):
    """How the terms reach u or the residual.

    Attributes:
        order: where each of its real numbers is in x, in the order that the u-update has them.
        form: of the terms that read its entries one by one, whose x is that variable itself. If
            None, the main form's x holds a copy of it.
    """

    order: NDArray
    form: "StandardForm | None" = None


@dataclass(frozen=True, eq=False)
class StandardForm:
    """Costs Σ f(K x + offset), bounds on such sums, limits on σ, and a cone program.

    x is (width, period). It holds σ, and then any auxiliary variables and copies.

    Attributes:
        function: all the prox functions, stacked. The rows of the costs come first, then those
            of each bound, then those of the cones.
        function_of_row: (rows,), the number of the prox function that each row came from.
        alphas: (bounds,), the most that each bound's sum may be.
        constant: the part of the cost that does not depend on x.
        floor, ceiling: (G·N, K), on σ.
        cones: whatever is not a prox function.
        columns: where each CVXPY variable is in x.
        plans: for each term and constraint that it holds.
        basis: if not None, the variables' values are this times x.
        splits: for "u" and for the "residual", if any term takes them.
    """

    function: ProxFunction
    function_of_row: NDArray
    alphas: NDArray
    constant: float
    floor: NDArray
    ceiling: NDArray
    cones: "Cones | None"
    columns: "Columns"
    plans: dict[object, TermPlan]
    basis: sparse.csr_array | None
    splits: dict[str, Split] = field(default_factory=dict)

    @property
    def period(self) -> int:
        return self.function.operator.period

    @property
    def width(self) -> int:
        """How many columns x has."""
        return self.columns.size // self.period

    @property
    def sigma_width(self) -> int:
        """How many of x's columns are σ."""
        return self.floor.size // self.period

    @cached_property
    def edges(self) -> NDArray:
        """(bounds + 2,): where the costs and each bound start and end, in the flat entries."""
        return self.period * np.searchsorted(
            self.function.bound, np.arange(COST, len(self.alphas) + 1)
        )

    @cached_property
    def group_count(self) -> int:
        """How many groups of entries there are, each with a Euclidean norm of its own."""
        return int(self.function.group.ravel()[: self.edges[-1]].max(initial=UNGROUPED)) + 1

    @cached_property
    def family(self) -> NDArray:
        """(rows,): a number that rows share if a group or a cone links them.

        A group's proximal step is simple only if all its entries have the same step size.
        """
        rows = self.function.operator.rows
        row, k = np.nonzero(self.function.group != UNGROUPED)
        if not len(row):
            return np.arange(rows)
        group = rows + self.function.group[row, k]
        links = sparse.coo_array((np.ones(len(row)), (row, group)), (group.max() + 1,) * 2)
        labels = csgraph.connected_components(links, directed=False)[1]
        return np.unique(labels[:rows], return_inverse=True)[1]

    def auxiliaries(self) -> NDArray:
        """Where in the flat x the variables are that are neither σ nor a copy."""
        is_auxiliary = np.arange(self.columns.size) >= self.floor.size
        for split in self.splits.values():
            if split.form is None:
                is_auxiliary[split.order] = False
        return np.flatnonzero(is_auxiliary)

    def plan_of(self, item: object) -> TermPlan:
        """What became of a term or a constraint, here or in the form of a split."""
        forms = self, *(split.form for split in self.splits.values() if split.form)
        return next(form.plans[item] for form in forms if item in form.plans)

    def as_x(self, sigma: NDArray) -> NDArray:
        """x (width, period) for this σ (N, L), with any auxiliary variables at zero."""
        x = np.zeros((self.width, self.period))
        x[: self.sigma_width] = sigma.reshape(-1, self.period)
        return x

    def image(self, x: NDArray) -> NDArray:
        """K x + offset."""
        out = self.function.offset.copy()
        self.function.operator.add_product(x, out)
        return out

    def gradient(self, x: NDArray, dual: NDArray) -> NDArray:
        """Kᵀ dual, plus the gradient of the cone program's cost. `dual` is (rows, period)."""
        gradient = np.zeros_like(x)
        self.function.operator.add_adjoint(dual, gradient)
        if self.cones is not None:
            gradient += (self.cones.c + self.cones.p @ x.ravel()).reshape(x.shape)
        return gradient
