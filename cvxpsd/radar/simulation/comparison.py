"""Methods side by side, on scenes whose truth is known."""

import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from cvxpsd.radar.geometry import Radar, checked_radar, core_shape
from cvxpsd.radar.pipeline.api import estimate, radar_and_samples
from cvxpsd.radar.pipeline.settings import plan
from cvxpsd.radar.simulation.scores import SCORES, as_truth, score
from cvxpsd.radar.simulation.simulator import simulate
from cvxpsd.radar.support.encoding import printable
from cvxpsd.radar.support.progress import progress as progress_bar
from cvxpsd.support import checks

_TUNING_SEED = 2**40  # far from any seed that is scored
_MIN_GAIN = 5e-4  # of NMAE; a smaller gain is not pursued


class Comparison(pd.DataFrame):
    """A DataFrame that prints whole. Whatever is derived from it is a plain one."""

    def __repr__(self) -> str:
        return self.rename(index=lambda name: printable(str(name))).to_string()


@dataclass(frozen=True)
class _Trial:
    """One method on one scene."""

    method: Any
    scene: Any  # `simulate`'s keywords, or one recorded gate and its truth
    radar: Radar

    def run(self, seed: int, tuned: Mapping[str, Any]) -> NDArray:
        """The scores, and then the seconds."""
        options = dict(tuned) if callable(self.method) else {**self.method, **tuned}
        if isinstance(self.scene, Mapping):
            keywords = {"segments": options.get("segments", 1), **self.scene}
            iq, truth = simulate(self.radar, seed=seed, **keywords)
        else:
            iq, truth = self.scene
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):  # the table counts the gates in trouble
            function = self.method if callable(self.method) else estimate
            result = function(iq, self.radar, **options)
        return np.append(score(result, truth, self.radar), time.perf_counter() - began)

    def tune(self, grid: Mapping[str, Sequence[Any]], seeds: range) -> dict[str, Any]:
        """Coordinate descent on the mean NMAE, from the middle of each list."""

        def at(indices: tuple[int, ...]) -> dict[str, Any]:
            return {name: grid[name][i] for name, i in zip(grid, indices, strict=True)}

        @cache
        def error(indices: tuple[int, ...]) -> float:
            return float(np.mean([self.run(seed, at(indices))[0] for seed in seeds]))

        best = tuple(len(values) // 2 for values in grid.values())
        last = None
        while best != last:
            last = best
            for axis, values in enumerate(grid.values()):
                for side in (1, -1):
                    while 0 <= best[axis] + side < len(values):
                        other = (*best[:axis], best[axis] + side, *best[axis + 1 :])
                        if not error(other) < error(best) - _MIN_GAIN:
                            break
                        best = other
        return at(best)


def compare(
    methods: Mapping[str, Mapping[str, Any] | Callable[..., xr.Dataset]],
    radar: Radar,
    scenes: str | Sequence[str] | Mapping[str, Any] = "storm",
    *,
    pulses: int = 32,
    runs: int = 20,
    seed: int = 0,
    tune: Mapping[str, Mapping[str, Sequence[Any]]] | None = None,
    tuning_runs: int = 5,
    workers: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """A table with a row for each scene and method. `plot.comparison` draws it.

    Args:
        methods: a name for each set of `estimate`'s keywords, or for a function of (iq, radar)
            that returns what `estimate` does.
        radar: for every scene.
        scenes: names of `simulate`'s scenes; or a name for each set of its keywords, or for each
            `(iq, truth)` of your own. That truth is a Dataset or a PSD per hertz, and each of its
            gates is a run.
        pulses: of a simulated scene that does not say.
        runs: of each simulated scene. Every method gets the same ones.
        seed: of the first run.
        tune: for some methods, a list of values in order for each keyword to tune, such as
            `{"paper": {"lam": [0.01, 0.03, 0.1]}}`. They are tuned on other seeds.
        tuning_runs: how many of those.
        workers: processes; by default every core.
        progress: whether to show a bar.

    Returns:
        `nmae`, which is Σ|estimate − truth| / Σ truth, and its standard error `nmae_error`;
        `power_bias` (dB); the rms `power_error` (dB), `velocity_error` and `width_error` (m/s) of
        the sources above 0 dB of SNR, and the share of those `missed`; the share of gates
        `flagged` by their status; the median `seconds`; and what was `tuned`, if anything was.
    """
    import joblib

    radar = checked_radar(radar)
    grids = _grids(methods, tune or {})
    seeds = checks.count("seed", seed, 0) + np.arange(checks.count("runs", runs))
    others = range(_TUNING_SEED, _TUNING_SEED + checks.count("tuning_runs", tuning_runs))
    named = _scenes(scenes, radar, pulses, len(seeds), bool(grids))
    first = next(iter(named.values()))[0]
    for method in methods.values():  # so that a mistake fails now, and in this process
        if not callable(method) and isinstance(first, Mapping):
            plan(radar, first["pulses"], **{k: v for k, v in method.items() if k != "noise"})
    rows = [(scene, method) for scene in named for method in methods]
    cores = -1 if workers is None else checks.count("workers", workers)
    tuning = [row for row in rows if row[1] in grids]
    total = len(tuning) + sum(len(named[scene]) for scene, _ in rows)
    done = 0

    with progress_bar("runs") as report, joblib.Parallel(cores, return_as="generator") as pool:

        def each(tasks: list[tuple]) -> list[Any]:
            nonlocal done
            results = []
            for result in pool(joblib.delayed(task[0])(*task[1:]) for task in tasks):
                results.append(result)
                done += 1
                if progress:
                    report(done, total)
            return results

        trials = {row: [_Trial(methods[row[1]], x, radar) for x in named[row[0]]] for row in rows}
        best = each([(trials[row][0].tune, grids[row[1]], others) for row in tuning])
        tuned = {row: dict[str, Any]() for row in rows} | dict(zip(tuning, best, strict=True))
        tasks = [
            (trial.run, int(seeds[0]) + i, tuned[row])
            for row in rows
            for i, trial in enumerate(trials[row])
        ]
        ends = np.cumsum([len(trials[row]) for row in rows])
        results = np.split(np.array(each(tasks)), ends[:-1])
        index = pd.MultiIndex.from_tuples(rows, names=["scene", "method"])
    table = Comparison(map(_summary, results), index)
    if grids:
        table["tuned"] = list(tuned.values())
    return table


def _grids(methods: Any, tune: Any) -> dict[str, dict[str, list[Any]]]:
    if not (
        isinstance(methods, Mapping)
        and methods
        and all(isinstance(m, Mapping) or callable(m) for m in methods.values())
    ):
        raise TypeError(f"methods must be like {{'paper': dict(method='convex')}}, got {methods!r}")
    tune = {checks.choice("each key of tune", name, methods): grid for name, grid in tune.items()}
    for name, grid in tune.items():
        if not isinstance(grid, Mapping) or not all(
            isinstance(v, list | tuple | range | np.ndarray) and len(v) for v in grid.values()
        ):
            raise TypeError(f"tune[{name!r}] must be like {{'lam': [0.01, 0.1]}}, got {grid!r}")
    return {
        name: {key: list(values) for key, values in grid.items()}
        for name, grid in tune.items()
        if grid
    }


def _scenes(scenes: Any, radar: Radar, pulses: int, runs: int, tuned: bool) -> dict[str, list[Any]]:
    """What each run of each scene is made from."""
    if isinstance(scenes, tuple) and len(scenes) == 2 and not isinstance(scenes[0], str):
        scenes = {"data": scenes}
    if not isinstance(scenes, Mapping):
        scenes = {
            name: {"scene": name} for name in ([scenes] if isinstance(scenes, str) else scenes)
        }
    runs_of: dict[str, list[Any]] = {}
    for name, scene in scenes.items():
        if isinstance(scene, Mapping):
            if {"seed", "gates"} & set(scene):
                raise ValueError(f"scene {name!r} may not set seed or gates; give compare its runs")
            simulate(radar, **{"pulses": pulses, **scene})
            runs_of[name] = [{"pulses": pulses, **scene}] * runs
        elif not isinstance(scene, tuple) or len(scene) != 2:
            raise TypeError(f"scene {name!r} must be simulate's keywords or (iq, truth)")
        elif tuned:
            raise ValueError(
                f"tune needs other seeds, so it cannot take the recorded scene {name!r}"
            )
        else:
            iq = np.asanyarray(radar_and_samples(scene[0], radar)[1])
            truth = as_truth(scene[1], iq.shape[:-3], radar)
            gates = iq.reshape(-1, *core_shape(radar, iq.shape[-1]))
            runs_of[name] = [(x, truth.isel(gate=i)) for i, x in enumerate(gates)]
    if not runs_of:
        raise ValueError("scenes must name at least one")
    return runs_of


def _summary(runs: NDArray) -> dict[str, float]:
    frame = pd.DataFrame(runs, columns=[*SCORES, "seconds"])
    summary = frame.mean().to_dict() | {"seconds": frame.seconds.median()}
    with np.errstate(divide="ignore"):
        summary["power_bias"] = 10 * np.log10(summary["power_bias"])
    summary |= {name: np.sqrt(summary[name]) for name in SCORES[2:5]}
    summary = {"nmae": summary["nmae"], "nmae_error": frame.nmae.sem()} | summary
    return {name: round(float(value), 4) for name, value in summary.items()}
