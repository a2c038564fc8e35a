"""What every backend returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from numpy.typing import NDArray

from cvxpsd.model.moments import mean_and_width
from cvxpsd.model.objective import Model


class ConvergenceWarning(UserWarning):
    """A solve ended before it reached its tolerance."""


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


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The result of `Problem.solve`.

    Attributes:
        sigma: (N, L), the root of the PSD.
        u: (J, N, L), the frequency components.
        status: "optimal", or why the solve ended short: "max_iter", "stopped" (by the callback),
            "interrupted" (by Ctrl-C) or "inaccurate" (a conic solver stalled).
        iterations: how many the backend took.
        history: a `Progress` for each of the ADMM's convergence checks; one for a conic solve.
    """

    sigma: NDArray
    u: NDArray
    status: str
    iterations: int
    history: tuple[Progress, ...]
    _model: Model
    _gap: float | Callable[["Solution"], float]
    _state: Any = field(default=None)  # what the same backend needs for a warm start
    _kept: tuple[NDArray, NDArray] = field(init=False)  # u and σ, safe from the caller's changes

    def __post_init__(self) -> None:
        object.__setattr__(self, "_kept", (self.u.copy(), self.sigma.copy()))

    @property
    def psd(self) -> NDArray:
        """σ², (N, L), on the grid `fftshift(fftfreq(L))`."""
        return self.sigma**2

    def moments(self, radar: Any = None) -> Moments:
        """Each source's power, mean and width: in cycles per pulse, or in m/s for this Radar."""
        speed = 1.0
        if radar is not None:
            if not hasattr(radar, "nyquist"):
                raise TypeError(f"radar must be a cvxpsd.Radar, got {type(radar).__name__}")
            speed = 2 * radar.nyquist * (-1 if radar.velocity_positive == "away" else 1)
        mean, width = mean_and_width(self.psd)
        return Moments(self.psd.mean(axis=1), mean * speed, width * abs(speed))

    @cached_property
    def objective(self) -> float:
        """The model's value at exactly `u` and `sigma`, computed when first read."""
        return self._model.objective(*self._kept)

    @cached_property
    def gap(self) -> float:
        """`objective` exceeds the optimum by at most this. Computed when first read."""
        return self._gap(self) if callable(self._gap) else self._gap

    def __repr__(self) -> str:
        trials, sources, pulses = self.u.shape
        return (
            f"Solution({self.status} after {self.iterations} iterations,"
            f" objective={self.objective:.7g}, J={trials}, N={sources}, L={pulses})"
        )
