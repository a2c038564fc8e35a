"""The one family of functions f whose proximal operator the ADMM has in closed form.

    f(v) = max  y·v − smoothing · y² / 2    over  lower ≤ y ≤ upper.

So f's slope y stays between `lower` and `upper`, and `smoothing` rounds off its kink at zero
(Rockafellar and Wets 1998, example 11.18).

    f(v)            lower   upper   smoothing
    w |v|           −w      w       0
    w max(v, 0)     0       w       0
    w v             w       w       0
    w v²            −∞      ∞       1 / 2w
    w huber(v, M)   −2wM    2wM     1 / 2w
    v ≤ 0           0       ∞       0
    v = 0           −∞      ∞       0

Entries that form a group share one vector y, whose length is at most `upper`. That gives w ‖v‖₂.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cvxpsd.backends.admm.compiler.operator import Operator, count_earlier

COST = -1  # in place of the number of a bound
UNGROUPED = -1  # in place of the number of a group
_DIGITS = 1e11  # to which the taps of two rows must agree, to count as the same stencil


class Slopes(NamedTuple):
    """The three numbers that pick f from the family, for one entry or for each."""

    lower: NDArray | float
    upper: NDArray | float
    smoothing: NDArray | float = 0.0


@dataclass(frozen=True, eq=False)
class ProxFunction:
    """Σ f(v) over the entries of v = K x + offset.

    Attributes:
        operator: K.
        bound: (rows,), the number of the bound that each row counts towards, or COST.
        offset, lower, upper, smoothing: (rows, period).
        group: (rows, period), a number that the entries of one group share, or UNGROUPED.
    """

    operator: Operator
    bound: NDArray
    offset: NDArray
    lower: NDArray
    upper: NDArray
    smoothing: NDArray
    group: NDArray

    @classmethod
    def of(
        cls,
        operator: Operator,
        slopes: Slopes,
        offset: ArrayLike = 0.0,
        group: ArrayLike = UNGROUPED,
        bound: ArrayLike = COST,
    ) -> "ProxFunction":
        """Each argument is one value for all entries, or an array that broadcasts."""
        shape = operator.rows, operator.period
        arrays = [np.broadcast_to(each, shape) for each in (offset, *slopes, group)]
        return cls(operator, np.broadcast_to(bound, operator.rows), *arrays)

    @property
    def arrays(self) -> tuple[NDArray, ...]:
        """The fields that have a value for each entry."""
        return self.offset, self.lower, self.upper, self.smoothing, self.group

    def step_name(self) -> str:
        """The usual name of its proximal operator, for `Problem.plan`."""
        if (self.group != UNGROUPED).any():
            return "group shrinkage"
        if np.isinf(self.upper).any():
            return "scaling" if self.smoothing.any() else "clipping"
        if self.smoothing.any():
            return "Huber shrinkage"
        return "a shift" if np.array_equal(self.lower, self.upper) else "soft thresholding"

    def flattened(self, size: int) -> "ProxFunction":
        """The same function with a period of one, on an x with `size` entries."""
        operator = Operator.of_matrix(self.operator.matrix(size))
        arrays = [each.reshape(-1, 1) for each in self.arrays]
        return ProxFunction(operator, np.repeat(self.bound, self.operator.period), *arrays)

    def normalised(self) -> "ProxFunction":
        """Move the scale of each row of K into f, so that the largest tap in each group is one.

        A weight that was written inside a norm then no longer hides the stencil. The period is one.
        """
        operator = self.operator
        group = self.group[:, 0]
        scale = np.zeros(operator.rows)
        np.maximum.at(scale, operator.row, abs(operator.tap))
        if (group != UNGROUPED).any():
            largest = np.zeros(group.max() + 1)
            np.maximum.at(largest, group, scale)
            scale = largest[group]
        scale = np.where(scale > 0, scale, 1)[:, None]
        return replace(
            self,
            operator=replace(operator, tap=operator.tap / scale[operator.row, 0]),
            offset=self.offset / scale,
            lower=self.lower * scale,
            upper=self.upper * scale,
            smoothing=self.smoothing / scale**2,
        )

    def folded(self, bins: int, most_taps: int) -> "ProxFunction | None":
        """Find the stencils in a function of period one, and give it a period of `bins`.

        Rows that are the same but for a shift along frequency become the bins of one row. Bins
        that are left over get f = 0.

        Returns:
            None if that would take more than `most_taps` products for each K x.
        """
        operator = self.operator
        column, k = np.divmod(operator.column, bins)
        first_bin = _first_bins(operator, k, bins)
        shift = (k - first_bin[operator.row]) % bins
        stencil = _fingerprints(operator, column * bins + shift) + self.bound.astype(np.uint64)
        stencil = np.unique(stencil, return_inverse=True)[1]
        repeat = count_earlier(stencil * bins + first_bin)  # of the same stencil at the same bin
        _, examples, row = np.unique(
            stencil + repeat * operator.rows, return_index=True, return_inverse=True
        )

        is_example = np.zeros(operator.rows, bool)
        is_example[examples] = True
        kept = np.flatnonzero(is_example[operator.row])
        if max(len(kept), len(examples)) * bins > most_taps:
            return None
        kept = kept[np.argsort(row[operator.row[kept]], kind="stable")]
        rows = len(examples)
        folded = Operator(
            row[operator.row[kept]], column[kept], shift[kept], operator.tap[kept], rows, bins
        )
        arrays = []
        for values, unused in zip(self.arrays, (0.0, 0.0, 0.0, 0.0, UNGROUPED), strict=True):
            by_bin = np.full((rows, bins), unused)
            by_bin[row, first_bin] = values[:, 0]
            arrays.append(by_bin)
        return ProxFunction(folded, self.bound[examples], *arrays)


def group_lengths(values: NDArray, group: NDArray) -> NDArray:
    """The absolute values, with each grouped one replaced by the length of its group."""
    grouped = group != UNGROUPED
    if not grouped.any():
        return abs(values)
    lengths = np.sqrt(np.bincount(group[grouped], values[grouped] ** 2))
    return np.where(grouped, lengths[group], abs(values))


def _first_bins(operator: Operator, k: NDArray, bins: int) -> NDArray:
    """The bin (rows,) where each row's stencil starts: just after its widest gap, round the circle.

    Args:
        operator: with a period of one.
        k: (entries,), the bin that each entry reads.
    """
    row, k = np.divmod(np.sort(operator.row * bins + k), bins)
    starts = np.flatnonzero(np.diff(row, prepend=-1))
    before = np.roll(k, 1)
    before[starts] = k[np.roll(starts, -1) - 1] - bins  # the row's last bin, one turn earlier
    first_bin = np.arange(operator.rows) % bins  # an empty row may go anywhere
    first_bin[row[starts]] = np.maximum.reduceat((k - before) * bins + k, starts) % bins
    return first_bin


def _fingerprints(operator: Operator, position: NDArray) -> NDArray:
    """A number (rows,) that rows share if they have the same taps at the same positions (entries,).

    It is a sum of the taps with random 64-bit factors, so other rows all but never share it.
    """
    generator = np.random.default_rng(0)
    factors = generator.integers(2**64, size=position.max(initial=0) + 1, dtype=np.uint64)
    odd_taps = (2 * np.rint(operator.tap * _DIGITS).astype(int) + 1).astype(np.uint64)
    sums = np.zeros(operator.rows, np.uint64)
    np.add.at(sums, operator.row, factors[position] * odd_taps)
    return sums
