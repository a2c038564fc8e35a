"""The first door: the mathematics."""

import math
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from cvxpsd.backends.admm import loop
from cvxpsd.model.mixing import Mixing, Observation
from cvxpsd.model.objective import Model
from cvxpsd.model.solution import Callback, ConvergenceWarning, Solution
from cvxpsd.model.terms import Smoothness, Term, as_terms
from cvxpsd.model.window import Window, dft, taper
from cvxpsd.support import checks
from cvxpsd.support.threads import one_blas_thread

if TYPE_CHECKING:
    from cvxpsd.backends.conic import Formulation

BACKENDS = ("admm", "clarabel", "scs")
MAX_DENSE, MAX_RANK = 16_000_000, 2048  # for general A_n, which are factored whole


class Problem:
    """Minimise ½ Σ_j ‖y_j − Σ_n A_n G u_jn‖² + λ Σ φ(u, σ) + costs(σ), subject to bounds(σ).

    φ(v, σ) = ‖v‖² / (2σ) + Jσ / 2, G = W⁻¹Fᴴ, and the PSD is σ².

    Args:
        y: the samples, with an optional first axis of J trials: (L,) if `mixing` is None, (M, L)
            for an array, and (d,) for general A_n.
        mixing: None for one process, a steering matrix (M, N), or general A_n (N, d, L).
        lam: λ > 0.
        smoothness: None, a cost `w * P`, a bound `P <= alpha`, or a list of these.
        window: "boxcar", "hamming", another SciPy window, or L positive numbers.
    """

    def __init__(
        self,
        y: ArrayLike,
        mixing: ArrayLike | None = None,
        lam: float | None = None,
        smoothness: Smoothness = None,
        window: Window = "boxcar",
    ) -> None:
        lam = checks.number("lam", lam)
        data = _observe(y, mixing, window)
        self._model = Model(data, lam, as_terms(smoothness, *data.shape[1:]))
        self._window = window if isinstance(window, str) else "custom"

    def solve(
        self,
        backend: str = "admm",
        tol: float = 1e-3,
        max_iter: int | None = None,
        start: Solution | None = None,
        callback: Callback | None = None,
    ) -> Solution:
        """Solve. A run that ends short says so in `status`, and warns.

        Args:
            backend: "admm", "clarabel" or "scs".
            tol: the relative error in σ to aim for.
            max_iter: a limit on iterations; by default one that a sound problem does not reach.
            start: an earlier solution of the same shape. Only the ADMM gains from it.
            callback: for the ADMM, `callback(progress, sigma)` is called at each convergence
                check, and stops the solve by returning True.
        """
        _check_options(backend, tol, max_iter)
        shape = self._model.data.shape
        if start is not None and not (isinstance(start, Solution) and start.u.shape == shape):
            got = f"one of {start.u.shape}" if isinstance(start, Solution) else type(start).__name__
            raise ValueError(f"start must be a Solution with (J, N, L) = {shape}, got {got}")
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of (progress, sigma), got {callback!r}")
        if backend == "admm":
            return _warn_if_short(loop.solve(self._model, tol, max_iter, start, callback), tol)
        if callback is not None:
            raise ValueError(f"callback needs backend='admm', got backend={backend!r}")
        return _warn_if_short(next(_conic([self._model], backend, tol, max_iter)), tol)

    def path(
        self,
        *,
        alpha: Iterable[float] | None = None,
        lam: Iterable[float] | None = None,
        backend: str = "admm",
        tol: float = 1e-3,
        max_iter: int | None = None,
    ) -> list[Solution]:
        """Solve for each value of `lam`, or of `alpha` in the problem's one bound, in order.

        The ADMM starts each solve from the last ones, and a conic backend compiles once. After
        Ctrl-C the list ends at the interrupted solution.
        """
        _check_options(backend, tol, max_iter)
        model, given = self._model, lam if alpha is None else alpha
        if (alpha is None) == (lam is None) or not isinstance(given, Iterable):
            raise ValueError(f"path needs a list for one of alpha and lam, got {alpha=}, {lam=}")
        name = "lam" if alpha is None else "alpha"
        values = [checks.number(name, value, zero=name == "alpha") for value in given]
        bounds = sum(term.alpha is not None for term in model.terms)
        if name == "lam":
            models = [replace(model, lam=value) for value in values]
        elif bounds == 1:
            models = [
                replace(
                    model,
                    terms=tuple(
                        t if t.alpha is None else Term(t.penalty, value) for t in model.terms
                    ),
                )
                for value in values
            ]
        else:
            raise ValueError(f"a path over alpha needs one bound in smoothness, got {bounds}")
        if backend == "admm":
            places = [math.log(value or 1e-300) for value in values]
            solutions = loop.solve_each(models, places, tol, max_iter)
        else:
            solutions = _conic(models, backend, tol, max_iter)
        found = []
        for solution in solutions if models else ():
            found.append(_warn_if_short(solution, tol))
            if solution.status == "interrupted":
                break
        return found

    def to_cvxpy(self) -> "Formulation":
        """The named tuple (problem, sigma, u_real, u_imag), in the units of y.

        `sigma` is a CVXPY variable (N, L), and u's parts are (J·N, L), one trial after another.
        """
        from cvxpsd.backends.conic import formulate

        return formulate(self._model)

    def __repr__(self) -> str:
        trials, sources, pulses = self._model.data.shape
        terms = ", ".join(map(repr, self._model.terms)) or "no smoothness"
        return (
            f"Problem(J={trials}, N={sources}, L={pulses}, lam={self._model.lam:g},"
            f" {self._window} window, {terms})"
        )


@one_blas_thread
def _observe(y: ArrayLike, mixing: ArrayLike | None, window: Window) -> Observation:
    given: tuple[int, ...] = getattr(mixing, "shape", ())
    if len(given) == 3:
        sides = given[1], given[0] * given[2]
        if math.prod(sides) > MAX_DENSE or min(sides) > MAX_RANK:
            raise ValueError(
                f"mixing of shape {given} is too large for dense A_n, which take {MAX_DENSE:,}"
                f" entries and d or N·L up to {MAX_RANK}. For an array, give its (M, N) steering"
                " matrix instead"
            )
    y = checks.array("y", y)
    a = np.ones((1, 1), complex) if mixing is None else checks.array("mixing", mixing)
    if a.ndim not in (2, 3):
        raise ValueError(f"mixing must be None, (M, N) or (N, d, L), got shape {a.shape}")
    if mixing is None:
        fits, wanted = y.ndim in (1, 2), "(L,) or (J, L) when mixing is None"
    elif a.ndim == 2:
        fits = y.ndim in (2, 3) and y.shape[-2] == len(a)
        wanted = f"({len(a)}, L) or (J, {len(a)}, L) for mixing of shape {a.shape}"
    else:
        fits = y.ndim in (1, 2) and y.shape[-1] == a.shape[1]
        wanted = f"({a.shape[1]},) or (J, {a.shape[1]}) for mixing of shape {a.shape}"
    if not fits:
        raise ValueError(f"y must have shape {wanted}, got {y.shape}")
    if a.ndim == 2:
        y = y.reshape(-1, len(a), y.shape[-1])
        shape = (len(y), a.shape[1], y.shape[-1])
        return Observation.of(y, Mixing.factor(a), 1 / taper(window, shape[2]), shape)
    sources, samples, pulses = a.shape
    synthesis = dft(a.conj() / taper(window, pulses)).conj()  # A_n G
    y, stacked = y.reshape(-1, samples, 1), synthesis.transpose(1, 0, 2).reshape(samples, -1)
    return Observation.of(y, Mixing.factor(stacked), np.ones(1), (len(y), sources, pulses))


def _check_options(backend: str, tol: float, max_iter: int | None) -> None:
    checks.choice("backend", backend, BACKENDS)
    checks.number("tol", tol)
    if max_iter is not None:
        checks.count("max_iter", max_iter)


def _conic(models: list[Model], backend: str, tol: float, limit: int | None) -> Iterator[Solution]:
    from cvxpsd.backends.conic import solve_each  # imports CVXPY

    yield from solve_each(models, backend, tol, limit)


def _warn_if_short(solution: Solution, tol: float) -> Solution:
    if solution.status != "optimal":
        warnings.warn(
            f"the solve ended with status {solution.status!r} after {solution.iterations}"
            f" iterations, short of tol={tol:g}",
            ConvergenceWarning,
            stacklevel=3,
        )
    return solution
