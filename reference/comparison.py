"""One simulated storm through every method, and the tuning of each on storms of its own."""

from functools import cache
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import ndimage

import cvxpsd
from cvxpsd import TGV, TV
from reference import published
from reference.published import Setting

RADAR = cvxpsd.Radar.pawr()
TWO_STEP = ("fourier", "capon", "mmse", "l1", "group")  # which may be smoothed afterwards
METHODS = (*TWO_STEP, "convex", "weighted TV", "TGV", "refined")
TUNING_SEED = 1_000_000  # far from any seed that is scored

Parameters = dict[str, Any]


@cache
def storm(setting: Setting, seed: int) -> tuple[NDArray, xr.Dataset]:
    return cvxpsd.simulate(
        RADAR, setting.pulses * setting.trials, segments=setting.trials, seed=seed
    )


def spectra(setting: Setting, seed: int, method: str, parameters: Parameters) -> xr.Dataset:
    """The paper gives its methods the true noise; "refined" gets nothing."""
    iq, common = storm(setting, seed)[0], {"window": setting.window, "segments": setting.trials}
    if method == "refined":
        return cvxpsd.estimate(iq, RADAR, **common)
    given = dict(parameters)
    if method == "TGV":
        given["smoothness"] = TGV(given.pop("ratio"))
    if method == "weighted TV":  # a weak source is held as smooth, for its size, as a strong one
        size = cvxpsd.estimate(iq, RADAR, "fourier", **common).power.values[:, None] ** 0.5
        given["smoothness"] = TV(
            2, (size.mean() / (size + 0.05 * size.mean())) ** given.pop("power")
        )
    name = "convex" if "smoothness" in given else method
    return cvxpsd.estimate(iq, RADAR, name, noise=published.NOISE, **common, **given)


def scores(setting: Setting, seed: int, method: str, parameters: Parameters) -> NDArray:
    """The NMAE after Daniell smoothing with R = 0, 1, 2 …, and last the power bias in dB."""
    found = spectra(setting, seed, method, {k: v for k, v in parameters.items() if k != "daniell"})
    if found.status != 0:
        raise RuntimeError(f"{method} did not converge at {setting}, seed {seed}")
    psd, truth = found.psd.values, storm(setting, seed)[1].psd.values
    smoothed = [ndimage.uniform_filter1d(psd, 2 * r + 1, mode="wrap") for r in range(10)]
    errors = [abs(each - truth).sum() / truth.sum() for each in smoothed]
    return np.array([*errors, 10 * np.log10(psd.sum() / truth.sum())])


def _first_guess(setting: Setting, method: str) -> Parameters:
    table = published.parameters(setting)
    lam, alpha = table["convex"]["lam"], table["convex"]["alpha"]
    return table.get(method) or {
        "capon": {"loading": 30.0},
        "weighted TV": {"lam": lam, "alpha": alpha, "power": 0.25},
        "TGV": {"lam": lam, "alpha": alpha * 2, "ratio": 3.0},
    }.get(method, {})


# Each parameter's step, and how many steps it may take either way.
_SEARCH = {
    "alpha": (1.3, 6),
    "lam": (3.0, 4),
    "block": (1.5, 6),
    "loading": (3.0, 2),
    "power": (2.0, 2),
    "ratio": (2.0, 2),
}


def tune(setting: Setting, method: str, storms: int) -> dict[str, Parameters]:
    """Coordinate descent on the mean NMAE, separately without and with smoothing."""
    first = {k: v for k, v in _first_guess(setting, method).items() if k != "daniell"}
    names = [name for name in _SEARCH if name in first]

    def at(steps: tuple[int, ...]) -> Parameters:
        found = {n: first[n] * _SEARCH[n][0] ** step for n, step in zip(names, steps, strict=True)}
        return {
            n: max(1, min(round(v), setting.pulses)) if n == "block" else v
            for n, v in found.items()
        }

    @cache
    def errors(steps: tuple[int, ...]) -> NDArray:
        runs = [scores(setting, TUNING_SEED + i, method, at(steps)) for i in range(storms)]
        return np.mean(runs, axis=0)[:-1]

    def descend(radii: slice) -> tuple[int, ...]:
        best, last = (0,) * len(names), None
        while best != last:
            last = best
            for i, name in enumerate(names):
                for sign in (1, -1):
                    while abs(best[i] + sign) <= _SEARCH[name][1]:
                        other = (*best[:i], best[i] + sign, *best[i + 1 :])
                        if errors(other)[radii].min() > errors(best)[radii].min() - 5e-4:
                            break
                        best = other
        return best

    found = {"plain": at(descend(slice(1)))}
    if method in TWO_STEP:
        best = descend(slice(1, None))
        found["smoothed"] = at(best) | {"daniell": 1 + int(errors(best)[1:].argmin())}
    return found
