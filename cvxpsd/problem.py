"""`Problem`: state the model, and solve it with any backend."""

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cvxpsd.backends.admm import solver
from cvxpsd.backends.admm.solver import describe
from cvxpsd.backends.evaluation import evaluate
from cvxpsd.model.frozen import freeze
from cvxpsd.model.objective import Model
from cvxpsd.model.samples import observe
from cvxpsd.model.smoothness import Smoothness, Terms, as_terms
from cvxpsd.model.solution import Callback, ConvergenceWarning, Solution
from cvxpsd.model.terms import Term, bound
from cvxpsd.model.window import Window
from cvxpsd.support import checks

if TYPE_CHECKING:
    from cvxpsd.backends.conic import Formulation

BACKENDS = ("admm", "clarabel", "scs")
_ROUNDING = 1e-3  # of σ's largest value: how far below zero a solver's tolerance may leave a bin


class _Required:
    """Stands for an argument that must be given, though it follows one that need not."""

    def __repr__(self) -> str:
        return "<required>"


_REQUIRED: Any = _Required()


class Problem:
    """Minimise ½ Σ_j ‖y_j − Σ_n A_n G u_jn‖² + Σ λ φ(u, σ) + costs(σ), subject to bounds(σ).

    The unknowns are u, the Fourier coefficients of each source n in each trial j, and σ, whose
    square is the spectrum. φ(v, σ) = ‖v‖² / (2σ) + Jσ / 2 ties the two together. G = W⁻¹Fᴴ turns
    coefficients into samples, with the DFT F and the window W. docs/model.md explains each part.

    Args:
        y: the samples, with an optional first axis of J trials: (L,) if `mixing` is None, (M, L)
            for an array, and (d,) for general A_n. Masked samples (`np.ma`) are left out.
        mixing: None for one process, a steering matrix (M, N), or general A_n (N, d, L).
        lam: λ > 0: a number, or numbers that broadcast to (N, L).
        smoothness: None, a cost `w * P`, a bound `P <= alpha`, a `Constraint`, or a list of
            these. `alpha` is a number, or (N,) to bound each source alone.
        window: "boxcar", "hamming", another SciPy window, or L positive numbers.
    """

    def __init__(
        self,
        y: ArrayLike,
        mixing: ArrayLike | None = None,
        lam: ArrayLike = _REQUIRED,
        smoothness: Smoothness = None,
        window: Window = "boxcar",
        *,
        times: ArrayLike | None = None,
        bins: int | None = None,
    ) -> None:
        self._data = observe(y, mixing, window, times, bins, False)
        if lam is _REQUIRED:
            raise ValueError("lam must be given, as in Problem(y, lam=0.1); it weighs sparsity")
        self._shape = self._data.shape[1:]
        self._lam = checks.positive("lam", lam, self._shape)
        self._terms = as_terms(smoothness, *self._shape)
        self._window = window if isinstance(window, str) else "custom"

    @property
    def _model(self) -> Model:
        """With every Parameter and closure as it is now."""
        return Model.of(self._data, self._lam, freeze(self._terms, self._shape))

    def solve(
        self,
        backend: str = "admm",
        tol: float = 1e-3,
        max_iter: int | None = None,
        start: Solution | ArrayLike | None = None,
        callback: Callback | None = None,
        *,
        warn: bool = True,
    ) -> Solution:
        """Solve. A run that ends short says so in `status`, and warns.

        Args:
            backend: "admm", "clarabel" or "scs".
            tol: the relative error in σ to aim for.
            max_iter: a limit on iterations; by default one that a sound problem does not reach.
            start: a solution of the same shape, or a σ (N, L). Only the ADMM gains from it.
            callback: for the ADMM, `callback(progress, sigma)` is called at each convergence
                check, and stops the solve by returning True. `progress` is that check's entry of
                the solution's `history`.
            warn: False to give no warning, for a loop that reads `status` itself.

        Raises:
            ValueError: if the problem is infeasible or unbounded.
        """
        backend = _checked_backend(backend, tol, max_iter)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of (progress, sigma), got {callback!r}")
        if callback is not None and backend != "admm":
            raise ValueError(f"callback needs backend='admm', got backend={backend!r}")
        if isinstance(start, Solution) and start.u.shape != self._data.shape:
            raise ValueError(
                f"start must be a Solution with (J, N, L) = {self._data.shape},"
                f" got one of {start.u.shape}"
            )
        if start is not None and not isinstance(start, Solution):
            start = self._evaluate("start", start, None)
        if backend == "admm":
            solution = solver.solve(self._model, tol, max_iter, start, callback)
        else:
            solution = next(_solve_path([self._model], [0], backend, tol, max_iter))
        return _finished(solution, tol, warn)

    def evaluate(self, sigma: ArrayLike, u: ArrayLike | None = None) -> Solution:
        """Judge a σ from any solver, by its `objective`, `gap` and `violation`.

        The gap rests on multipliers that the ADMM finds when it is first read. It is a true bound
        however well the ADMM does, and is close to the real distance from the optimum.

        Args:
            sigma: (N, L), or (L,) for one source. Rounding errors below zero are taken as zero.
            u: (J, N, L). By default, the one that is best for this σ.
        """
        return self._evaluate("sigma", sigma, u)

    def _evaluate(self, name: str, sigma: ArrayLike, u: ArrayLike | None) -> Solution:
        sigma = _shaped(name, checks.array(name, sigma, float), "(N, L)", self._shape)
        if sigma.min() < -_ROUNDING * abs(sigma).max():
            raise ValueError(f"{name} must be >= 0, as the root of a PSD is; got {sigma.min():g}")
        if u is not None:
            u = _shaped("u", checks.array("u", u), "(J, N, L)", self._data.shape)
        return evaluate(self._model, sigma.clip(0), u)

    def plan(self) -> str:
        """Say how the ADMM will solve each term, so that a slow one can be found."""
        return describe(self._model)

    def path(
        self,
        *,
        alpha: Iterable[ArrayLike] | None = None,
        lam: Iterable[ArrayLike] | None = None,
        weight: Iterable[float] | None = None,
        backend: str = "admm",
        tol: float = 1e-3,
        max_iter: int | None = None,
    ) -> list[Solution]:
        """Solve for each value of `lam`, of the one bound's `alpha`, or of the one cost's `weight`.

        A cost that is a sum keeps the ratios of its weights, and `weight` is its first part's.
        The ADMM starts each solve from the last ones, and a conic backend compiles once. After
        Ctrl-C the list ends at the interrupted solution.
        """
        backend = _checked_backend(backend, tol, max_iter)
        lists = {"alpha": alpha, "lam": lam, "weight": weight}
        given = [(name, values) for name, values in lists.items() if values is not None]
        if len(given) != 1 or not isinstance(given[0][1], Iterable):
            raise ValueError(f"path needs a list for one of alpha, lam and weight, got {lists}")
        name = given[0][0]
        values = list[Any](given[0][1])
        terms = freeze(self._terms, self._shape)
        models = [self._model_at(terms, name, value) for value in values]
        positions = [math.log(np.clip(np.mean(value), 1e-300, 1e300)) for value in values]
        solutions = []
        for solution in _solve_path(models, positions, backend, tol, max_iter):
            solutions.append(_finished(solution, tol, warn=True))
            if solution.status == "interrupted":
                break
        return solutions

    def to_cvxpy(self) -> "Formulation":
        """The named tuple (problem, sigma, u_real, u_imag), in the units of y.

        `sigma` is a CVXPY variable (N, L), and u's parts are (J·N, L), one trial after another.
        """
        from cvxpsd.backends.conic import formulate

        return formulate(Model.of(self._data, self._lam, self._terms))

    def _model_at(self, given: Terms, name: str, value: Any) -> Model:
        """The model with this value for "lam", "alpha" or "weight"."""
        if name == "lam":
            return Model.of(self._data, checks.positive(name, value, self._shape), given)
        terms = list(given.terms)
        kind = "bound" if name == "alpha" else "cost"
        indices = [i for i, term in enumerate(terms) if (term.alpha is None) == (kind == "cost")]
        if len(indices) != 1:
            raise ValueError(
                f"a path over {name} needs one {kind} in smoothness, got {len(indices)}"
            )
        penalty = terms[indices[0]].penalty
        first_weight = penalty.parts()[0][0]
        if kind == "bound":
            term = Term(penalty, bound(name, value))
            term.check(*self._shape)
        elif first_weight:
            term = Term(checks.number(name, value, zero=True) / first_weight * penalty)
        else:
            raise ValueError(
                f"a path over weight needs a cost whose weight is not 0, got {penalty}"
            )
        terms[indices[0]] = term
        return Model.of(self._data, self._lam, given._replace(terms=tuple(terms)))

    def __repr__(self) -> str:
        trials, sources, pulses = self._data.shape
        terms = ", ".join(map(repr, self._terms.terms + self._terms.constraints)) or "no smoothness"
        lam = f"{np.min(self._lam):g}"
        if np.ptp(self._lam):
            lam += f" to {np.max(self._lam):g}"
        shape = f"J={trials}, N={sources}, L={pulses}"
        return f"Problem({shape}, lam={lam}, {self._window} window, {terms})"


def _checked_backend(backend: str, tol: float, max_iter: int | None) -> str:
    """The backend's name, once it and its options are checked."""
    backend = checks.choice("backend", backend, BACKENDS)
    checks.number("tol", tol)
    if max_iter is not None:
        checks.count("max_iter", max_iter)
    return backend


def _shaped(name: str, values: NDArray, letters: str, shape: tuple[int, ...]) -> NDArray:
    """Leading axes of length one may be left out."""
    if (1,) * (len(shape) - values.ndim) + values.shape != shape:
        raise ValueError(f"{name} must have shape {letters} = {shape}, got {values.shape}")
    return values.reshape(shape)


def _solve_path(
    models: Sequence[Model],
    positions: Sequence[float],
    backend: str,
    tol: float,
    max_iter: int | None,
) -> Iterator[Solution]:
    if backend == "admm":
        return solver.solve_path(models, positions, tol, max_iter)
    from cvxpsd.backends import conic  # imports CVXPY

    return conic.solve_path(models, backend, tol, max_iter)


def _finished(solution: Solution, tol: float, warn: bool) -> Solution:
    """Give the user's own variables their values, and warn if the solve ended short."""
    template = solution._origin.model.template
    if template is not None:
        template.set_values(solution._origin.variables)
    if warn and solution.status != "optimal":
        warnings.warn(
            f"the solve ended with status {solution.status!r} after {solution.iterations}"
            f" iterations, short of tol={tol:g}",
            ConvergenceWarning,
            stacklevel=3,
        )
    return solution
