"""A prior for how one moment varies from source to source, which learns its own smoothness."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

_FREEDOM = 4  # of Student's t


@lru_cache(maxsize=4)
def _shapes(sources: int) -> tuple[NDArray, NDArray, NDArray]:
    index = np.arange(sources)
    distance = abs(index - index[:, None]) / max(sources / 8, 2)
    return (
        np.minimum(index, index[:, None]),
        np.tri(sources).T.copy(),
        (1 + distance) * np.exp(-distance),
    )


class Profile:
    """A Gaussian process: a level, plus scatter, plus a random walk, plus a smooth curve.

    The three variances are fitted to the marginal likelihood by MacKay's updates, with `guess`
    counting as one observation. The scatter and the walk's steps follow Student's t, so that
    it can follow a lone target or jump at an edge.
    """

    def __init__(self, sources: int, guess: tuple[float, float, float], level: float) -> None:
        self.guess, self.level = np.array(guess), level
        self.variances = self.guess.copy()
        self.spikes, self.steps = np.ones((2, sources))
        self.earlier, self.upper, self.smooth = _shapes(sources)

    def step(self, values: NDArray, gradient: NDArray, fisher: NDArray, learn: bool) -> NDArray:
        """The Fisher-scoring step from `values`, given the log likelihood's derivatives there."""
        every = np.diag_indices(len(values))
        scatter, walk, curve = self.variances
        covariance = (walk * np.cumsum(self.steps))[self.earlier] + curve * self.smooth + self.level
        covariance[every] += scatter * self.spikes
        system = (covariance @ fisher).T  # both are symmetric, and LAPACK wants columns
        system[every] += 1
        centred = values - values.mean()
        factors = lapack.dgetrf(system, overwrite_a=True)[:2]
        pull = lapack.dgetrs(*factors, gradient + fisher @ centred)[0]
        if not learn:
            return covariance @ pull - centred
        precision = lapack.dgetrs(*factors, fisher.T)[0].T
        # Step i of the walk moves every source from i on.
        force = np.cumsum(pull[::-1])[::-1]
        firmness = np.cumsum(
            (2 * np.einsum("ij,ij->i", precision, self.upper) - precision[every])[::-1]
        )[::-1]
        used = np.array([self.spikes @ pull**2, self.steps @ force**2, pull @ self.smooth @ pull])
        room = np.array(
            [self.spikes @ precision[every], self.steps @ firmness, np.vdot(precision, self.smooth)]
        )
        spread = self.steps + self.steps**2 * walk * (force**2 - firmness)
        spikes = self.spikes + self.spikes**2 * scatter * (pull**2 - precision[every])
        self.spikes = (_FREEDOM + spikes.clip(0)) / (_FREEDOM + 1)
        self.variances = (self.variances**2 * used + self.guess) / (
            self.variances * room.clip(0) + 1
        )
        self.steps = (_FREEDOM + spread.clip(0)) / (_FREEDOM + 1)
        return covariance @ pull - centred
