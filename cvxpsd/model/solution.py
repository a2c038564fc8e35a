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
    start = "the terms leave the problem with no solution: it is"
    if "unbounded" in status or "dualinfeasible" in status:
        raise ValueError(f"{start} unbounded, since a cost falls faster than φ rises")
    if "infeasible" in status:
        raise ValueError(
            f"{start} infeasible, since no u and σ >= 0 meet every bound and constraint"
        )


class Progress(NamedTuple):
    """One entry of `Solution.history`."""

    iteration: int
    error: float  # the solver's estimate of the relative error in σ
    seconds: float


class Moments(NamedTuple):
    """Each is (N,) or (G, N). The mean and width are circular, and NaN if there is no power."""

    power: NDArray
    mean: NDArray
    width: NDArray


Callback = Callable[[Progress, NDArray], bool | None]


class Origin(NamedTuple):
    """What a backend knows of a solution, beyond what users read.

    Attributes:
        model: that was solved.
        lower_bound: a function that finds one on the optimum. It is −∞ if none can be proved.
        variables: the values of the user's own CVXPY variables.
        state: what the same backend needs for a warm start.
        batches: the solution of each batch of gates, if they were solved apart.
    """

    model: Model
    lower_bound: Callable[[], float]
    variables: Sequence[NDArray | None] = ()
    state: Any = None
    batches: Sequence["Solution"] = ()


class Solution:
    """The result of `Problem.solve`, `Problem.path` or `Problem.evaluate`.

    Attributes:
        sigma: (N, L), the root of the PSD. With `gates=True` it is (G, N, L).
        u: (J, N, L), the frequency components. With `gates=True` it is (G, J, N, L).
        status: "optimal", or why the solve ended short: "max_iter", "stopped" (by the callback),
            "interrupted" (by Ctrl-C) or "inaccurate" (a conic solver stalled). From `evaluate`, it
            is "evaluated".
        iterations: how many the backend took.
        history: a named tuple (iteration, error, seconds) for each of the ADMM's convergence
            checks, or one for a conic solve. `error` estimates the relative error in σ.
        multipliers: one for each bound `P <= alpha`, in order, and a loss's last. It is the weight
            w of the cost `w * P` that has the same solution, and 0 if the bound is slack. It has
            the shape of `alpha`. From `evaluate`, it is NaN. For a bound of zero that only holds
            some bins at zero, the ADMM gives infinity.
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
        data = origin.model.data
        self.sigma = data.for_user("sigma", sigma).copy()
        self.u = data.for_user("u", u).copy()
        self.status = status
        self.iterations = iterations
        self.history = history
        self.multipliers: tuple[float | NDArray, ...] = tuple(
            np.resize(value, bound.alpha_shape) if bound.alpha_shape else float(np.sum(value))
            for bound, value in zip(origin.model.bounds, multipliers, strict=True)
        )
        self._origin = origin
        self._u = u  # as the backends have them, and safe from the caller's changes
        self._sigma = sigma

    @property
    def psd(self) -> NDArray:
        """σ², on the grid `fftshift(fftfreq(L))`."""
        return self.sigma**2

    @cached_property
    def residual(self) -> NDArray:
        """y less the model's samples, in the shape of y. It is zero where y is masked."""
        data = self._origin.model.data
        return data.for_user("residual", data.residual(self._u))

    def moments(self, radar: Any = None) -> Moments:
        """Each source's power, mean and width: in cycles per pulse, or in m/s for this Radar."""
        speed = 1.0
        if radar is not None:
            if not hasattr(radar, "wavelength"):
                raise TypeError(f"radar must be a cvxpsd.Radar, got {type(radar).__name__}")
            if np.ndim(radar.prt):
                self._check_times(radar)
            sign = -1 if radar.velocity_positive == "away" else 1
            speed = 2 * radar.nyquist * sign if radar.wavelength else 1 / radar.step
        mean, width = mean_and_width(self.psd)
        return Moments(self.psd.mean(axis=-1), mean * speed, width * abs(speed))

    def _check_times(self, radar: Any) -> None:
        """With uneven pulses, frequency is in cycles per step, which divides every interval."""
        data = self._origin.model.data
        was_sent = data.known.any(axis=(0, 1, 2))
        intervals = np.diff(np.sort(data.synthesis.times[was_sent]))
        shortest = np.rint(np.min(radar.prt) / radar.step)
        is_even = len(intervals) > 1 and not np.ptp(intervals)
        if is_even or intervals.min(initial=shortest) < shortest - 0.5:
            raise ValueError(
                "the radar's pulses are uneven, and the Problem did not have their times. Give it"
                f" `times` in steps of radar.step = {radar.step:g} s, and `bins` to span them"
            )

    @cached_property
    def objective(self) -> float:
        """The model's value at exactly `u` and `sigma`, computed when first read."""
        return self._origin.model.objective(self._u, self._sigma)

    @cached_property
    def gap(self) -> float:
        """`objective` exceeds the optimum by at most this. It is infinite if there is no proof."""
        return max(self.objective - self._origin.lower_bound(), 0.0)

    @cached_property
    def violation(self) -> float:
        """0 if `sigma` is feasible; otherwise the largest (value − α) / α of any bound.

        A `Constraint` that is broken counts as its excess over the largest value in `sigma`.
        """
        return self._origin.model.violation(self._u, self._sigma)

    def __repr__(self) -> str:
        model = self._origin.model
        parts = [f"{self.status} after {self.iterations} iterations"]
        if "objective" in vars(self) or not model.has_auxiliaries():  # which would take a solve
            parts.append(f"objective={self.objective:.7g}")
        return f"Solution({', '.join(parts)}, {model.data.shapes})"
