"""A prior for how one moment varies from source to source, which learns its own smoothness."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from cvxpsd.gate.array import Array

_FREEDOM = 4  # of Student's t
_FREE = 100  # the level's variance over the others', so that it follows the data
_COARSEST = 6.0  # degrees; a wider beam sees weather that has been smoothed already


class Line:
    """What the profiles along one row of sources share."""

    def __init__(self, array: Array, curve_degrees: float) -> None:
        degrees, beams = (np.diff(x, prepend=x[0]) for x in (array.degrees, array.place))
        self.gaps, index = np.minimum(degrees, _COARSEST * beams.clip(max=1)), np.arange(len(beams))
        place = np.cumsum(self.gaps) / curve_degrees
        distance = abs(place - place[:, None])
        self.smooth = (1 + distance) * np.exp(-distance)  # Matérn's covariance, of order 3/2
        self.earlier, self.upper = np.minimum(index, index[:, None]), np.tri(len(index)).T.copy()


class Profile:
    """A Gaussian process: a level, plus scatter, plus a random walk, plus a smooth curve.

    The three variances are fitted to the marginal likelihood by MacKay's updates, with `guess`
    counting as one observation. The scatter and the walk's steps follow Student's t, so that
    it can follow a lone target or jump at an edge.
    """

    def __init__(self, line: Line, guess: tuple[float, float, float]) -> None:
        self.guess, self.level = np.array(guess), _FREE * max(guess)
        self.variances, self.gaps = self.guess.copy(), line.gaps
        self.spikes, self.jumps = np.ones((2, len(line.gaps)))  # each variance, over the usual one
        self.earlier, self.upper, self.smooth = line.earlier, line.upper, line.smooth

    def step(self, values: NDArray, gradient: NDArray, fisher: NDArray, learn: bool) -> NDArray:
        """The Fisher-scoring step from `values`, given the log likelihood's derivatives there."""
        every = np.diag_indices(len(values))
        scatter, walk, curve = self.variances
        steps = self.jumps * self.gaps
        covariance = (walk * np.cumsum(steps))[self.earlier] + curve * self.smooth + self.level
        covariance[every] += scatter * self.spikes
        system = (covariance @ fisher).T  # both are symmetric, and LAPACK wants columns
        system[every] += 1
        centred = values - values.mean()
        factors = lapack.dgetrf(system, overwrite_a=True)[:2]
        pull = lapack.dgetrs(*factors, gradient + fisher @ centred)[0]
        self.last = factors, covariance
        if not learn:
            return covariance @ pull - centred
        precision = lapack.dgetrs(*factors, fisher.T)[0].T
        # Step i of the walk moves every source from i on.
        force = np.cumsum(pull[::-1])[::-1]
        firmness = np.cumsum(
            (2 * np.einsum("ij,ij->i", precision, self.upper) - precision[every])[::-1]
        )[::-1]
        used = np.array([self.spikes @ pull**2, steps @ force**2, pull @ self.smooth @ pull])
        room = np.array(
            [self.spikes @ precision[every], steps @ firmness, np.vdot(precision, self.smooth)]
        )
        spread = self.jumps + self.jumps * steps * walk * (force**2 - firmness)
        spikes = self.spikes + self.spikes**2 * scatter * (pull**2 - precision[every])
        self.spikes = (_FREEDOM + spikes.clip(0)) / (_FREEDOM + 1)
        self.variances = (self.variances**2 * used + self.guess) / (
            self.variances * room.clip(0) + 1
        )
        self.jumps = (_FREEDOM + spread.clip(0)) / (_FREEDOM + 1)
        return covariance @ pull - centred

    def errors(self) -> NDArray:
        """The posterior's standard deviation at each source, after the last step."""
        factors, covariance = self.last
        return np.sqrt(lapack.dgetrs(*factors, covariance.T, trans=1)[0].diagonal().clip(0))
