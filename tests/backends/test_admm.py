import tracemalloc
import warnings

import cvxpy as cp
import numpy as np
import pytest
from helpers import BEAM, PAWR, distance, small_problem

from cvxpsd import TGV, TV, Constraint, ConvergenceWarning, Custom, Problem, diff, simulate
from reference import clarabel_answer

Y, A = small_problem()


def problem(alpha=10, lam=0.8, **options):
    return Problem(Y, A, lam, TV(2) <= alpha, **options)


@pytest.mark.parametrize("window", clarabel_answer.WINDOWS)
def test_at_full_size_it_finds_clarabels_stored_answer(window):
    stored = np.load(clarabel_answer.PATH)
    full = clarabel_answer.problem(stored["y"], window)
    assert distance(full.solve().sigma, stored[f"{window} sigma"]) < 1e-3
    tight = full.solve(tol=1e-6)
    assert distance(tight.sigma, stored[f"{window} sigma"]) < 1e-4
    assert tight.objective == pytest.approx(stored[f"{window} objective"], rel=1e-6)
    assert tight.gap < 1e-6 * tight.objective


@pytest.mark.filterwarnings("ignore::cvxpsd.ConvergenceWarning")
@pytest.mark.parametrize("window", ["boxcar", "hamming"])
@pytest.mark.parametrize(
    "smoothness",
    [
        None,
        TV(2) <= 10,
        0.3 * TGV(2),
        [TGV() <= 15, 0.1 * TV(axis="source")],
        TV(axis="both") <= 30,
        Custom(lambda s: cp.sum(cp.huber(diff(s)))) <= 6,
        [0.2 * Custom(cp.sum_squares), Constraint(lambda s: [s[0, :3] == 0, s[1] >= 1, s <= 3])],
        Custom(cp.max) <= 3,
        0.5 * Custom(lambda s: 2 - cp.sum(cp.entr(s))),
    ],
    ids=repr,
)
def test_the_gap_is_a_true_bound_and_closes(smoothness, window):
    given = Problem(Y, A, 0.8, smoothness, window)
    best = given.solve("clarabel", tol=1e-9).objective  # by default it is a little infeasible
    for max_iter in (1, 5, 20, None):
        found = given.solve(tol=1e-7, max_iter=max_iter)
        assert found.objective - found.gap <= best * (1 + 1e-8)
    assert found.gap < 1e-5 * best


@pytest.mark.parametrize("backend", ["admm", "clarabel"])
def test_a_warm_start_saves_iterations(backend):
    cold = problem().solve(tol=1e-5)
    warm = problem().solve(tol=1e-5, start=problem().solve(backend, tol=1e-6))
    assert warm.iterations < cold.iterations
    assert distance(warm.sigma, cold.sigma) < 1e-4


def test_reweighting_takes_fewer_iterations_warm_than_cold():
    y = simulate(PAWR, seed=1).iq
    last = Problem(y, PAWR.steering, 0.02, 0.01 * TV(2)).solve()
    for _ in range(3):
        bends = abs(diff(last.sigma, 2))
        weights = 1 / (1 + bends / bends.mean())
        reweighted = Problem(y, PAWR.steering, 0.02, 0.02 * TV(2, weights=weights))
        last = reweighted.solve(start=last)
        cold = reweighted.solve()
        assert last.iterations <= cold.iterations
        assert distance(last.sigma, cold.sigma) < 2e-3


@pytest.mark.parametrize(
    "other", [None, 0.2 * TGV(), TV() <= 1e-3, TV(2) <= 1e5, Custom(cp.max) <= 3], ids=repr
)
def test_a_start_from_another_problem_changes_nothing(other):
    for y in (Y, 1e4 * Y, 0 * Y):
        with warnings.catch_warnings(action="ignore"):  # a start need not have converged
            start = Problem(y, A, 0.8, other).solve(max_iter=500)
        found = problem().solve(start=start)
        assert distance(found.sigma, problem().solve("clarabel").sigma) < 1e-3


def test_a_loop_that_reads_the_status_can_do_without_the_warning():
    with warnings.catch_warnings(action="error"):
        assert problem().solve(max_iter=3, warn=False).status == "max_iter"


def test_the_callback_sees_the_history_and_can_stop():
    seen = []
    found = problem().solve(callback=lambda progress, sigma: seen.append((progress, sigma)))
    assert [progress for progress, _ in seen] == list(found.history)
    assert found.history[-1].error <= 1e-3
    assert distance(seen[-1][1], found.sigma) < 1e-3
    with pytest.warns(ConvergenceWarning, match="stopped"):
        assert problem().solve(callback=lambda progress, _: progress.iteration >= 8).iterations == 8


def test_ctrl_c_keeps_the_work_so_far():
    def interrupt(progress, _):
        if progress.iteration >= 20:
            raise KeyboardInterrupt

    with pytest.warns(ConvergenceWarning, match="interrupted"):
        partial = problem().solve(tol=1e-9, callback=interrupt)
    assert partial.status == "interrupted"
    assert distance(problem().solve(start=partial).sigma, problem().solve("clarabel").sigma) < 1e-3


@pytest.mark.parametrize("backend", ["admm", "clarabel", "scs"])
@pytest.mark.parametrize(
    ("name", "values"), [("alpha", [0, 5, 6, 7, 7, 30, 2]), ("lam", [3, 1, 0.5, 1e6, 0.1])]
)
def test_a_path_gives_what_separate_solves_do(backend, name, values):
    for value, found in zip(values, problem().path(**{name: values}, backend=backend), strict=True):
        exact = problem(**{name: value}).solve("clarabel")
        assert np.linalg.norm(found.sigma - exact.sigma) <= 1e-3 * np.linalg.norm(exact.sigma)


def test_a_conic_path_compiles_once(monkeypatch):
    from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ConeMatrixStuffing

    calls, original = [], ConeMatrixStuffing.apply
    monkeypatch.setattr(ConeMatrixStuffing, "apply", lambda *a: calls.append(1) or original(*a))
    problem().path(alpha=[3, 6, 9], backend="clarabel")
    assert len(calls) == 1


def test_a_long_series_needs_no_square_matrix():
    y = simulate(BEAM, 65_536)[0]
    Problem(y[:64], lam=0.05, smoothness=TV() <= 300).solve(tol=1e-5)  # compiles
    tracemalloc.start()
    found = Problem(y, lam=0.05, smoothness=TV() <= 300).solve(tol=1e-2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.status == "optimal"
    assert peak < 65_536**2 / 10
