"""What each stage of the default, and each rule of the ADMM's tuning, is worth.

Each is switched off in turn by patching the library, so the library has no switches for this.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cache
from unittest import mock

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

from cvxpsd import TV, Constraint, Custom, Problem, Solution, diff, simulate
from cvxpsd.backends.admm import iteration, tuning
from cvxpsd.radar.method import FitCheck
from cvxpsd.radar.parametric import estimator, first_guess, matching, model_order, scoring
from cvxpsd.radar.parametric import posterior as summaries
from cvxpsd.radar.pipeline import measure
from cvxpsd.radar.preprocessing import beamforming, correction, sky, spikes
from reference import tune
from reference.bench.penalties import declared
from reference.bench.solver import SMALL, arguments, problem
from reference.bench.tools import table
from reference.published import SETTINGS
from reference.random_problems import random_problem
from reference.tuning_scenes import BEAM, PAWR, Case, cases

Switch = Callable[[], AbstractContextManager]
NEVER = 10**9


def _patched(target: object, **values: object) -> Switch:
    return lambda: mock.patch.multiple(target, **values)


def _tuned(**values: float) -> Switch:
    return _patched(estimator, TUNING=replace(estimator.TUNING, **values))


def _only_the_best(scores: NDArray, axis: int) -> NDArray:
    return (scores == scores.max(axis)).astype(float)


STAGES: dict[str, Switch] = {
    "Spikes left out": _patched(spikes, find=lambda _, valid, __: np.zeros_like(valid)),
    "Gains corrected": _patched(correction, _calibrated=lambda before, *_: before),
    "Hidden sources": _patched(sky, _MAX_BEAMS=0),
    "Leakage as noise": _patched(measure, with_leakage=lambda gates, _: gates),
    "Beams adapted in passes": _patched(beamforming, _MAX_PASSES=1),
    "Start: raised floor": _patched(first_guess, _SURELY_RAISED=1e300),
    "Start: ridge across sources": _tuned(jump_cost=0),
    "Start: deconvolved power": _patched(first_guess, _DECONVOLUTION_PASSES=0),
    "Start: likeliest alias": _patched(first_guess, _ALIASES=1),
    "Start: widened": _tuned(start_wide=np.inf),
    "Loading of the tails": _tuned(loading_power=1e-9),
    "Prior along the sky": _tuned(power_scatter=10, width_scatter=10, mean_slope=10),
    "Its variances learnt": _patched(scoring, _learn_roughness=lambda _, fit, *__: fit.roughness),
    "Its heavy tails": _tuned(degrees_of_freedom=1e6),
    "Steps past Newton's": _patched(scoring, _MAX_STEP=1.0),
    "Further peaks": _patched(estimator, MAX_PEAKS=1),
    "Splitting a misshapen peak": _tuned(split_gain=np.inf),
    "A second width for a new peak": _patched(model_order, _FAR_NARROWER=0, _FAR_WIDER=np.inf),
    "Averaging the fits": _patched(estimator, special=mock.Mock(softmax=_only_the_best)),
    "The test of the peaks": _patched(estimator, with_failed_peaks_replaced=lambda fit, _: fit),
    "Start: one side of a gap": _patched(first_guess, _SURE_GAP=np.inf),
    "Matching the power": _patched(matching, _log_scale=lambda *_: np.zeros(1)),
    "Leaning on pulse pair": _tuned(skew_bias=0),
    "Refit of rough weather": _tuned(rough_decibels=np.inf),
    "Errors: Gaussian tails in part": _tuned(tail_doubt=1),
    "Errors: doubt of smoothness": _patched(summaries, _trigamma=lambda _: ([0, 1], [0, 0])),
    "Errors: check of the fit": _patched(estimator, check_fit=lambda *_: FitCheck()),
}

RULES: dict[str, Switch] = {
    "A scale for each source": _patched(tuning, SCALE_EXPONENT=0),
    "First β from the stencil": _patched(tuning, SMOOTH_EXPONENT=0),
    "ρ for each bin and entry": _patched(iteration.ADMM, fit_rho_by_bin=lambda _: None),
    "Limit on a refit of ρ": _patched(tuning, MAX_REFIT_CHANGE=1e30),
    "Balancing": _patched(tuning, FIRST_BALANCE=NEVER),
    "Balancing each source": _patched(tuning, SOURCE_EXPONENT=0),
    "Balancing rotated cones": _patched(tuning, MAX_CONE_STRETCH=1),
    "Momentum": _patched(tuning, MOMENTUM=0),
    "Less relaxation later, and with cones": _patched(
        tuning, LATE_RELAXATION=tuning.RELAXATION, CONE_RELAXATION=tuning.RELAXATION
    ),
    "Single precision": _patched(tuning, SINGLE_PRECISION_TOL=np.inf),
    "Double precision when long": _patched(tuning, DOUBLE_PRECISION_FROM=NEVER),
    "Earlier stop when geometric": _patched(
        tuning,
        GEOMETRIC_CONTRACTION=tuning.MIN_CONTRACTION,
        GEOMETRIC_HORIZON=tuning.DRIFT_HORIZON,
    ),
}


def _scenes() -> dict[str, list[Case]]:
    """Those that the default was tuned on, by their kind; and rough, flawed and disturbed ones."""
    kinds: dict[str, list[Case]] = {}
    for case in cases(0) + cases(1):
        kind = case.name.partition(",")[0]
        kinds.setdefault(f"{kind}, {'beam' if case.radar.shape[0] == 1 else 'array'}", []).append(
            case
        )

    def add(name: str, radar: object, iq: NDArray, truth: object) -> None:
        kinds[name] = [Case(name, radar, iq, truth, np.ones(radar.shape[1], bool), False)]

    add("rough, array", PAWR, *simulate(PAWR, scene="paper", gates=8))
    for flaws in {"gains": 8}, {"outside": 50}, {"spikes": 2}:
        add(f"{next(iter(flaws))}, array", PAWR, *simulate(PAWR, gates=6, flaws=flaws))
    iq, truth = simulate(BEAM, 64, gates=100, power=100, velocity=5, width=2)
    add("bird, beam", BEAM, iq + 10 * np.exp(1j * np.arange(64)), truth)
    return kinds


def _errors(scenes: dict[str, list[Case]]) -> tuple[NDArray, float]:
    """For each kind of scene, the logs of `tune.scores`; and the seconds for all."""
    sky.sky_of.cache_clear()
    began = time.process_time()
    scores = [np.nanmean([tune.scores(case) for case in kind], axis=0) for kind in scenes.values()]
    return np.array(scores), time.process_time() - began


def _percent(log_ratio: float) -> str:
    return f"{100 * np.expm1(log_ratio):+.1f}"


def _stage_rows() -> Iterator[list]:
    scenes = _scenes()
    _errors(scenes)  # compiles
    base, base_seconds = _errors(scenes)
    weights = tune.WEIGHTS[:-1] / tune.WEIGHTS[:-1].sum()
    for name, switch in STAGES.items():
        with switch():
            scores, seconds = _errors(scenes)
        error = (scores - base)[:, :-1] @ weights
        bars = (scores - base)[:, -1]
        worst = f"{_percent(error.max())} ({list(scenes)[error.argmax()]})"
        slower = f"{100 * (seconds / base_seconds - 1):+.0f}"
        yield [name, _percent(error.mean()), worst, _percent(np.nanmax(bars)), slower]


@cache
def _solves() -> dict[str, list[Callable[[], list[Solution]]]]:
    """Groups of work for the ADMM."""

    def cold(each: Problem) -> Callable[[], list[Solution]]:
        return lambda: [each.solve(max_iter=5000)]

    _, _, lam, alpha = arguments(SMALL)
    paper = problem(SMALL)
    sigma = paper.solve().sigma
    constrained = [
        [TV(2) <= alpha, Constraint(lambda s: s <= 0.3 * sigma.max())],
        [TV(2) <= alpha, Constraint(lambda s: s >= 0.3 * sigma.mean())],
        Constraint(lambda s: s[:, ::2] == s[:, 1::2]),
        [TV(2) <= alpha, Constraint(lambda s: cp.sum(s, axis=1) == 1.2 * sigma.sum(axis=1))],
    ]
    cones = [
        0.01 * Custom(lambda s: -cp.sum(cp.entr(s))),
        0.5 * Custom(cp.normNuc),
        0.01 * Custom(lambda s: cp.sum(cp.power(cp.abs(diff(s)), 1.5))),
    ]
    nearby = problem(SMALL, TV(2) <= 1.2 * alpha)
    factors = np.geomspace(0.5, 2, 8)
    return {
        "paper": [cold(problem(setting)) for setting in SETTINGS],
        "penalties": [cold(problem(SMALL, each)) for each in declared(alpha, sigma.shape).values()],
        "constraints": [cold(problem(SMALL, each)) for each in constrained],
        "cones": [cold(problem(SMALL, each)) for each in cones],
        "random": [cold(random_problem(seed)[0]) for seed in range(60)],
        "warm": [
            lambda: paper.path(alpha=alpha * factors),
            lambda: paper.path(lam=lam * factors),
            lambda: [nearby.solve(start=paper.solve())],
            lambda: [nearby.solve(start=sigma)],
        ],
    }


def _work() -> tuple[dict[str, float], float]:
    """The mean log of the iterations in each group; and the log of the paper's least seconds."""
    iterations = {}
    for group, runs in _solves().items():
        counts = [sum(solution.iterations for solution in run()) for run in runs]
        iterations[group] = float(np.mean(np.log(np.maximum(counts, 1))))
    seconds = []
    for _ in range(5):
        began = time.process_time()
        for run in _solves()["paper"]:
            run()
        seconds.append(time.process_time() - began)
    return iterations, float(np.log(min(seconds)))


def _rule_rows() -> Iterator[list]:
    base, base_time = _work()
    for name, switch in RULES.items():
        with switch():
            iterations, log_time = _work()
        more = [_percent(iterations[group] - base[group]) for group in base]
        yield [name, *more, f"{100 * np.expm1(log_time - base_time):+.0f}"]


def admm() -> None:
    with warnings.catch_warnings(action="ignore"):
        table(
            "Percent more iterations without each rule of the ADMM, by group of problems",
            " | ".join(["Rule", *_solves(), "Time, paper"]),
            _rule_rows(),
        )


def default() -> None:
    with warnings.catch_warnings(action="ignore"):
        table(
            "Percent more error without each stage of the default",
            "Stage | All scenes | Worst scene | Error bars' score, worst scene | Time",
            _stage_rows(),
        )
