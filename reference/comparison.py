"""The rows of Table 1, as `cvxpsd.compare` takes them."""

from functools import cache, partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

import cvxpsd
from cvxpsd import TGV, TV
from reference import published
from reference.published import Setting

RADAR = cvxpsd.Radar.pawr()
TABLE_2 = ", Table 2"  # ends the name of a row that has the paper's parameters


def scene(setting: Setting) -> dict[str, int]:
    return {"pulses": setting.pulses * setting.trials, "segments": setting.trials}


@cache
def storm(setting: Setting, seed: int) -> tuple[NDArray, xr.Dataset]:
    return cvxpsd.simulate(RADAR, seed=seed, **scene(setting))


def weighted_tv(iq: NDArray, radar: cvxpsd.Radar, power: float, **options: Any) -> xr.Dataset:
    """Each source is weighted by its beamformed amplitude to the minus `power`."""
    size = cvxpsd.estimate(iq, radar, "fourier").power.values[:, None] ** 0.5
    weights = (size.mean() / (size + 0.05 * size.mean())) ** power
    return cvxpsd.estimate(iq, radar, smoothness=TV(2, weights), **options)


def tgv(iq: NDArray, radar: cvxpsd.Radar, ratio: float, **options: Any) -> xr.Dataset:
    return cvxpsd.estimate(iq, radar, smoothness=TGV(ratio), **options)


def _around(value: float, step: float, reach: int) -> list[float]:
    return [float(f"{x:.3g}") for x in value * step ** np.arange(-reach, reach + 1.0)]


def rows(setting: Setting) -> tuple[dict[str, Any], dict[str, dict[str, list]]]:
    """The methods, and the values to tune each over. The paper gives its methods the true noise."""
    table, blind = published.parameters(setting), {"window": setting.window}
    blind["segments"] = setting.trials
    told, methods, grids = blind | {"noise": published.NOISE}, {}, {}
    blocks = {min(round(b), setting.pulses) for b in _around(table["group"]["block"], 1.5, 3)}
    for method, grid in {
        "fourier": {},
        "capon": {"loading": _around(30, 3, 2)},
        "mmse": {},
        "l1": {"lam": _around(9 * table["l1"]["lam"], 3, 4)},
        "group": {"lam": _around(3 * table["group"]["lam"], 3, 3), "block": sorted(blocks)},
    }.items():
        smoothed, radii = f"{method} + Daniell", list(range(1, 4 if setting.pulses < 64 else 10))
        methods[method] = methods[smoothed] = told | {"method": method}
        grids |= {method: grid, smoothed: grid | {"daniell": radii}}
        if method in table:
            methods[smoothed + TABLE_2] = methods[method] | table[method]
            methods[method + TABLE_2] = methods[smoothed + TABLE_2] | {"daniell": 0}

    lam, alpha = table["convex"].values()
    grid = {"alpha": _around(alpha, 1.3, 6), "lam": _around(lam, 3, 4)}
    powers, ratios = _around(0.25, 2, 2), _around(3, 2, 2)
    convex, debiased = told | {"method": "convex"}, blind | {"method": "debiased"}
    for name, method, tuned in (
        ("convex", convex, grid),
        ("convex" + TABLE_2, convex | table["convex"], {}),
        ("convex, weighted TV", partial(weighted_tv, **convex), grid | {"power": powers}),
        ("convex, TGV", partial(tgv, **convex), grid | {"ratio": ratios}),
        ("debiased, TV", debiased | {"smoothness": TV(2)}, {}),
        ("debiased, weighted TV", partial(weighted_tv, **debiased), {"power": powers}),
        ("debiased, TGV", partial(tgv, **debiased), {"ratio": ratios}),
        ("debiased", debiased, {}),
        ("refined", blind, {}),
    ):
        methods[name], grids[name] = method, tuned
    return methods, grids
