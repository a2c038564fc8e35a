"""Refits the default estimator's constants, and prints how much each one matters.

Each constant is tried at half and at twice its value, on simulated scenes of many kinds. A change
is kept only if it also helps on other seeds. `--write` puts the result into tuning.py.
"""

import argparse
import inspect
import re
import warnings
from dataclasses import asdict, replace
from pathlib import Path
from unittest import mock

import joblib
import numpy as np
from numpy.typing import NDArray

from cvxpsd import estimate
from cvxpsd.radar.parametric import estimator
from cvxpsd.radar.parametric.tuning import TUNING, Tuning
from cvxpsd.radar.simulation.scores import moment_errors
from reference.tuning_scenes import Case, cases

MOMENTS = "power", "mean_velocity", "spectrum_width"
# Of the loss: the logs of the errors in the spectra and in each moment, and the error bars' score.
WEIGHTS = np.array([0.4, 0.15, 0.2, 0.15, 0.1])
MISSED = np.array([[10], [5], [5]])  # dB and m/s: what a source with no moments counts as
WORTH = 0.002  # a smaller gain in the loss is not taken
MOST = {"tail_doubt": 1, "start_correlation": 0.9, "new_width": 0.9}
# Simulated tails are smoother, and simulated widths more alike, than real ones. With less than
# these, the estimates of the real ultrasound recording and of measured hail spectra get worse.
LEAST = {"loading_power": 0.08, "loading_width": 2.2, "width_spread": 1.0, "tail_doubt": 0.5}


def scores(case: Case) -> NDArray:
    """The terms that `WEIGHTS` adds up, for the sources of a case that are well above the noise."""
    with warnings.catch_warnings(action="ignore"):
        found = estimate(case.iq, case.radar, clutter=case.clutter, workers=1)
    snr = case.truth.snr.values
    counted = case.scored & (snr > min(3, snr.max() - 6))
    psd, true_psd = (each.psd.values[:, case.scored] for each in (found, case.truth))
    nmae = abs(psd - true_psd).sum() / true_psd.sum()
    wrong = moment_errors(np.array([found[name] for name in MOMENTS]), case.truth, case.radar)
    wrong = abs(wrong[:, counted])
    stated = np.array([found[f"{name}_error"].values[counted] for name in MOMENTS])
    mean_error = np.where(np.isfinite(wrong), wrong, MISSED).mean(axis=1)
    # The log score of a Laplace distribution is least where the stated errors are right.
    log_score = np.nanmean(np.log(stated) + np.minimum(np.sqrt(2) * wrong / stated, 10))
    return np.array([np.log(nmae), *np.log(mean_error), log_score])


def loss(tuning: Tuning, seed: int) -> float:
    with mock.patch.object(estimator, "TUNING", tuning):
        return float(np.nanmean([scores(case) for case in cases(seed)], axis=0) @ WEIGHTS)


def scaled(tuning: Tuning, name: str, factor: float) -> Tuning:
    value = np.clip(getattr(tuning, name) * factor, LEAST.get(name), MOST.get(name, np.inf))
    return replace(tuning, **{name: float(f"{value:.2g}")})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true")
    write, tuning = parser.parse_args().write, TUNING
    with joblib.Parallel(-1) as pool:

        def losses(tasks: list[tuple[Tuning, int]]) -> NDArray:
            return np.array(pool(joblib.delayed(loss)(*task) for task in tasks))

        best = first = losses([(tuning, seed) for seed in range(4)])
        print(f"{'':20}{'value':>8}   change in the error, at half and at twice")
        for name, value in asdict(TUNING).items():
            half, twice = losses([(scaled(tuning, name, x), 0) for x in (0.5, 2)]) - best[0]
            note = ""
            if min(half, twice) < -WORTH:
                tried = scaled(tuning, name, 0.6 if half < twice else 1 / 0.6)
                found = losses([(tried, seed) for seed in range(4)])
                if (found - best)[1:].mean() < -WORTH / 2:
                    tuning, best, note = tried, found, f"  now {getattr(tried, name):g}"
            print(f"{name:20}{value:8g}{half:+9.1%}{twice:+9.1%}{note}", flush=True)
    print(f"in all, the error changed by {np.mean(best - first):+.1%}")
    if write:
        path = Path(inspect.getfile(Tuning))
        text = path.read_text(encoding="utf-8")
        for name, value in asdict(tuning).items():
            text = re.sub(rf"(?m)^(    {name}: float = )\S+", rf"\g<1>{value!r}", text)
        path.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    from reference import tune  # so that workers find its functions by name

    tune.main()
