"""The rows of Table 1, as `cvxpsd.compare` takes them."""

from functools import cache
from typing import Any

import cvxpsd
from cvxpsd.radar.simulation.simulator import Simulation
from reference import published
from reference.published import Setting

RADAR = cvxpsd.Radar.pawr()


def scene(setting: Setting, name: str = "paper") -> dict[str, Any]:
    return {"scene": name, "pulses": setting.pulses * setting.trials, "segments": setting.trials}


@cache
def storm(setting: Setting, seed: int) -> Simulation:
    """The smooth one, which the benchmarks use."""
    return cvxpsd.simulate(RADAR, seed=seed, **scene(setting, "storm"))


def rows(setting: Setting) -> dict[str, dict[str, Any]]:
    """The paper's methods, with its parameters and the true noise; then ours, with neither."""
    blind = {"window": setting.window, "segments": setting.trials}
    methods = {}
    for name, parameters in published.parameters(setting).items():
        told = blind | {"method": name, "noise": published.NOISE} | parameters
        if "daniell" in parameters:
            methods |= {name: told | {"daniell": 0}, f"{name} + Daniell": told}
        else:
            methods[name] = told
    return methods | {name: blind | {"method": name} for name in ("debiased", "refined")}
