"""The penalty parameters ρ: how they are first chosen, and how they are revised.

Every ρ here is over λ. There are two kinds.

- φ's block. Source n is measured in units of scale[n], with ρ = 1 / scale[n] on u, and
  `sigma_rho` times that on σ. φ is homogeneous, so one prox then serves every source.
- The rows of K x. A row has ρ = β / (the row's scale). That scale follows from those of the
  sources that the row reads, and each prox function has one β.

Where the x-update allows it, σ and K x then get a ρ for each bin. No ρ can make an answer wrong,
only slow. The fitted numbers are in tuning.py.
"""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.backends.admm import tuning
from cvxpsd.backends.admm.compiler.form import CONE, StandardForm
from cvxpsd.backends.admm.compiler.prox_function import UNGROUPED, group_lengths
from cvxpsd.backends.admm.state import PrimalDual, State
from cvxpsd.model.objective import Model
from cvxpsd.support.jit import kernel

_MAX_DEPTH = 30  # rows of K between σ and the furthest auxiliary variable that gets its own scale
_TINY = 1e-300


def first_scale(model: Model, sigma: NDArray) -> NDArray:
    """The scale (G·N,) of each source. φ's curvature in u is λ / σ, so it follows their σ."""
    rms = np.sqrt((sigma**2).mean(axis=1)).reshape(model.data.gates, -1)
    strongest = rms.max(axis=1)
    weakest = np.where(strongest > 0, tuning.WEAKEST_SOURCE * strongest, model.amplitudes())
    rms = np.maximum(rms, weakest[:, None])
    typical = (np.vecdot(rms, rms) / rms.sum(axis=1))[:, None]
    scale = (tuning.SCALE_FACTOR * typical * (rms / typical) ** tuning.SCALE_EXPONENT).ravel()
    if model.relative is not None:
        scale /= np.exp(np.log(model.relative).mean(axis=1))
    return scale


def sigma_rho(trials: int) -> float:
    """ρ on σ's copy, over that on u's. φ's curvature in σ grows with J."""
    return tuning.SIGMA_RHO * trials


def sigma_rho_by_bin(trials: int, sigma: NDArray, dual: NDArray) -> NDArray:
    """The same for each bin of σ (N, L), in its source's scale. `dual` is φ's slope in σ.

    The curvature is ‖u‖² / σ³. That is about J / σ, unless a cost holds a source's σ far below u.
    """
    root = np.sqrt(np.maximum(sigma, 0) + tuning.SIGMA_OFFSET)
    squared_ratio = (trials - 2 * dual.mean(axis=1, keepdims=True)).clip(trials)  # ‖u‖² / σ²
    return tuning.SIGMA_RHO_BY_BIN * squared_ratio / (root * np.sqrt(root))


class StepSizes:
    """The rules for the rows of one compiled form, in a model with this many trials.

    Attributes:
        count: of the prox functions.
        stretch: (rows,), by which the rows of rotated cones are multiplied before a projection.
        copy_scale: (width,), that of each column which is a copy of u or the residual, or else 0.
        keeps_rho: (rows,), true for cones and equalities, which get no ρ for each entry.
    """

    def __init__(self, form: StandardForm, trials: int) -> None:
        self.form = form
        self.trials = trials
        function = form.function
        self.count = int(form.function_of_row.max(initial=-1)) + 1
        self.stretch = np.ones(len(form.function_of_row))
        self.copy_scale = np.zeros(form.width)

        cone_rows = function.bound == CONE
        equality_rows = (np.isneginf(function.lower) & (function.smoothing == 0)).any(axis=1)
        self.is_cone = self._total(cone_rows) > 0
        self.keeps_rho = cone_rows | equality_rows

    def _total(self, values: NDArray) -> NDArray:
        """Sum values (rows,) over each prox function."""
        return np.bincount(self.form.function_of_row, values, self.count)

    def scales(self, scale: NDArray) -> tuple[NDArray, NDArray]:
        """The scales of K's rows and of its columns, if source n has scale[n].

        They spread out from σ as variances would. A row's is that of its terms together, and an
        auxiliary column's is what would give its rows theirs.
        """
        form = self.form
        operator = form.function.operator
        family = form.family
        squares = (operator.tap * self.stretch[operator.row]) ** 2
        rows = np.zeros(operator.rows)
        columns = self.copy_scale.copy()
        columns[: form.sigma_width] = np.repeat(scale, form.sigma_width // len(scale))
        for _ in range(_MAX_DEPTH):
            known_before = np.count_nonzero(rows)
            of_terms = np.bincount(operator.row, squares * columns[operator.column], operator.rows)
            rows = np.where(rows > 0, rows, of_terms)
            family_mean = np.bincount(family, rows) / np.bincount(family, rows > 0).clip(1)
            rows = family_mean[family]
            if columns.all() or np.count_nonzero(rows) == known_before:
                break
            inverse = np.divide(1, rows, out=np.zeros_like(rows), where=rows > 0)
            weight = np.bincount(operator.column, squares * inverse[operator.row], form.width)
            np.divide(1, weight, out=columns, where=(columns == 0) & (weight > 0))

        unlinked = np.full(form.width, scale.mean())
        if form.cones is not None:
            unlinked[form.cones.indices] *= form.cones.sizes**2
        columns = np.where(columns > 0, columns, unlinked)
        rows = np.where(rows > 0, rows, scale.mean()) / self.stretch**2

        return rows, columns

    def first_beta(self) -> NDArray:
        """β for a cold start. A stencil that keeps little of a smooth spectrum needs a high one."""
        form = self.form
        kept = np.ones(self.count)
        if form.period > 1:
            links, response = form.function.operator.frequency_response
            power = abs(response) ** 2
            function = form.function_of_row[links.row]
            cycles = min(tuning.SMOOTH_CYCLES, max(form.period // 4, 1))
            of_smooth = np.bincount(function, power[:, : cycles + 1].mean(axis=1), self.count)
            of_noise = np.bincount(function, power.mean(axis=1), self.count)
            np.divide(of_smooth, of_noise, out=kept, where=of_noise > 0)
        of_stencils = tuning.FIRST_BETA * kept.clip(1e-12) ** tuning.SMOOTH_EXPONENT
        beta = np.where(self.is_cone, tuning.FIRST_CONE_BETA, of_stencils)
        return self.within_range(self.trials * beta)

    def within_range(self, beta: NDArray) -> NDArray:
        of_cones = beta.clip(*tuning.CONE_BETA_RANGE)
        return np.where(self.is_cone, of_cones, beta.clip(*tuning.BETA_RANGE))

    def balancing_beta(self, rows: PrimalDual, row_scale: NDArray) -> NDArray:
        """The β at which z and the scaled dual w have the same norm, in each prox function."""
        primal = self._total(np.vecdot(rows.primal, rows.primal) / row_scale)
        dual = self._total(np.vecdot(rows.dual, rows.dual) * row_scale)
        return _root_of_ratio(dual, primal)

    def proximal_weight(self, rho: NDArray, column_scale: NDArray) -> NDArray:
        """The weight (width,) that keeps each auxiliary variable near its last value."""
        operator = self.form.function.operator
        by_entry = operator.tap**2 * rho.max(axis=1)[operator.row]
        curvature = np.bincount(operator.column, by_entry, self.form.width)
        return tuning.AUXILIARY_WEIGHT / column_scale + tuning.AUXILIARY_SHARE * curvature

    def balance_cones(self, rows: PrimalDual) -> None:
        """Make a and b alike in each cone 2ab ≥ ‖x‖², now that their values are roughly known."""
        cones = self.form.cones
        if cones is None or not len(cones.layout.rotated) or not rows.dual.any():
            return
        layout = cones.layout
        dimension = np.diff(layout.edges)[np.searchsorted(layout.edges, layout.rotated)]
        kind = np.unique(dimension, return_inverse=True)[1]
        first_rows = self.form.edges[-1] + layout.rotated

        def log_size(of_rows: NDArray) -> NDArray:
            """A cone at its tip follows the mean of those with the same dimension."""
            size = abs(rows.primal[of_rows, 0])
            mean = np.bincount(kind, size) / np.bincount(kind)
            return np.log(size + mean[kind] + _TINY)

        factor = np.exp((log_size(first_rows + 1) - log_size(first_rows)) / 2)
        factor = _near(factor, 1, tuning.MAX_CONE_STRETCH)
        self.stretch[first_rows] = factor
        self.stretch[first_rows + 1] = 1 / factor

    def rho_by_entry(
        self, rho: NDArray, rows: PrimalDual, multipliers: NDArray, row_scale: NDArray
    ) -> NDArray:
        """A ρ for each entry: high if it has settled at f's kink, and low if it has left it.

        Args:
            rho: (rows, period), as it is now.
            rows: the copy of K x, and its dual variable.
            multipliers: (bounds + 1,), as a `State` has them.
            row_scale: (rows,).
        """
        form = self.form
        function = form.function
        size = group_lengths(rows.primal, function.group) if form.group_count else abs(rows.primal)
        dual = rows.dual
        if form.group_count:
            dual = np.where(function.group == UNGROUPED, dual, group_lengths(dual, function.group))
        largest_dual = np.zeros(self.count)
        np.maximum.at(largest_dual, form.function_of_row, abs(dual).max(axis=1))
        typical = self._total(size.mean(axis=1)) / self._total(row_scale).clip(_TINY)
        typical = (typical[form.function_of_row] + 1e-20) * row_scale
        # The rows of cones take the zero at the end. A slack bound on a square would give 0 · ∞.
        number = function.bound.clip(max=len(multipliers) - 1) + 1
        multiplier = np.append(multipliers, 0)[number] + _TINY

        best = _best_rho(
            size,
            dual,
            (function.lower, function.upper, function.smoothing),
            multiplier,
            typical,
            largest_dual[form.function_of_row],
            (tuning.KINK_RHO, tuning.MIN_SLACK, tuning.MIN_ENTRY),
        )
        lowest, highest = np.divide.outer(tuning.BETA_RANGE, row_scale[:, None])
        np.maximum(best, rho * (1 / tuning.MAX_REFIT_CHANGE), out=best)
        np.minimum(best, rho * tuning.MAX_REFIT_CHANGE, out=best)
        best.clip(lowest, highest, out=best)
        best[self.keeps_rho] = rho[self.keeps_rho]
        return best


@kernel
def _best_rho(
    size: NDArray,
    dual: NDArray,
    slopes: tuple[NDArray, NDArray, NDArray],
    multiplier: NDArray,
    typical: NDArray,
    largest_dual: NDArray,
    constants: tuple[float, float, float],
) -> NDArray:
    """The ρ (rows, period) that suits each entry.

    Args:
        size, dual: (rows, period), the absolute value of each entry, and its dual variable.
        slopes: each (rows, period), the lower and upper slope and the smoothing of its f.
        multiplier: (rows,), on that f.
        typical: (rows,), the usual size of an entry.
        largest_dual: (rows,), which stands for the dual variable's limit where f sets none.
        constants: KINK_RHO, MIN_SLACK and MIN_ENTRY.
    """
    lower, upper, smoothing = slopes
    kink_rho, min_slack, min_entry = constants
    best = np.empty(size.shape)
    for i in range(len(size)):
        for k in range(size.shape[1]):
            lowest = multiplier[i] * lower[i, k]
            highest = multiplier[i] * upper[i, k]
            limit = max(highest, -lowest)
            if limit == np.inf:
                limit = largest_dual[i]
            to_limit = min(dual[i, k] - lowest, highest - dual[i, k])
            slack = min(max(to_limit / (limit + _TINY), 0.0), 1.0) + min_slack
            root = np.sqrt(size[i, k] / typical[i] + min_entry)
            at_a_kink = kink_rho * limit / typical[i] * np.sqrt(slack / root) / root
            on_a_parabola = multiplier[i] / (smoothing[i, k] + _TINY)
            best[i, k] = min(at_a_kink, on_a_parabola)
    return best


class Balancer:
    """Revises the scales and β a few times, at ever longer intervals, so convergence is kept.

    Where the primal iterate still moves more than the dual one, ρ is too high, and the reverse
    (Boyd et al. 2011, section 3.4.1). The movement is measured over the last part of each interval.

    Attributes:
        due: the iteration after which the next revision is made.
    """

    def __init__(self, step_sizes: StepSizes, gates: int) -> None:
        self.gates = gates
        self.step_sizes = step_sizes
        self.earlier: State | None = None
        self.due = tuning.FIRST_BALANCE

    def wants_state(self, iteration: int) -> bool:
        return iteration in (round(tuning.MEASURED_FROM * self.due), self.due)

    def observe(self, state: State) -> State | None:
        """Return None at the start of a measurement, and at its end the state to go on from."""
        if self.earlier is None:
            self.earlier = state
            return None
        phi_movement = state.phi.minus(self.earlier.phi)
        row_movement = state.penalties.minus(self.earlier.penalties)
        gamma = tuning.LATE_RELAXATION if self.due > tuning.LATE_RELAXATION_FROM else state.gamma
        needs_double = self.due > tuning.DOUBLE_PRECISION_FROM
        self.earlier = None
        is_late = self.due >= tuning.LATE_BALANCE
        self.due *= tuning.LATE_BALANCE_GROWTH if is_late else tuning.BALANCE_GROWTH

        change = _scale_change(phi_movement, state.scale, self.gates)
        scale = state.scale * change
        row_scale, _ = self.step_sizes.scales(scale)
        for_movement = self.step_sizes.balancing_beta(row_movement, row_scale)
        for_values = self.step_sizes.balancing_beta(state.penalties, row_scale)
        beta = tuning.BETA_FACTOR * np.sqrt(for_movement * for_values)
        with_same_rho = state.beta * np.exp(np.log(change).mean())
        beta = self.step_sizes.within_range(_near(beta, with_same_rho, tuning.MAX_BETA_CHANGE))
        return state._replace(scale=scale, beta=beta, gamma=gamma, needs_double=needs_double)


def _scale_change(movement: PrimalDual, scale: NDArray, gates: int) -> NDArray:
    """The factor (G·N,) on each source's scale that balances the movement of φ's block."""
    parts = len(movement.primal) - 1
    rho = np.append(np.ones(parts), sigma_rho(parts // 2))
    primal = rho @ np.einsum("jnk,jnk->jn", movement.primal, movement.primal) / scale
    dual = 1 / rho @ np.einsum("jnk,jnk->jn", movement.dual, movement.dual) * scale
    primal = primal.reshape(gates, -1)
    dual = dual.reshape(gates, -1)
    mean_primal = primal.mean(axis=1, keepdims=True)
    mean_dual = dual.mean(axis=1, keepdims=True)
    overall = _root_of_ratio(mean_primal, mean_dual)
    primal += tuning.SOURCE_PADDING * mean_primal
    dual += tuning.SOURCE_PADDING * mean_dual
    by_source = _root_of_ratio(primal, dual) / overall
    together = _near(np.sqrt(tuning.TARGET_RATIO * overall), 1, tuning.MAX_SCALE_CHANGE)
    return np.ravel(
        together * _near(by_source, 1, tuning.MAX_SOURCE_RATIO) ** tuning.SOURCE_EXPONENT
    )


def _near(values: NDArray, centre: NDArray | float, factor: float) -> NDArray:
    """Clip values to within a factor of `centre`."""
    return np.clip(values, centre / factor, centre * factor)


def _root_of_ratio(a: NDArray, b: NDArray) -> NDArray:
    """√(a / b), kept finite; 1 if both are zero."""
    padding = 1e-30 * (a + b) + _TINY
    return np.sqrt((a + padding) / (b + padding))
