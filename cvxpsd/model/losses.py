"""The built-in losses. A loss is a `Penalty` of the residual, and needs only its `expression`.

`EXAMPLES` is what the conformance suite runs; it fails if a class in this file has none.
"""

from typing import Any

from cvxpsd.model.terms import Penalty
from cvxpsd.support import checks


class Huber(Penalty):
    """Huber's loss, for samples with outliers: ½|r|² up to the threshold, and linear beyond it.

    It is Σ `cp.huber(|r|, threshold)` / 2 over the complex residual r (Huber 1964).

    Args:
        threshold: in the units of y. Two or three times the rms of the noise is usual.
    """

    of = ("residual",)

    def __init__(self, threshold: float) -> None:
        self.threshold = checks.number("Huber's threshold", threshold)

    def expression(self, residual: Any) -> Any:
        import cvxpy as cp

        return cp.sum(cp.huber(cp.abs(residual), self.threshold)) / 2

    def __repr__(self) -> str:
        return f"Huber(r, {self.threshold:g})"


EXAMPLES: list[Penalty] = [Huber(1.5)]
