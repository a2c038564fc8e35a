"""Gates that nothing couples are solved in batches, which every core takes from one queue.

The batches depend on the model alone, so the answer does not depend on the number of cores.
"""

import math
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import partial
from itertools import pairwise

import numba
import numpy as np

from cvxpsd.backends.admm import solver, tuning
from cvxpsd.model.objective import Model
from cvxpsd.model.solution import Callback, Origin, Solution
from cvxpsd.support.threads import one_blas_thread


@one_blas_thread
def solve(
    model: Model,
    tol: float,
    max_iter: int | None = None,
    start: Solution | None = None,
    callback: Callback | None = None,
) -> Solution:
    """As `solver.solve`. A callback is shown all of σ, so it keeps the gates together."""
    batches = _batches(model)
    if len(batches) == 1 or callback is not None:
        return solver.solve(model, tol, max_iter, start, callback)
    interrupted = threading.Event()

    def solve_batch(number: int) -> Solution:
        part = model.for_gates(batches[number])
        own_start = start and _start_for(start, batches, number, part)
        limit = 1 if interrupted.is_set() else max_iter
        return solver.solve(part, tol, limit, own_start, lambda *_: interrupted.is_set())

    with ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS) as pool:
        futures = [pool.submit(solve_batch, number) for number in range(len(batches))]
        with suppress(KeyboardInterrupt):
            wait(futures)
        if not all(future.done() for future in futures):
            interrupted.set()
    return _joined(model, [future.result() for future in futures], interrupted.is_set())


def _batches(model: Model) -> list[slice]:
    gates = model.data.gates
    if not model.has_separate_gates():
        return [slice(gates)]
    count = min(math.ceil(math.prod(model.data.shape[1:]) / tuning.BATCH_BINS), gates)
    return [slice(*ends) for ends in pairwise(gates * i // count for i in range(count + 1))]


def _start_for(start: Solution, batches: list[slice], number: int, part: Model) -> Solution:
    """That batch's own solution, if the start has one; or else its share of σ and u."""
    if start._origin.batches:
        return start._origin.batches[number]
    data = start._origin.model.data
    sigma = part.data.from_user("sigma", data.for_user("sigma", start._sigma)[batches[number]])
    u = part.data.from_user("u", data.for_user("u", start._u)[batches[number]])
    multipliers = [math.nan] * len(part.bounds)
    return Solution(sigma, u, "evaluated", 0, (), multipliers, Origin(part, lambda: -math.inf))


def _joined(model: Model, parts: Sequence[Solution], is_interrupted: bool) -> Solution:
    """The status, iterations and history are those of the batch that did worst."""
    worst = max(parts, key=lambda part: (part.status != "optimal", part.iterations))
    status = "interrupted" if is_interrupted and worst.status != "optimal" else worst.status
    sigma = np.concatenate([part._sigma for part in parts])
    u = np.concatenate([part._u for part in parts], axis=1)
    by_bound = zip(*(part.multipliers for part in parts), strict=True)
    multipliers = [np.concatenate(each) for each in by_bound]
    origin = Origin(model, partial(_lower_bound, parts), batches=parts)
    return Solution(sigma, u, status, worst.iterations, worst.history, multipliers, origin)


def _lower_bound(parts: Sequence[Solution]) -> float:
    return sum(part._origin.lower_bound() for part in parts)


def solve_path(models: Sequence[Model], tol: float, max_iter: int | None) -> Iterator[Solution]:
    """Solve each model from the solution of the one before."""
    solution = None
    for model in models:
        solution = solve(model, tol, max_iter, solution)
        yield solution
