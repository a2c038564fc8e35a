"""The paper's Table 1, reproduced: python -m reference.table1 [--runs 20] [--out build/table1]"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import cvxpsd
from reference import published
from reference.comparison import RADAR, rows, scene
from reference.published import FITTED, SETTINGS, Setting

OURS = "debiased", "refined"
TUNING_RUNS = 3
_DRAWN = "mmse + Daniell", "group + Daniell", "convex", *OURS


def scores(setting: Setting, runs: int) -> pd.DataFrame:
    """On the stand-in for the paper's storm."""
    return cvxpsd.compare(rows(setting), RADAR, {"paper": scene(setting)}, runs=runs).loc["paper"]


def smooth_scores(setting: Setting, runs: int) -> pd.DataFrame:
    """On the smooth storm. The published parameters are not for that, so these are tuned."""
    methods = {name: rows(setting)[name] for name in ("convex", *OURS)}
    lam, alpha = (methods["convex"][name] for name in ("lam", "alpha"))
    grid = {"alpha": alpha * 1.3 ** np.arange(-6, 7), "lam": lam * 3.0 ** np.arange(-4, 5)}
    options = {"runs": runs, "tune": {"convex": grid}, "tuning_runs": TUNING_RUNS}
    return cvxpsd.compare(methods, RADAR, {"storm": scene(setting, "storm")}, **options).loc[
        "storm"
    ]


def _markdown(header: list[str], lines: list[list[str]]) -> list[str]:
    rule = ["---", *["--:"] * (len(header) - 1)]
    return [*(f"| {' | '.join(cells)} |" for cells in (header, rule, *lines)), ""]


def beside_the_published(tables: dict[Setting, pd.DataFrame]) -> list[str]:
    """A row for each setting. Each cell has our NMAE, and then the paper's in brackets."""
    lines, misses = [], {}
    for setting, table in tables.items():
        paper = published.nmae(setting)
        misses[setting] = np.mean([abs(table.nmae[name] - paper[name]) for name in paper])
        cells = [f"{table.nmae[name]:.2f} ({paper[name]:.2f})" for name in paper]
        label = "{}, {}, {}".format(*setting) + " (fitted)" * (setting in FITTED)
        lines.append([label, *cells, *(f"{table.nmae[name]:.2f}" for name in OURS)])
    fitted, others = (
        np.mean([miss for setting, miss in misses.items() if (setting in FITTED) == wanted])
        for wanted in (True, False)
    )
    error = max(table.nmae_error.max() for table in tables.values())
    return [
        *_markdown(["L, J, window", *paper, *OURS], lines),
        f"The mean difference from the paper is {fitted:.3f} where fitted, and {others:.3f}"
        f" elsewhere. Standard errors are up to {error:.3f}.\n",
    ]


def over_the_papers_method(tables: dict[str, pd.DataFrame]) -> list[str]:
    """Each cell has a method's NMAE over that of `convex`, and then its bias in power."""
    methods = "convex", *OURS
    lines = [
        [
            label,
            *(
                f"{table.nmae[name] / table.nmae['convex']:.2f}, {table.power_bias[name]:+.1f} dB"
                for name in methods
            ),
        ]
        for label, table in tables.items()
    ]
    return _markdown(["Storm", *methods], lines)


def picture(setting: Setting, path: Path) -> None:
    iq, truth = cvxpsd.simulate(RADAR, **scene(setting))
    figure, top = Figure((9, 6.6), layout="constrained"), float(10 * np.log10(truth.psd.max()))
    figure.suptitle(f"The simulated stand-in for the paper's storm, at {setting}")
    axes = figure.subplots(2, 3, sharex=True, sharey=True).ravel()
    cvxpsd.plot.elevation_velocity(truth, axes[0], top=top, colorbar=False).set_title("Truth")
    for ax, name in zip(axes[1:], _DRAWN, strict=True):
        found = cvxpsd.estimate(iq, RADAR, **rows(setting)[name])
        error = float(abs(found.psd - truth.psd).sum() / truth.psd.sum())
        cvxpsd.plot.elevation_velocity(found, ax, top=top, colorbar=False)
        ax.set_title(f"{name}: {error:.2f}")
    for ax in axes:
        ax.set_xlabel("Velocity (m/s)")
        ax.label_outer()
    figure.colorbar(
        axes[0].collections[0], ax=list(axes), label="PSD (dB, per Hz)", extend="min", shrink=0.6
    )
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--out", type=Path, default=Path("build/table1"))
    options = parser.parse_args()
    if options.runs < 2:
        parser.error(f"--runs must be at least 2, got {options.runs}")
    options.out.mkdir(parents=True, exist_ok=True)
    picture(FITTED[1], options.out / "table1.png")
    tables = {setting: scores(setting, options.runs) for setting in SETTINGS}
    storms = {f"Rough, {each.pulses} pulses": tables[each] for each in FITTED}
    storms |= {
        f"Smooth, {each.pulses} pulses": smooth_scores(each, options.runs) for each in FITTED
    }
    text = "\n".join([*beside_the_published(tables), *over_the_papers_method(storms)])
    (options.out / "table1.md").write_text(text, encoding="utf-8")
    print(text, f"Wrote table1.md and table1.png in {options.out}", sep="\n")


if __name__ == "__main__":
    main()
