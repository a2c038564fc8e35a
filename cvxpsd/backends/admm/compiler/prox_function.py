"""The one kind of function that the ADMM has a proximal step for.

    f(v) = the largest  z·v − softness · z² / 2  over  low ≤ z ≤ high.

So f's slope stays between `low` and `high`, and `smoothing` rounds off its kink at zero
(Rockafellar and Wets 1998, example 11.18).

    f(v)            low     high    softness
    w |v|           −w      w       0
    w max(v, 0)     0       w       0
    w v             w       w       0
    w v²            −∞      ∞       1 / 2w
    w huber(v, M)   −2wM    2wM     1 / 2w
    v ≤ 0           0       ∞       0
    v = 0           −∞      ∞       0

Entries that form a group share one z, whose length is at most `high`. That gives w ‖v‖₂.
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
    """The numbers that say which f each entry has."""

    low: NDArray | float
    high: NDArray | float
    smoothing: NDArray | float = 0.0


@dataclass(frozen=True, eq=False)
class ProxFunction:
    """Σ f(v) over the entries of v = K x + offset.

    Attributes:
        operator: K.
        bound: (rows,), the number of the bound that each row counts towards, or COST.
        offset, low, high, smoothing: (rows, period).
        group: (rows, period), a number that the entries of one group share, or ALONE.
    """

    operator: Operator
    bound: NDArray
    offset: NDArray
    low: NDArray
    high: NDArray
    smoothing: NDArray
    group: NDArray

    @classmethod
    def of(
        cls,
        operator: Operator,
        function: Slopes,
        offset: ArrayLike = 0.0,
        group: ArrayLike = UNGROUPED,
        bound: ArrayLike = COST,
    ) -> "ProxFunction":
        """Each argument is one value for all, or an array that broadcasts."""
        shape = operator.rows, operator.period
        arrays = [np.broadcast_to(each, shape) for each in (offset, *function, group)]
        return cls(operator, np.broadcast_to(bound, operator.rows), *arrays)

    @property
    def arrays(self) -> tuple[NDArray, ...]:
        """Those with a value for each entry."""
        return self.offset, self.low, self.high, self.smoothing, self.group

    def step_name(self) -> str:
        """What its proximal step is called."""
        if (self.group != UNGROUPED).any():
            return "group shrinkage"
        if np.isinf(self.high).any():
            return "scaling" if self.smoothing.any() else "clipping"
        if self.smoothing.any():
            return "Huber shrinkage"
        return "a shift" if np.array_equal(self.low, self.high) else "soft thresholding"

    def flattened(self, size: int) -> "ProxFunction":
        """The same piece with a period of one, on an x with `size` entries."""
        operator = Operator.of_matrix(self.operator.matrix(size))
        arrays = [each.reshape(-1, 1) for each in self.arrays]
        return ProxFunction(operator, np.repeat(self.bound, self.operator.period), *arrays)

    def normalised(self) -> "ProxFunction":
        """Move the scale of each row of K into f, so that the largest tap in each group is one.

        A weight that was written inside a norm then no longer hides the stencil. The period is one.
        """
        operator, group = self.operator, self.group[:, 0]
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
            low=self.low * scale,
            high=self.high * scale,
            smoothing=self.smoothing / scale**2,
        )

    def folded(self, bins: int, most_taps: int) -> "ProxFunction | None":
        """Find the stencils in a piece of period one, and give it a period of `bins`.

        Rows that are the same but for a shift along frequency become the bins of one row. Bins
        that are left over get f = 0.

        Returns:
            None if that would take more than `most_taps` products for each K x.
        """
        operator = self.operator
        column, k = np.divmod(operator.column, bins)
        anchor = _first_bins(operator, k, bins)
        shift = (k - anchor[operator.row]) % bins
        stencil = _fingerprints(operator, column * bins + shift) + self.bound.astype(np.uint64)
        stencil = np.unique(stencil, return_inverse=True)[1]
        repeat = count_earlier(stencil * bins + anchor)  # of the same stencil at the same bin
        _, examples, row = np.unique(
            stencil + repeat * operator.rows, return_index=True, return_inverse=True
        )

        is_example = np.zeros(operator.rows, bool)
        is_example[examples] = True
        kept = np.flatnonzero(is_example[operator.row])
        if max(len(kept), len(examples)) * bins > most_taps:
            return None
        kept = kept[np.argsort(row[operator.row[kept]], kind="stable")]
        folded = Operator(
            row[operator.row[kept]],
            column[kept],
            shift[kept],
            operator.tap[kept],
            len(examples),
            bins,
        )
        arrays = []
        for values, left_over in zip(self.arrays, (0.0, 0.0, 0.0, 0.0, UNGROUPED), strict=True):
            arrays.append(np.full((len(examples), bins), left_over))
            arrays[-1][row, anchor] = values[:, 0]
        return ProxFunction(folded, self.bound[examples], *arrays)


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
    anchor = np.arange(operator.rows) % bins  # an empty row may go anywhere
    anchor[row[starts]] = np.maximum.reduceat((k - before) * bins + k, starts) % bins
    return anchor


def _fingerprints(operator: Operator, place: NDArray) -> NDArray:
    """A number (rows,) that rows share if they have the same taps at the same places (entries,).

    It is a sum of the taps with random 64-bit factors, so other rows all but never share it.
    """
    generator = np.random.default_rng(0)
    factors = generator.integers(2**64, size=place.max(initial=0) + 1, dtype=np.uint64)
    odd_taps = (2 * np.rint(operator.tap * _DIGITS).astype(int) + 1).astype(np.uint64)
    sums = np.zeros(operator.rows, np.uint64)
    np.add.at(sums, operator.row, factors[place] * odd_taps)
    return sums
