"""What every backend returns."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cvxpsd.model.moments import mean_and_width
from cvxpsd.model.objective import Model


class ConvergenceWarning(UserWarning):
    """A solve ended before it reached its tolerance."""


def refuse(status: str) -> None:
    """Raise if a solver's status says that there is no solution."""
    status = status.lower()
    start = "smoothness leaves the problem with no solution: it is"
    if "unbounded" in status or "dualinfeasible" in status:
        raise ValueError(f"{start} unbounded, since a cost falls faster than φ rises")
    if "infeasible" in status:
        raise ValueError(f"{start} infeasible, since no σ >= 0 meets every bound and constraint")


class Progress(NamedTuple):
    """One entry of `Solution.history`."""

    iteration: int
    error: float  # the solver's estimate of the relative error in σ
    seconds: float


class Moments(NamedTuple):
    """Each is (N,). The mean and the width are circular, and NaN for a source with no power."""

    power: NDArray
    mean: NDArray
    width: NDArray


Callback = Callable[[Progress, NDArray], bool | None]


class Origin(NamedTuple):
    """What a backend knows of a solution, beyond what users read.

    Attributes:
        model: that was solved.
        gap: the duality gap; or a function that finds a lower bound on the optimum.
        variables: the values of the user's own CVXPY variables.
        state: what the same backend needs for a warm start.
    """

    model: Model
    gap: float | Callable[[], float]
    variables: Sequence[NDArray | None] = ()
    state: Any = None


class Solution:
    """The result of `Problem.solve`, `Problem.path` or `Problem.evaluate`.

    Attributes:
        sigma: (N, L), the root of the PSD.
        u: (J, N, L), the frequency components.
        status: "optimal", or why the solve ended short: "max_iter", "stopped" (by the callback),
            "interrupted" (by Ctrl-C) or "inaccurate" (a conic solver stalled). From `evaluate`, it
            is "evaluated".
        iterations: how many the backend took.
        history: a named tuple (iteration, error, seconds) for each of the ADMM's convergence
            checks, or one for a conic solve. `error` estimates the relative error in σ.
        multipliers: one for each bound `P <= alpha`, in order. It is the weight w of the cost
            `w * P` that has the same solution, and 0 if the bound is slack. With an `alpha` for
            each source, it is (N,). From `evaluate`, it is NaN.
    """

    def __init__(
        self,
        sigma: NDArray,
        u: NDArray,
        status: str,
        iterations: int,
        history: tuple[Progress, ...],
        multipliers: Sequence[ArrayLike],
        origin: Origin,
    ) -> None:
        self.sigma = sigma
        self.u = u
        self.status = status
        self.iterations = iterations
        self.history = history
        self.multipliers: tuple[float | NDArray, ...] = tuple(
            np.zeros(len(sigma)) + np.ravel(value) if bound.each else float(np.sum(value))
            for bound, value in zip(origin.model.bounds, multipliers, strict=True)
        )
        self._origin = origin
        self._kept = u.copy(), sigma.copy()  # safe from the caller's changes

    @property
    def psd(self) -> NDArray:
        """σ², (N, L), on the grid `fftshift(fftfreq(L))`."""
        return self.sigma**2

    def moments(self, radar: Any = None) -> Moments:
        """Each source's power, mean and width: in cycles per pulse, or in m/s for this Radar."""
        speed = 1.0
        if radar is not None:
            if not hasattr(radar, "wavelength"):
                raise TypeError(f"radar must be a cvxpsd.Radar, got {type(radar).__name__}")
            sign = -1 if radar.velocity_positive == "away" else 1
            speed = 2 * radar.nyquist * sign if radar.wavelength else 1 / radar.step
        mean, width = mean_and_width(self.psd)
        return Moments(self.psd.mean(axis=1), mean * speed, width * abs(speed))

    @cached_property
    def objective(self) -> float:
        """The model's value at exactly `u` and `sigma`, computed when first read."""
        return self._origin.model.objective(*self._kept)

    @cached_property
    def gap(self) -> float:
        """`objective` exceeds the optimum by at most this. Computed when first read."""
        gap = self._origin.gap
        return max(self.objective - gap(), 0.0) if callable(gap) else gap

    @cached_property
    def violation(self) -> float:
        """0 if `sigma` is feasible; otherwise the largest (value − α) / α of any bound.

        A `Constraint` that is broken counts as its excess over the largest value in `sigma`.
        """
        return self._origin.model.violation(self._kept[1])

    def __repr__(self) -> str:
        trials, sources, pulses = self.u.shape
        return (
            f"Solution({self.status} after {self.iterations} iterations,"
            f" objective={self.objective:.7g}, J={trials}, N={sources}, L={pulses})"
        )
