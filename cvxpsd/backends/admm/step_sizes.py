"""How firmly each entry of K x is held to its copy: its `price`, which is the ADMM's ρ over λ.

A row's price is β / size. The size follows from the sizes of the sources that the row reads, and
each piece has one β. Where the linear step allows it, the prices are then refitted entry by entry.
Nothing here can make an answer wrong, only slow. The constants were fitted by iteration count.
"""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.backends.admm.compiler.form import CONE, Form
from cvxpsd.backends.admm.compiler.prox_function import ALONE
from cvxpsd.backends.admm.state import Pair
from cvxpsd.support.jit import kernel

BETA_RANGE = 1e-3, 1e12  # the top leaves four digits of a double-precision factor
_CONE_BETA_RANGE = 1e-2, 1e7
# An equality is always met, so its β would grow for ever. More than this saves no iterations, and
# rounding then shakes any variable that the equality leaves free.
_EQUALITY_BETA = 100.0
_FIRST_BETA, _FIRST_CONE_BETA = 0.7, 3.0  # for each trial
_CYCLES = 7  # across the band: the waves up to this make up most of a smooth spectrum
_EQUALITY = 100  # how much more firmly an equality is held, since it always binds
_SPREAD = 30  # the most steps from σ to an auxiliary variable
_BOOST = 1e3  # the most by which the solution may correct the balance of a rotated cone

_FIRM = 0.35  # an entry's price, in units of its multiplier's limit over the typical value
_SLACK = 0.01  # of its limit: a multiplier closer to it than this gains no more freedom
_FLAT = 0.1  # of the typical value: one smaller than this is held no more firmly
_LEAP = 30.0  # the most that one refit may change a price; with more, the solve can cycle


class StepSizes:
    """The rules for one compiled form, in a model with this many trials."""

    def __init__(self, form: Form, trials: int) -> None:
        self.form, self.trials = form, trials
        self.pieces = int(form.piece.max(initial=-1)) + 1
        self.in_cones = form.whole.bound == CONE
        self.is_cone = self._total(self.in_cones) > 0
        self.boost = np.ones(len(form.piece))
        self.equality = (np.isneginf(form.whole.low) & (form.whole.softness == 0)).any(axis=1)
        self.is_equality = self._total(self.equality) > 0
        if form.cones is not None:
            self.equality[np.flatnonzero(self.in_cones)[: form.cones.layout.zero]] = True
        self.never_refitted = self.in_cones | self.equality

    def _total(self, values: NDArray) -> NDArray:
        """Sum values (rows,) over each piece."""
        return np.bincount(self.form.piece, values, self.pieces)

    def sizes(self, unit: NDArray) -> tuple[NDArray, NDArray]:
        """Those of the rows and of the columns, if source n has the size unit[n].

        They spread out from σ as variances would: a row's is that of its terms together, and an
        auxiliary column's is what would give its rows theirs.
        """
        form, operator, family = self.form, self.form.whole.operator, self.form.family
        squares = (operator.tap * self.boost[operator.row]) ** 2
        rows, columns = np.zeros(operator.rows), np.zeros(form.width)
        columns[: form.sigma_width] = np.repeat(unit, form.sigma_width // len(unit))
        for _ in range(_SPREAD):
            reached = np.count_nonzero(rows)
            of_terms = np.bincount(operator.row, squares * columns[operator.column], operator.rows)
            rows = np.where(rows > 0, rows, of_terms)
            rows = (np.bincount(family, rows) / np.bincount(family, rows > 0).clip(1))[family]
            if columns.all() or np.count_nonzero(rows) == reached:
                break
            inverse = np.divide(1, rows, out=np.zeros_like(rows), where=rows > 0)
            weight = np.bincount(operator.column, squares * inverse[operator.row], form.width)
            np.divide(1, weight, out=columns, where=(columns == 0) & (weight > 0))

        unreached = np.full(form.width, unit.mean())
        if form.cones is not None:
            unreached[form.cones.places] *= form.cones.sizes**2
        rows = np.where(rows > 0, rows, unit.mean()) / self.boost**2
        return np.where(self.equality, rows / _EQUALITY, rows), np.where(
            columns > 0, columns, unreached
        )

    def first_beta(self) -> NDArray:
        """(pieces,). A stencil that leaves little of a smooth spectrum must be held more firmly."""
        kept = np.ones(self.pieces)
        if self.form.period > 1:
            links, factors = self.form.whole.operator.by_wave
            power, piece = abs(factors) ** 2, self.form.piece[links.row]
            slow = power[:, : min(_CYCLES, max(self.form.period // 4, 1)) + 1]
            of_smooth = np.bincount(piece, slow.mean(axis=1), self.pieces)
            of_noise = np.bincount(piece, power.mean(axis=1), self.pieces)
            np.divide(of_smooth, of_noise, out=kept, where=of_noise > 0)
        beta = np.where(self.is_cone, _FIRST_CONE_BETA, _FIRST_BETA * kept.clip(1e-12) ** -0.75)
        return self.within_range(self.trials * beta)

    def within_range(self, beta: NDArray) -> NDArray:
        beta = np.where(self.is_equality, beta.clip(max=_EQUALITY_BETA), beta)
        return np.where(self.is_cone, beta.clip(*_CONE_BETA_RANGE), beta.clip(*BETA_RANGE))

    def balance(self, pair: Pair, unit: NDArray) -> tuple[NDArray, NDArray]:
        """The squared sizes (pieces,) of the values and of the multipliers, if every β were one."""
        rows = self.sizes(unit)[0]
        primal, dual = (np.vecdot(each, each) for each in pair)
        return self._total(primal / rows), self._total(dual * rows)

    def rebalance_cones(self, pair: Pair) -> None:
        """Make u and v alike in each cone 2uv ≥ ‖x‖², now that their values are roughly known."""
        if (
            self.form.cones is None
            or not len(self.form.cones.layout.rotated)
            or not pair.dual.any()
        ):
            return
        layout = self.form.cones.layout
        heights = np.diff(layout.edges)[np.searchsorted(layout.edges, layout.rotated)]
        kind = np.unique(heights, return_inverse=True)[1]
        tops = self.form.edges[-1] + layout.rotated
        # A cone at its tip follows those like it.
        u, v = (
            side + (np.bincount(kind, side) / np.bincount(kind))[kind] + 1e-300
            for side in abs(pair.primal[[tops, tops + 1], 0])
        )
        factor = np.exp((np.log(v) - np.log(u)) / 2).clip(1 / _BOOST, _BOOST)
        self.boost[tops], self.boost[tops + 1] = factor, 1 / factor

    def refitted(self, price: NDArray, pair: Pair, level: NDArray, rows: NDArray) -> NDArray:
        """A price for each entry: high if it has settled at f's kink, and low if it has left it.

        That saves a third of the iterations at 32 bins, and nine tenths at 1,280.

        Args:
            price: (rows, period), as it is now.
            pair: the copy and its multiplier.
            level: (rows,), the multiplier on each row's f, over λ.
            rows: (rows,), their sizes.
        """
        form, whole = self.form, self.form.whole
        value, multiplier = abs(pair.primal), pair.dual
        if form.group_count:
            value, multiplier = self._by_group(value), self._by_group(multiplier)
        largest = np.zeros(self.pieces)
        np.maximum.at(largest, form.piece, abs(multiplier).max(axis=1))
        typical = self._total(value.mean(axis=1)) / self._total(rows).clip(1e-300)
        typical = (typical[form.piece] + 1e-20) * rows
        level = level + 1e-300  # a slack bound on a square would give 0 · ∞
        function = whole.low, whole.high, whole.softness
        wanted = _wanted_prices(value, multiplier, *function, level, typical, largest[form.piece])
        least, most = np.divide.outer(BETA_RANGE, rows[:, None])
        found = wanted.clip(price / _LEAP, price * _LEAP).clip(least, most)
        return np.where(self.never_refitted[:, None], price, found)

    def _by_group(self, values: NDArray) -> NDArray:
        """Replace each grouped entry with the length of its group."""
        group = self.form.whole.group
        grouped = group != ALONE
        lengths = np.sqrt(np.bincount(group[grouped], values[grouped] ** 2))
        return np.where(grouped, lengths[group], values)


@kernel
def _wanted_prices(
    value: NDArray,
    multiplier: NDArray,
    low: NDArray,
    high: NDArray,
    softness: NDArray,
    level: NDArray,
    typical: NDArray,
    largest: NDArray,
) -> NDArray:
    """The price (rows, period) that suits each entry.

    Args:
        value, multiplier: (rows, period), the size of each entry, and its multiplier.
        low, high, softness: (rows, period), of its f.
        level: (rows,), the weight on that f.
        typical: (rows,), the usual size of an entry.
        largest: (rows,), the limit of a multiplier, where f sets none.
    """
    wanted = np.empty(value.shape)
    for i in range(len(value)):
        for k in range(value.shape[1]):
            least, most = level[i] * low[i, k], level[i] * high[i, k]
            limit = max(most, -least)
            limit = largest[i] if limit == np.inf else limit
            room = min(multiplier[i, k] - least, most - multiplier[i, k])
            slack = min(max(room / (limit + 1e-300), 0.0), 1.0) + _SLACK
            root = np.sqrt(value[i, k] / typical[i] + _FLAT)
            at_a_kink = _FIRM * limit / typical[i] * np.sqrt(slack / root) / root
            curvature = level[i] / (softness[i, k] + 1e-300)  # the best price on a parabola
            wanted[i, k] = min(at_a_kink, curvature)
    return wanted
