"""Check the samples, the mixing and the times that a user gives, and make an `Observation`."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cvxpsd.model.mixing import Mixing
from cvxpsd.model.observation import Observation, Shapes
from cvxpsd.model.synthesis import Synthesis
from cvxpsd.model.window import Window, taper
from cvxpsd.support import checks
from cvxpsd.support.threads import one_blas_thread

# Limits for a matrix that is factored whole: general A_n, or G if the times are not whole.
MAX_DENSE = 16_000_000
MAX_RANK = 2048
_GATES = "gate", "range", "ray", "azimuth", "sweep"  # in the name of an axis that cannot be trials


@one_blas_thread
def observe(
    y: ArrayLike,
    mixing: ArrayLike | None,
    window: Window,
    times: ArrayLike | None,
    bins: int | None,
    gates: bool,
) -> Observation:
    """The arguments are those of `Problem`."""
    _refuse_gates_as_trials(y, mixing, gates)
    known = ~np.ma.getmaskarray(y) if np.ma.isMaskedArray(y) else None
    if known is not None and known.size and not known.any():
        raise ValueError("y has no sample that is not masked")
    y = checks.array("y", y if known is None else np.ma.filled(y, 0))
    given_shape: Any = getattr(mixing, "shape", ())
    if len(given_shape) == 3:
        _check_dense_size(given_shape, given_shape[2])
    a = None if mixing is None else checks.array("mixing", mixing)
    _check_shapes(y, a, gates)

    a = np.ones((1, 1), complex) if a is None else a
    synthesis = _synthesis(window, times, bins, y.shape[-1] if a.ndim == 2 else a.shape[2])
    sigma_shape = a.shape[1] if a.ndim == 2 else len(a), synthesis.bins
    pulses = y.shape[-1]
    if a.ndim == 3:
        _check_dense_size(a.shape, synthesis.bins)
        a = synthesis.adjoint(a.conj()).conj()  # A_n G
        a = a.transpose(1, 0, 2).reshape(y.shape[-1], -1)
        synthesis = Synthesis.identity()
        pulses = 1

    leading = y.shape[:1] if gates else ()
    by_gate = math.prod(leading), -1, len(a), pulses
    samples = np.ascontiguousarray(y.reshape(by_gate).swapaxes(0, 1))
    shapes = Shapes((*leading, *sigma_shape), (*leading, len(samples), *sigma_shape), y.shape)
    if known is None or known.all():
        known = np.ones((1, 1, 1, pulses), bool)
    else:
        known = np.ascontiguousarray(known.reshape(by_gate).swapaxes(0, 1))
        a = a * np.reshape(known.any(axis=(0, 1, 3)), (-1, 1))
    is_unmixed = len(a) == a.shape[1] and np.array_equal(a, np.eye(len(a)))
    factored = Mixing.identity(len(a)) if is_unmixed else Mixing.factor(a)
    return Observation(factored, synthesis, samples, known, shapes)


def _synthesis(window: Window, times: ArrayLike | None, bins: int | None, pulses: int) -> Synthesis:
    times = np.arange(pulses, dtype=float) if times is None else checks.array("times", times, float)
    if times.shape != (pulses,):
        raise ValueError(
            f"times must have one value for each of {pulses} pulses, got {times.shape}"
        )
    bins = pulses if bins is None else checks.count("bins", bins)
    synthesis = Synthesis(times, taper(window, pulses), bins)
    if synthesis.slots is None and (pulses * bins > MAX_DENSE or min(pulses, bins) > MAX_RANK):
        raise ValueError(
            f"{pulses} times and {bins} bins need a dense G, which takes {MAX_DENSE:,} entries and"
            f" the lesser of the two up to {MAX_RANK}. Whole times that span fewer intervals than"
            " there are bins have no limit"
        )
    return synthesis


def _refuse_gates_as_trials(y: Any, mixing: Any, gates: bool) -> None:
    dims = getattr(y, "dims", ())
    for dim in dims[int(gates) : -2 if np.ndim(mixing) == 2 else -1]:
        if any(word in str(dim).lower() for word in _GATES):
            raise ValueError(
                f"y's axis {dim!r} would be taken for trials, which share one spectrum. Solve one"
                f" gate, as in y.isel({dim}=0), or put the gates first and give gates=True."
                " If they are trials, give y.values"
            )


def _check_dense_size(shape: tuple[int, ...], bins: int) -> None:
    sides = shape[1], shape[0] * bins
    if math.prod(sides) > MAX_DENSE or min(sides) > MAX_RANK:
        raise ValueError(
            f"mixing of shape {shape} is too large for dense A_n, which take {MAX_DENSE:,}"
            f" entries and d or N·L up to {MAX_RANK}. For an array, give its (M, N) steering"
            " matrix instead"
        )


def _check_shapes(y: NDArray, a: NDArray | None, gates: bool) -> None:
    if a is None:
        trial = ["L"]
        fits = True
    elif a.ndim == 2:
        trial = [str(len(a)), "L"]
        fits = y.shape[-2:-1] == a.shape[:1]
    elif a.ndim == 3:
        trial = [str(a.shape[1])]
        fits = y.shape[-1:] == a.shape[1:2]
    else:
        raise ValueError(f"mixing must be None, (M, N) or (N, d, L), got shape {a.shape}")
    leading = ["G"] if gates else []
    if fits and y.ndim - len(leading) - len(trial) in (0, 1):
        return
    forms = [*leading, *trial], [*leading, "J", *trial]
    wanted = " or ".join(f"({', '.join(form)}{',' if len(form) == 1 else ''})" for form in forms)
    case = "when mixing is None" if a is None else f"for mixing of shape {a.shape}"
    has_one_more = fits and not gates and y.ndim == len(trial) + 2
    hint = ". For a first axis of gates, give gates=True" if has_one_more else ""
    raise ValueError(f"y must have shape {wanted} {case}, got {y.shape}{hint}")
