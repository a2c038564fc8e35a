"""The paper's Table 1, reproduced: python -m reference.table1 [--runs 100] [--out build/table1]

Every finished piece is kept under --out, so the same command resumes. Delete that folder after
changing an estimator.
"""

import argparse
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import joblib
import numpy as np
from matplotlib.figure import Figure
from rich.console import Console
from rich.progress import track

from cvxpsd import plot
from reference import published
from reference.comparison import METHODS, scores, spectra, storm, tune
from reference.published import SETTINGS, Setting

TUNING_STORMS = 6


def gather(title: str, folder: Path, tasks: dict[str, tuple]) -> dict[str, Any]:
    """Run each (function, *arguments) whose result is not yet on disk."""
    folder.mkdir(parents=True, exist_ok=True)
    todo = [name for name in tasks if not (folder / f"{name}.json").exists()]
    jobs = (joblib.delayed(_keep)(folder / f"{name}.json", *tasks[name]) for name in todo)
    running = joblib.Parallel(-1, return_as="generator_unordered")(jobs)
    for _ in track(running, title, len(todo), console=Console(stderr=True)):
        pass
    return {name: json.loads((folder / f"{name}.json").read_text()) for name in tasks}


def _keep(path: Path, function: Callable[..., Any], *arguments: Any) -> None:
    path.with_suffix(".part").write_text(json.dumps(function(*arguments)))
    path.with_suffix(".part").replace(path)


def rows(setting: Setting, tuned: dict[str, Any]) -> list[tuple[str, bool, Any, Any]]:
    """(method, smoothed, Table 2's parameters or None, tuned parameters)."""
    table = published.parameters(setting)
    return [
        (method, kind == "smoothed", table.get(method), parameters)
        for method in METHODS
        for kind, parameters in tuned[f"{_slug(setting)}-{method}"].items()
    ]


def one_run(setting: Setting, seed: int, plan: list[tuple[str, bool, Any, Any]]) -> list:
    """For each row: NMAE and bias with Table 2's parameters, then with the tuned ones."""
    solved: dict[str, Any] = {}

    def score(method: str, smoothed: bool, parameters: Any) -> list[float]:
        if parameters is None:
            return [np.nan, np.nan]
        key = repr((method, sorted(item for item in parameters.items() if item[0] != "daniell")))
        if key not in solved:
            solved[key] = scores(setting, seed, method, parameters)
        return solved[key][[parameters["daniell"] if smoothed else 0, -1]].tolist()

    return [score(m, smoothed, a) + score(m, smoothed, b) for m, smoothed, a, b in plan]


def _slug(setting: Setting) -> str:
    return "L{}-J{}-{}".format(*setting)


def section(setting: Setting, plan: list, runs: np.ndarray) -> list[str]:
    mean = runs.mean(axis=0)
    error = runs.std(axis=0, ddof=1) / np.sqrt(len(runs)) if len(runs) > 1 else np.nan * mean
    paper, rank = published.nmae(setting), 1 + mean[:, 2].argsort().argsort()
    lines = [
        f"### {setting}\n",
        "| Method | Published | With Table 2 | Power, dB | Tuned | Power, dB | Rank | Tuned to |",
        "|---|--:|--:|--:|--:|--:|--:|---|",
    ]
    for i, (method, smoothed, given, tuned) in enumerate(plan):
        cells = [
            method + " + Daniell" * smoothed,
            f"{paper[method, smoothed]:.4f}" if given else "",
        ]
        for column, known in ((0, given), (2, True)):
            figures = [
                f"{mean[i, column]:.4f} ± {error[i, column]:.4f}",
                f"{mean[i, column + 1]:+.2f}",
            ]
            cells += figures if known else ["", ""]
        cells += [str(rank[i]), ", ".join(f"{k} {v:.4g}" for k, v in tuned.items())]
        lines.append(f"| {' | '.join(cells)} |")
    return [*lines, ""]


def picture(setting: Setting, plan: list, path: Path) -> None:
    truth = storm(setting, 0)[1]
    figure, top = Figure((16, 9.5), layout="constrained"), float(10 * np.log10(truth.psd.max()))
    figure.suptitle(f"A simulated storm at {setting}; each method tuned on other storms")
    axes = figure.subplots(3, 4, sharex=True, sharey=True).ravel()
    plot.elevation_velocity(truth, axes[0], top=top, colorbar=False).set_title("Truth")
    shown = [row for row in plan if row[1] or row[0] not in ("fourier", "capon", "mmse")]
    for ax, (method, smoothed, _, parameters) in zip(axes[1:], shown, strict=True):
        found = spectra(setting, 0, method, parameters)
        error = float(abs(found.psd - truth.psd).sum() / truth.psd.sum())
        plot.elevation_velocity(found, ax, top=top, colorbar=False)
        ax.set_title(f"{method}{' + Daniell' * smoothed}: NMAE {error:.2f}")
    for ax in axes:
        ax.label_outer()
    figure.colorbar(
        axes[0].collections[0], ax=list(axes), label="PSD (dB, per Hz)", extend="min", shrink=0.6
    )
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--out", type=Path, default=Path("build/table1"))
    options = parser.parse_args()
    if options.runs < 1:
        parser.error(f"--runs must be at least 1, got {options.runs}")
    storms = min(TUNING_STORMS, max(1, options.runs // 4))
    folder = options.out / f"tuned-on-{storms}"
    tasks = {f"{_slug(s)}-{m}": (tune, s, m, storms) for s in SETTINGS for m in METHODS}
    tuned = gather("tuning", folder, tasks)
    plans, seeds = {s: rows(s, tuned) for s in SETTINGS}, range(options.runs)
    runs = gather(
        "runs",
        folder,
        {f"{_slug(s)}-{i}": (one_run, s, i, plans[s]) for i in seeds for s in SETTINGS},
    )
    lines = [f"NMAE ± its standard error over {options.runs} storms, tuned on {storms} others.\n"]
    for s in SETTINGS:
        lines += section(s, plans[s], np.array([runs[f"{_slug(s)}-{i}"] for i in seeds]))
    (options.out / "table1.md").write_text("\n".join(lines), encoding="utf-8")
    picture(SETTINGS[2], plans[SETTINGS[2]], options.out / "table1.png")
    print("\n".join(lines), f"Wrote table1.md and table1.png in {options.out}", sep="\n")


if __name__ == "__main__":
    main()
