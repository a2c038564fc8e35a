"""The weather that `simulate` knows by name. Means and widths are in cycles per step.

Every scene is synthetic. Speeds in the comments are those of the paper's radar, on which one cycle
is 40 m/s, and the sources span about 50 beams.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.simulation.echoes import Peaks

# A thin layer in steady rain: what it changes, and by how much at its middle.
LAYERS = {
    "outflow": ("mean", -0.25),  # 10 m/s
    "jet": ("mean", 0.09),  # 3.5 m/s
    "turbulence": ("width", 0.05),  # 2 m/s
    "bright-band": ("power", 8.0),  # dB
}
SHAPES = "weak-peak", "hail", "flat-top"  # steady rain whose spectrum is not Gaussian
SCENES = "storm", "paper", "two-winds", "noise", *LAYERS, *SHAPES

LAYER_HEIGHT = 0.3  # from the first source, at 0, to the last, at 1. A single beam looks here too
LAYER_THICKNESS = 0.04  # two beams, between the heights at which it has half of its strength
_SLICES = 16  # narrow Gaussians, which add up to a shape that is not one


class Unpublished(NamedTuple):
    """What the paper leaves unsaid about its storm."""

    scatter: float  # the rms of each source's power about the layer's, in dB
    cycles: float  # of the sine in velocity, over the sources
    amplitude: float  # the mean of the root of the sources' powers


# Fitted by reference/stand_in.py, to Table 1's two settings with one trial and no window.
PAPER = Unpublished(scatter=6.5, cycles=1.0, amplitude=36.0)
# These two are assumed, since the fitted ones can make up for them.
_LAYER_DECIBELS = 10.0
_FASTEST = 0.375  # 15 m/s


def rain(power: NDArray, distance: float | None) -> NDArray:
    """ZDR, ΦDP and ρHV (3, N) for a scene: drops grow with the power, and ΦDP with the range."""
    db = 10 * np.log10(power.clip(1))
    return np.array([0.2 + db / 16, 20 + 60 * (distance or 0) ** 2 + 0 * db, 0.995 - db / 2500])


def scene(
    name: str,
    sources: int,
    rng: np.random.Generator,
    distance: float | None = None,
    azimuth: float | None = None,
) -> Peaks:
    """Draw one gate of a scene.

    Args:
        name: one of `SCENES`.
        sources: how many there are, evenly spread in height.
        rng: for the scene's texture.
        distance: from 0 to 1, how far out the gate is in a volume. The weather fills its middle.
        azimuth: in degrees. The weather lies to the north-east, in a wind that veers with range.
    """
    height = np.linspace(0, 1, sources) if sources > 1 else np.array([LAYER_HEIGHT])
    if name in LAYERS or name in SHAPES:
        power, mean, width = _steady_rain(height, rng)
    elif name == "paper":
        power, mean, width = paper_storm(height, rng, PAPER)
    else:
        power, mean, width = _storm(height, rng, distance)
    if distance is not None:
        outwards = ((distance - 0.55) / 0.36) ** 2 + (height * distance / 0.62) ** 4
        power *= np.where(outwards < 1, 10 ** (-3 * outwards), 0)
    if azimuth is not None:
        power *= 10 ** (-1.5 * (1 - np.cos(np.deg2rad(azimuth - 45))))
        mean = (0.42 - 0.2 * height) * np.cos(np.deg2rad(azimuth - 240) - (distance or 0))
    one = Peaks(power[None], mean[None], width[None])
    return _with_layer(one, height, *LAYERS[name]) if name in LAYERS else _with_shape(one, name)


def _storm(
    height: NDArray, rng: np.random.Generator, distance: float | None
) -> tuple[NDArray, ...]:
    """A storm that changes gently with elevation.

    Rain is strongest at mid sector, with a bright band above it and 1.5 dB of texture. The mean
    follows a sine, and widths are uniform over 1–3 m/s.
    """
    db = (
        15
        + 19 * np.exp(-(((height - 0.42) / 0.25) ** 2))
        + 8 * np.exp(-(((height - 0.74) / 0.05) ** 2))
    )
    power = 10 ** ((db + rng.normal(0, 1.5, len(height))) / 10)
    mean = 0.36 * np.sin(2 * np.pi * (1.05 * height + 0.3 * (distance or 0)) - 0.4)
    return power, mean, rng.uniform(0.025, 0.075, len(height))


def paper_storm(
    height: NDArray, rng: np.random.Generator, unknown: Unpublished
) -> tuple[NDArray, ...]:
    """A fitted stand-in for the paper's storm.

    The paper gives its Gaussian spectra, their widths of 1–3 m/s, and that the mean follows a sine.
    Its powers were measured, and are not published. Here they scatter about one broad layer.
    """
    db = _LAYER_DECIBELS * np.sin(np.pi * height) ** 2 + rng.normal(0, unknown.scatter, len(height))
    amplitude = 10 ** (db / 20)
    power = (unknown.amplitude * amplitude / amplitude.mean()) ** 2
    mean = _FASTEST * np.sin(2 * np.pi * unknown.cycles * height)
    return power, mean, rng.uniform(0.025, 0.075, len(height))


def _steady_rain(height: NDArray, rng: np.random.Generator) -> tuple[NDArray, ...]:
    """Rain 1.6 m/s wide, in a wind that turns gently, with slight waves in power and velocity."""
    phases = rng.uniform(0, 2 * np.pi, 3)
    db = 18 + 2 * np.sin(17 * height + phases[0])
    mean = 0.15 * np.sin(4 * height + phases[1]) + 0.012 * np.sin(23 * height + phases[2])
    return 10 ** (db / 10), mean, np.full(len(height), 0.04)


def _with_layer(rain: Peaks, height: NDArray, field: str, size: float) -> Peaks:
    change = size * 0.5 ** ((2 * (height - LAYER_HEIGHT) / LAYER_THICKNESS) ** 2)
    if field == "power":
        return rain._replace(power=rain.power * 10 ** (change / 10))
    return rain._replace(**{field: getattr(rain, field) + change})


def _with_shape(rain: Peaks, name: str) -> Peaks:
    """Replace each Gaussian by several: each with a share of its power, an offset and a width."""
    slices = np.arange(_SLICES)
    table: dict[str, tuple] = {
        "storm": ([1], [0], [1]),
        "paper": ([1], [0], [1]),
        "noise": ([0], [0], [1]),
        "two-winds": ([1, 1 / 2], [0, 0.33], [1 / 1.5, 1]),
        # Drizzle or debris, 22 dB weaker and 10 m/s away.
        "weak-peak": ([1, 10**-2.2], [0, 0.25], [1, 0.5]),
        # A steep edge, and an exponential tail of stones that fall up to 15 m/s faster.
        "hail": (0.3 * 0.7**slices, 0.025 * slices, np.full(_SLICES, 0.6)),
        # Shear within the gate: all speeds over 9 m/s alike, and none beyond.
        "flat-top": (np.full(_SLICES, 1 / _SLICES), 0.014 * (slices - 7.5), np.full(_SLICES, 0.25)),
    }
    shares, offsets, widths = (np.array(each)[:, None] for each in table[name])
    return Peaks(rain.power * shares, rain.mean + offsets, rain.width * widths)
