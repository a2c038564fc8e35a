"""The simulated gates that `make tune` fits the default estimator's constants on."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

from cvxpsd import Radar, simulate
from cvxpsd.radar.simulation.scenes import LAYER_HEIGHT, LAYER_THICKNESS, LAYERS, SHAPES

PAWR = Radar.pawr()
SMALL = replace(PAWR, elements=24, angles="-30:45:40")
BEAM = Radar(wavelength=PAWR.wavelength, prt=PAWR.prt)
STAGGERED = replace(BEAM, prt=[4e-4, 6e-4])
BEAM_GATES = 60


class Case(NamedTuple):
    name: str
    radar: Radar
    iq: NDArray
    truth: xr.Dataset
    scored: NDArray  # (N,): the sources that count
    clutter: bool


def in_layer(sources: int) -> NDArray:
    """The sources within the inner half of a scene's thin layer."""
    distance = abs(np.linspace(0, 1, sources) - LAYER_HEIGHT)
    return distance <= max(LAYER_THICKNESS / 4, distance.min())


def _array_scenes(sources: int, rng: np.random.Generator) -> dict[str, dict[str, Any]]:
    up = np.linspace(0, 1, sources)

    def wobble(length: float) -> NDArray:
        x = gaussian_filter1d(rng.standard_normal(sources), length)
        return x / x.std()

    wind = 10 * np.sin(5 * up + 6 * rng.random())
    rain = 10 ** (1.5 + 0.6 * wobble(6))
    targets = 3000 * (rng.random(sources) < 0.04)
    return {
        "storm": {},
        "faint storm": {"noise": 4e4},
        "two winds": {"scene": "two-winds", "continuous": True},
        "gaps": {
            "power": rain * (np.sin(14 * up) > 0),
            "velocity": np.where(up < 0.4, -8, 9),
            "width": 2,
        },
        "50 dB": {"power": 10 ** (5 * up - 2), "velocity": wind, "width": 4, "continuous": True},
        "rough": {
            "power": rain * 10 ** (0.4 * wobble(0.5)),
            "velocity": wind + 1.5 * wobble(1),
            "width": np.exp(0.5 + 0.35 * wobble(0.5)),
        },
        "targets": {
            "power": [rain, targets],
            "velocity": [wind, rng.uniform(-19, 19, sources)],
            "width": [[2], [0.2]],
        },
        "clutter": {"power": rain, "velocity": wind / 2, "width": 2, "flaws": {"clutter": 70}},
        **{name: {"scene": name} for name in SHAPES},
    }


def _beam_scenes() -> dict[str, dict[str, Any]]:
    return {
        "narrow": {"power": 2500, "velocity": 5, "width": 0.6},
        "weak": {"power": 15, "velocity": 5, "width": 2.5},
        "wide": {"power": 1000, "velocity": 5, "width": 6},
        "clutter": {"power": 300, "velocity": 6, "width": 2, "flaws": {"clutter": 60}},
        **{name: {"scene": name, "noise": 0.02} for name in ("two-winds", *SHAPES)},
    }


def _recipes(rng: np.random.Generator) -> Iterator[tuple[str, Radar, int, dict[str, Any]]]:
    for radar, pulses in ((PAWR, 32), (PAWR, 96), (SMALL, 32)):
        for name, scene in _array_scenes(radar.shape[1], rng).items():
            yield name, radar, pulses, scene
    for name in SHAPES:
        yield name, SMALL, 512, {"scene": name}
    for name in [*LAYERS] * 4:
        yield name, PAWR, 32, {"scene": name, "continuous": True}
    up = np.linspace(0, 1, PAWR.shape[1])
    hole = 0.5 ** ((2 * (up - LAYER_HEIGHT) / LAYER_THICKNESS) ** 2)
    for _ in range(4):
        shape = {"power": 10 ** (2 - 1.2 * hole), "velocity": 9 * up, "width": 1.5}
        yield "hole", PAWR, 32, shape | {"continuous": True}
    for radar, pulses in ((BEAM, 16), (BEAM, 64), (STAGGERED, 32)):
        for name, scene in _beam_scenes().items():
            if radar is BEAM or name in ("narrow", "weak"):
                yield name, radar, pulses, scene


@cache
def cases(seed: int) -> list[Case]:
    """Arrays have one gate each, and single beams `BEAM_GATES`. Each has an axis of gates."""
    rng, found = np.random.default_rng(seed), []
    for name, radar, pulses, scene in _recipes(rng):
        sources = radar.shape[1]
        seeds = rng.integers(2**31, size=BEAM_GATES if sources == 1 else 1)
        runs = [simulate(radar, pulses, seed=int(each), **scene) for each in seeds]
        iq = np.array([run.iq for run in runs])
        truth = xr.concat([run.truth for run in runs], "gate")
        scored = in_layer(sources) if name in (*LAYERS, "hole") else np.ones(sources, bool)
        label = f"{name}, {radar.shape[0]} elements, {pulses} pulses"
        found.append(Case(label, radar, iq, truth, scored, name == "clutter"))
    return found
