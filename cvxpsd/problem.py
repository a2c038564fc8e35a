"""`Problem`: state the model, and solve it with any backend."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cvxpsd.backends.admm import batches
from cvxpsd.backends.admm.solver import describe
from cvxpsd.backends.evaluation import as_start, evaluate
from cvxpsd.backends.warm_starts import WarmStarts
from cvxpsd.model.frozen import freeze
from cvxpsd.model.objective import Model
from cvxpsd.model.parameters import current, is_cvxpy, is_parameter
from cvxpsd.model.samples import observe
from cvxpsd.model.smoothness import Smoothness, Terms, as_terms
from cvxpsd.model.solution import Callback, ConvergenceWarning, Solution
from cvxpsd.model.terms import Term, as_text
from cvxpsd.model.variables import handed_out
from cvxpsd.model.window import Window
from cvxpsd.support import checks

if TYPE_CHECKING:
    from cvxpsd.backends.formulation import Formulation

BACKENDS = ("admm", "clarabel", "scs")
_ROUNDING = 1e-3  # of σ's largest value: how far below zero a solver's tolerance may leave a bin


class _Required:
    """Stands for an argument that must be given, though it follows one that need not."""

    def __repr__(self) -> str:
        return "<required>"


_REQUIRED: Any = _Required()


class Problem:
    """Minimise loss(y − A G u) + Σ λ φ(u, σ) + the costs, subject to the bounds and constraints.

    The unknowns are u, the Fourier coefficients of each of N sources in each of J trials, and σ,
    whose square is the spectrum. φ(v, σ) = ‖v‖² / (2σ) + Jσ / 2 ties the two together. G turns
    coefficients into samples, and A mixes the sources. docs/model.md explains each part.

    λ, a weight or a bound may be a `cvxpy.Parameter`. Its value at each solve counts, and a solve
    after a new value starts from the last solution.

    Args:
        y: the samples, with an optional first axis of J trials: (L,) if `mixing` is None, (M, L)
            for an array, and (d,) for general A_n. Masked samples (`np.ma`) are left out.
        mixing: None for one process, a steering matrix (M, N), or general A_n (N, d, L).
        lam: λ > 0: a number, or numbers that broadcast to σ's shape.
        smoothness: None, a cost `w * P`, a bound `P <= alpha`, a `Constraint`, or a list of
            these. `alpha` is a number, or one for each source or gate.
        window: "boxcar", "hamming", another SciPy window, or L positive numbers.
        loss: of the residual r. By default it is ½ ‖r‖². Otherwise `Huber(threshold)`, any convex
            `Custom(f)`, or a bound `Custom(f) <= epsilon`.
        times: (L,), of the pulses, in units of one interval. They need not be whole.
        bins: in each spectrum. By default there are L.
        gates: whether y has a first axis of G gates, each with a spectrum of its own. Then σ is
            (G, N, L), and u is (G, J, N, L).
    """

    def __init__(
        self,
        y: ArrayLike,
        mixing: ArrayLike | None = None,
        lam: ArrayLike = _REQUIRED,
        smoothness: Smoothness = None,
        window: Window = "boxcar",
        *,
        loss: Smoothness = None,
        times: ArrayLike | None = None,
        bins: int | None = None,
        gates: bool = False,
    ) -> None:
        if not isinstance(gates, bool | np.bool_):
            raise TypeError(
                f"gates must be True or False, since y gives their number; got {gates!r}"
            )
        self._data = observe(y, mixing, window, times, bins, bool(gates))
        if lam is _REQUIRED:
            raise ValueError("lam must be given, as in Problem(y, lam=0.1); it weighs sparsity")
        self._shapes = self._data.shapes
        self._lam = lam if is_parameter("lam", lam) else self._checked_lam(lam)
        variables = self._data.variables()
        self._terms = as_terms(smoothness, variables, loss)
        self._window = window if isinstance(window, str) else "custom"
        self._starts = WarmStarts(self._lam, self._terms, variables)
        self._compiled: dict[str, Any] = {}

    def _checked_lam(self, lam: Any) -> float | NDArray:
        return checks.positive("lam", current("lam", lam), self._shapes.sigma)

    def _frozen_terms(self) -> Terms:
        return freeze(self._terms, self._data.variables())

    @property
    def _model(self) -> Model:
        """With every Parameter and closure as it is now."""
        return Model.of(self._data, self._checked_lam(self._lam), self._frozen_terms())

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
            start: a solution of the same shape, or a σ. Only the ADMM gains from it.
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
        if isinstance(start, Solution) and start._origin.model.data.shapes.u != self._shapes.u:
            raise ValueError(
                f"start must be a Solution with {self._shapes},"
                f" got one with {start._origin.model.data.shapes}"
            )
        model = self._model
        if start is not None and not isinstance(start, Solution):
            start = as_start(model, self._checked_sigma("start", start))
        if backend == "admm":
            solution = batches.solve(model, tol, max_iter, start or self._starts.next(), callback)
            self._starts.keep(solution)
        else:
            solution = next(self._solve_path([model], backend, tol, max_iter))
        return _finished(solution, tol, warn)

    def evaluate(self, sigma: ArrayLike, u: ArrayLike | None = None) -> Solution:
        """Judge a σ from any solver, by its `objective`, `gap` and `violation`.

        The gap rests on multipliers that the ADMM finds when it is first read. It is a true bound
        however well the ADMM does, and is close to the real distance from the optimum.

        Args:
            sigma: as in a Solution, or (L,) for one source. Rounding errors below zero count as 0.
            u: shaped as in a Solution. By default, the one that is best for this σ.
        """
        checked_u = None if u is None else self._shaped("u", "u", checks.array("u", u))
        return evaluate(self._model, self._checked_sigma("sigma", sigma), checked_u)

    def _checked_sigma(self, name: str, sigma: ArrayLike) -> NDArray:
        sigma = self._shaped(name, "sigma", checks.array(name, sigma, float))
        if sigma.min() < -_ROUNDING * abs(sigma).max():
            raise ValueError(f"{name} must be >= 0, as the root of a PSD is; got {sigma.min():g}")
        return sigma.clip(0)

    def _shaped(self, name: str, kind: str, values: NDArray) -> NDArray:
        """A user's "sigma" or "u" as the backends have it. Axes of length one may be left out."""
        shape = getattr(self._shapes, kind)
        if [size for size in values.shape if size > 1] != [size for size in shape if size > 1]:
            letters = ", ".join(("GJNL" if kind == "u" else "GNL")[-len(shape) :])
            raise ValueError(f"{name} must have shape ({letters}) = {shape}, got {values.shape}")
        return self._data.from_user(kind, values)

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
        The ADMM starts each solve from the last, and a conic backend compiles once. After
        Ctrl-C the list ends at the interrupted solution.
        """
        backend = _checked_backend(backend, tol, max_iter)
        lists = {"alpha": alpha, "lam": lam, "weight": weight}
        given = [(name, values) for name, values in lists.items() if values is not None]
        if len(given) != 1 or not isinstance(given[0][1], Iterable):
            raise ValueError(f"path needs a list for one of alpha, lam and weight, got {lists}")
        name = given[0][0]
        values = list[Any](given[0][1])
        terms = self._frozen_terms()
        models = [self._model_at(terms, name, value) for value in values]
        solutions = []
        for solution in self._solve_path(models, backend, tol, max_iter):
            solutions.append(_finished(solution, tol, warn=True))
            if solution.status == "interrupted":
                break
        return solutions

    def to_cvxpy(self) -> "Formulation":
        """The named tuple (problem, sigma, u_real, u_imag), in the units of y.

        `sigma` is a CVXPY variable of σ's shape. u's parts are (J·N, L), one trial after another,
        and then one gate after another. Parameters stay Parameters.
        """
        from cvxpsd.backends.formulation import formulate

        formulation = formulate(Model.of(self._data, 1.0, self._terms), self._lam)
        handed_out.update({variable.id: variable for variable in formulation[1:]})
        return formulation

    def _solve_path(
        self,
        models: Sequence[Model],
        backend: str,
        tol: float,
        max_iter: int | None,
    ) -> Iterator[Solution]:
        if backend == "admm":
            return batches.solve_path(models, tol, max_iter)
        from cvxpsd.backends import conic  # imports CVXPY

        return conic.solve_path(models, backend, tol, max_iter, self._compiled)

    def _model_at(self, given: Terms, name: str, value: Any) -> Model:
        """The model with this value for "lam", "alpha" or "weight"."""
        if name == "lam":
            return Model.of(self._data, self._checked_lam(value), given)
        terms = list(given.terms)
        kind = "bound" if name == "alpha" else "cost"
        indices = [i for i, term in enumerate(terms) if (term.alpha is None) == (kind == "cost")]
        indices = [i for i in indices if "residual" not in terms[i].of] or indices
        if len(indices) != 1:
            raise ValueError(
                f"a path over {name} needs one {kind} in smoothness, got {len(indices)}"
            )
        penalty = terms[indices[0]].penalty
        first_weight = penalty.parts()[0][0]
        if kind == "bound":
            term = Term(penalty, penalty._bound(name, value))
            term.check(self._data.variables())
        elif first_weight:
            term = Term(checks.number(name, value, zero=True) / first_weight * penalty)
        else:
            raise ValueError(
                f"a path over weight needs a cost whose weight is not 0, got {penalty}"
            )
        terms[indices[0]] = term
        return Model.of(
            self._data, self._checked_lam(self._lam), given._replace(terms=tuple(terms))
        )

    def __repr__(self) -> str:
        terms = ", ".join(map(repr, self._terms.terms + self._terms.constraints)) or "no smoothness"
        lam = as_text(self._lam if is_cvxpy(self._lam) else np.min(self._lam))
        if not is_cvxpy(self._lam) and np.ptp(self._lam):
            lam += f" to {np.max(self._lam):g}"
        return f"Problem({self._shapes}, lam={lam}, {self._window} window, {terms})"


def _checked_backend(backend: str, tol: float, max_iter: int | None) -> str:
    """The backend's name, once it and its options are checked."""
    backend = checks.choice("backend", backend, BACKENDS)
    checks.number("tol", tol)
    if max_iter is not None:
        checks.count("max_iter", max_iter)
    return backend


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
