"""Refits the default estimator's constants, and prints how much each one matters.

Each constant is tried at half and at twice its value, on simulated scenes of many kinds. A change
is kept only if it also helps on other seeds. `--write` puts the result into tuning.py.
"""

import argparse
import inspect
import re
import warnings
from dataclasses import asdict, replace
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest import mock

import joblib
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

from cvxpsd import Radar, estimate, simulate
from cvxpsd.estimators.refined import steps
from cvxpsd.estimators.refined.tuning import TUNING, Tuning

PAWR = Radar.pawr()
SMALL = replace(PAWR, elements=24, angles="-30:45:40")
# Of the loss: the logs of the errors in the spectra, the power, the velocity and the width.
WEIGHTS = np.array([0.55, 0.15, 0.15, 0.15])
WORTH = 0.002  # a smaller gain in the loss is not taken
MOST = {"gaussian_share": 1, "local_gain": 2, "apart": 1}


def scenes(radar: Radar, rng: np.random.Generator) -> list[dict[str, Any]]:
    up = np.linspace(0, 1, radar.shape[1])

    def wobble(sources: float) -> NDArray:
        x = gaussian_filter1d(rng.standard_normal(len(up)), sources)
        return x / x.std()

    wind, rain = 10 * np.sin(5 * up + 6 * rng.random()), 10 ** (1.5 + 0.6 * wobble(6))
    tail = np.array([[1], [0.4], [0.05]])
    return [
        {"scene": "storm"},
        {"scene": "storm", "noise": 4e4, "continuous": True},
        {"scene": "two-winds", "continuous": True},
        {"power": rain * tail, "velocity": wind + np.array([[0], [2.5], [6]]), "width": tail**-0.3},
        {"power": rain * (np.sin(14 * up) > 0), "velocity": np.where(up < 0.4, -8, 9), "width": 2},
        {"power": 10 ** (5 * up - 2), "velocity": wind, "width": 4, "continuous": True},
        {
            "power": rain * 10 ** (0.4 * wobble(1)),
            "velocity": wind + 1.5 * wobble(1),
            "width": np.exp(0.6 + 0.35 * wobble(1)),
        },
        {  # point targets in rain
            "power": [rain, 3000 * (rng.random(len(up)) < 0.04)],
            "velocity": [wind, rng.uniform(-19, 19, len(up))],
            "width": [[2], [0.2]],
        },
    ]


@cache
def gates(seed: int) -> list[tuple[Radar, NDArray, xr.Dataset]]:
    rng, found = np.random.default_rng(seed), []
    for radar, pulses in (
        (PAWR, 12),
        (PAWR, 32),
        (PAWR, 32),
        (PAWR, 96),
        (SMALL, 32),
        (SMALL, 128),
    ):
        for scene in scenes(radar, rng):
            found.append((radar, *simulate(radar, pulses, seed=int(rng.integers(2**31)), **scene)))
    return found


def errors(found: xr.Dataset, truth: xr.Dataset, nyquist: float) -> list[float]:
    def mean(name: str, wrong: NDArray) -> float:
        missed = np.where(np.isfinite(wrong), abs(wrong), nyquist / 4 if name else 10)
        return float(missed[truth.snr.values > min(3, truth.snr.values.max() - 6)].mean())

    with np.errstate(all="ignore"):
        power = 10 * np.log10(found.power.values / truth.power.values)
    speed, width = (found[k].values - truth[k].values for k in ("mean_velocity", "spectrum_width"))
    speed = (speed + nyquist) % (2 * nyquist) - nyquist
    nmae = abs(found.psd.values - truth.psd.values).sum() / truth.psd.values.sum()
    return [nmae, mean("", power), mean("speed", speed), mean("speed", width)]


def loss(tuning: Tuning, seed: int) -> float:
    with mock.patch.object(steps, "TUNING", tuning), warnings.catch_warnings(action="ignore"):
        found = [errors(estimate(iq, r), truth, r.nyquist) for r, iq, truth in gates(seed)]
    return float(np.log(found).mean(axis=0) @ WEIGHTS)


def scaled(tuning: Tuning, name: str, factor: float) -> Tuning:
    value = getattr(tuning, name) * factor
    return replace(tuning, **{name: float(f"{min(value, MOST.get(name, value)):.2g}")})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true")
    write, tuning = parser.parse_args().write, TUNING
    with joblib.Parallel(-1) as pool:

        def losses(tasks: list[tuple[Tuning, int]]) -> NDArray:
            return np.array(pool(joblib.delayed(loss)(*task) for task in tasks))

        best = first = losses([(tuning, seed) for seed in range(3)])
        print(f"{'':18}{'value':>8}   change in the error, at half and at twice")
        for name, value in asdict(TUNING).items():
            vary = partial(scaled, tuning, name)
            half, twice = losses([(vary(0.5), 0), (vary(2), 0)]) - best[0]
            note = ""
            if min(half, twice) < -WORTH:
                tried = vary(0.6 if half < twice else 1 / 0.6)
                if ((found := losses([(tried, seed) for seed in range(3)])) - best)[
                    1:
                ].mean() < -WORTH / 2:
                    tuning, best, note = tried, found, f"  now {getattr(tried, name):g}"
            print(f"{name:18}{value:8g}{half:+9.1%}{twice:+9.1%}{note}", flush=True)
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
