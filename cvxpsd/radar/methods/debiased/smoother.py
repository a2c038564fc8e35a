"""The paper's problem with no mixing: minimise Σ I / (2σ) + σ / 2 + penalties(σ).

I is a periodogram (N, L), and σ² is its smoothed version.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cvxpsd.model.smoothness import Terms, is_bare
from cvxpsd.model.solution import Solution
from cvxpsd.model.terms import Term
from cvxpsd.model.window import idft
from cvxpsd.problem import Problem
from cvxpsd.radar.methods.convex import solve

# With y = √I and λ this small beside it, the data term holds u at √I, and φ is all that is left.
_LAM = 1e-5


class Smoother:
    """Smooths periodograms that are about as strong as the `first`, under these terms.

    Attributes:
        bare: the penalties that the user gave neither a weight nor a bound.
    """

    def __init__(self, terms: Terms, first: NDArray, backend: str, max_iter: int | None) -> None:
        self.terms = terms
        self.options = {"backend": backend, "max_iter": max_iter}
        self.bare = [term.penalty for term in terms.terms if is_bare(term)]
        self.lam = _LAM * float(np.sqrt(first.mean()))
        self.last: dict[int, Solution] = {}

    def __call__(
        self, periodogram: NDArray, weights: Sequence[float], tol: float, key: int = -1
    ) -> Solution:
        """`weights` are the bare penalties'. The solve starts from the last one with this key."""
        remaining = iter(weights)
        terms = []
        for term in self.terms.terms:
            weight = next(remaining) if is_bare(term) else 1
            terms.append(Term(self.lam * weight * term.penalty) if term.alpha is None else term)
        y = idft(np.sqrt(periodogram))
        problem = Problem(y, np.eye(len(y)), self.lam, [*terms, *self.terms.constraints])
        self.last[key] = solve(problem, tol=tol, start=self.last.get(key), **self.options)
        return self.last[key]
