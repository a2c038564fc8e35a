"""The paper's Table 1, reproduced: python -m reference.table1 [--runs 40] [--out build/table1]

Each setting's table is kept under --out, so the same command resumes. Delete that folder after
changing an estimator.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import cvxpsd
from reference import published
from reference.comparison import RADAR, TABLE_2, rows, scene, storm
from reference.published import SETTINGS, Setting

TUNING_STORMS = 6
_NOT_DRAWN = "fourier", "capon", "mmse", "l1", "group", "convex, weighted TV", "convex, TGV"


def scores(setting: Setting, runs: int, storms: int, folder: Path) -> pd.DataFrame:
    path = folder / "L{}-J{}-{}-{}-runs.json".format(*setting, runs)
    if not path.exists():
        (methods, tune), scenes = rows(setting), {"storm": scene(setting)}
        table = cvxpsd.compare(methods, RADAR, scenes, runs=runs, tune=tune, tuning_runs=storms)
        table.loc["storm"].to_json(path.with_suffix(".part"))
        path.with_suffix(".part").replace(path)
    return pd.read_json(path)


def _markdown(header: list[str], lines: list[list[str]]) -> list[str]:
    rule = ["---", *["--:"] * (len(header) - 1)]
    return [*(f"| {' | '.join(cells)} |" for cells in (header, rule, *lines)), ""]


def _tuned(table: pd.DataFrame) -> pd.DataFrame:
    return table[~table.index.str.endswith(TABLE_2)]


def summary(tables: dict[Setting, pd.DataFrame]) -> list[str]:
    errors = pd.DataFrame([_tuned(table).nmae for table in tables.values()]).T
    header = ["Method", *("{}, {}, {:.3}".format(*setting) for setting in tables), "Mean"]
    errors["mean"] = errors.mean(axis=1)
    lines = [[name, *map("{:.3f}".format, x)] for name, x in errors.sort_values("mean").iterrows()]
    return ["### All eight settings, as L, J and window\n", *_markdown(header, lines)]


def section(setting: Setting, table: pd.DataFrame) -> list[str]:
    def figures(name: str) -> list[str]:
        if name not in table.index:
            return ["", ""]
        row = table.loc[name]
        return [f"{row.nmae:.4f} ± {row.nmae_error:.4f}", f"{row.power_bias:+.2f}"]

    paper, lines = published.nmae(setting), []
    for name, row in _tuned(table).iterrows():
        tuned = ", ".join(f"{key} {value:g}" for key, value in row.tuned.items())
        known = f"{paper[name]:.4f}" if name in paper else ""
        lines.append([name, known, *figures(name + TABLE_2), *figures(name), tuned])
    header = ["Method", "Published", "With Table 2", "Power, dB", "Tuned", "Power, dB", "Tuned to"]
    return [f"### {setting}\n", *_markdown(header, lines)]


def picture(setting: Setting, table: pd.DataFrame, path: Path) -> None:
    (iq, truth), methods = storm(setting, 0), rows(setting)[0]
    figure, top = Figure((16, 9.5), layout="constrained"), float(10 * np.log10(truth.psd.max()))
    figure.suptitle(f"A simulated storm at {setting}; each method tuned on other storms")
    axes = figure.subplots(3, 4, sharex=True, sharey=True).ravel()
    cvxpsd.plot.elevation_velocity(truth, axes[0], top=top, colorbar=False).set_title("Truth")
    shown = _tuned(table).drop(list(_NOT_DRAWN)).tuned
    for ax, (name, tuned) in zip(axes[1:], shown.items(), strict=True):
        method = methods[name]
        method = method if callable(method) else partial(cvxpsd.estimate, **method)
        found = method(iq, RADAR, **tuned)
        error = float(abs(found.psd - truth.psd).sum() / truth.psd.sum())
        cvxpsd.plot.elevation_velocity(found, ax, top=top, colorbar=False)
        ax.set_title(f"{name}: NMAE {error:.2f}")
    for ax in axes:
        ax.label_outer()
    figure.colorbar(
        axes[0].collections[0], ax=list(axes), label="PSD (dB, per Hz)", extend="min", shrink=0.6
    )
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--out", type=Path, default=Path("build/table1"))
    options = parser.parse_args()
    if options.runs < 2:
        parser.error(f"--runs must be at least 2, got {options.runs}")
    storms = min(TUNING_STORMS, max(1, options.runs // 6))
    options.out.mkdir(parents=True, exist_ok=True)
    tables = {setting: scores(setting, options.runs, storms, options.out) for setting in SETTINGS}
    flagged = sum(table.flagged.mean() for table in tables.values()) / len(tables)
    lines = [
        f"NMAE ± its standard error over {options.runs} storms, tuned on {storms} others."
        f" {flagged:.2%} of the runs had a status other than ok.\n",
        *summary(tables),
        *(line for setting, table in tables.items() for line in section(setting, table)),
    ]
    (options.out / "table1.md").write_text("\n".join(lines), encoding="utf-8")
    picture(SETTINGS[2], tables[SETTINGS[2]], options.out / "table1.png")
    print("\n".join(lines), f"Wrote table1.md and table1.png in {options.out}", sep="\n")


if __name__ == "__main__":
    main()
