"""The paper's problem with no mixing: minimise Σ I / (2σ) + σ / 2 + penalties(σ)."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cvxpsd.model.mixing import Mixing, Observation
from cvxpsd.model.objective import Model
from cvxpsd.model.smoothness import Terms, is_bare
from cvxpsd.model.solution import Solution
from cvxpsd.model.terms import Term
from cvxpsd.model.window import idft
from cvxpsd.radar.methods.convex import solve

# With y = √I and λ this small beside it, the data term holds u at √I, and φ is all that is left.
_LAM = 1e-5


class Smoother:
    """Each solve starts from the last one with the same `key`."""

    def __init__(self, terms: Terms, first: NDArray, backend: str, max_iter: int | None) -> None:
        self.terms, self.backend, self.max_iter = terms, backend, max_iter
        self.bare = [term.penalty for term in terms.terms if is_bare(term)]
        self.mixing = Mixing(np.eye(len(first)), np.eye(len(first)), np.ones(len(first), complex))
        self.lam = _LAM * float(np.sqrt(first.mean()))
        self.last: dict[int, Solution] = {}

    def __call__(
        self, periodogram: NDArray, weights: Sequence[float], tol: float, key: int = -1
    ) -> Solution:
        """`weights` are those of the bare penalties."""
        y, factors = idft(np.sqrt(periodogram))[None], iter(weights)
        data = Observation(self.mixing, y, np.ones((1, 1, y.shape[-1])), 0.0, y.shape)
        terms = tuple(
            term
            if term.alpha is not None
            else Term(self.lam * (next(factors) if is_bare(term) else 1) * term.penalty)
            for term in self.terms.terms
        )
        model = Model(data, self.lam, terms, self.terms.constraints)
        self.last[key] = solve(model, tol, self.max_iter, self.backend, start=self.last.get(key))
        return self.last[key]
