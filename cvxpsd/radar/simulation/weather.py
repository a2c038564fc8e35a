"""One gate after another, each with its truth."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.model import moments
from cvxpsd.radar.geometry import Radar, has_both
from cvxpsd.radar.simulation import echoes, scenes
from cvxpsd.radar.simulation.continuum import Continuum
from cvxpsd.radar.simulation.flaws import FlawedRadar, Flaws

_FINE = 128  # bins for the true moments, at least, since a coarse grid widens a narrow echo


class Drawn(NamedTuple):
    iq: NDArray  # (C, M, pulses)
    spectrum: NDArray  # (N, bins)
    moments: NDArray  # (2, N): mean and width
    polarimetric: NDArray  # (3, N): ZDR, ΦDP and ρHV


class Weather:
    """What a radar records of a scene, or of `peaks` if they are given.

    Args:
        times: (J, L) of the pulses, in steps. Each row is drawn apart from the others.
        polarimetric: (3, N), with NaN wherever the scene's own value is wanted.
    """

    def __init__(
        self,
        radar: Radar,
        times: NDArray,
        bins: int,
        scene: str | echoes.Peaks,
        polarimetric: NDArray,
        noise: float,
        continuous: bool,
        flaws: Flaws,
        seed: int,
    ) -> None:
        self.times = times
        self.bins = bins
        self.scene = scene
        self.polarimetric = polarimetric
        self.rng = np.random.default_rng(seed)
        self.noise = noise
        self.both = has_both(radar)
        self.sky = Continuum(radar) if continuous else None
        self.steering = self.sky.steering if self.sky else radar.steering
        self.flawed = FlawedRadar(radar, flaws, noise, np.random.default_rng([seed, 1]))

    def draw(self, distance: float | None, azimuth: float | None) -> Drawn:
        peaks = self.scene
        rng = self.rng
        sky = self.sky
        if isinstance(peaks, str):
            peaks = scenes.scene(peaks, self.polarimetric.shape[1], rng, distance, azimuth)
            # Uneven pulses get as much correlation from one to the next as even ones.
            peaks = peaks._replace(width=peaks.width * self.times.shape[1] / (self.times.max() + 1))
        usual = scenes.rain(peaks.power.sum(axis=0), distance)
        polarimetric = np.where(np.isnan(self.polarimetric), usual, self.polarimetric)
        peaks = sky.spread(peaks) if sky else peaks
        x = [echoes.echoes_at(peaks, self.times, rng) for _ in range(1 + self.both)]
        if self.both:
            x[1] = echoes.vertical(
                x[0], x[1], *(sky.between(polarimetric) if sky else polarimetric)
            )
        weather = self.steering @ np.array(x)
        noise = np.sqrt(self.noise) * echoes.white(rng, *weather.shape)
        true = {size: peaks.spectrum(size) for size in {self.bins, max(self.bins, _FINE)}}
        true = {size: sky.share @ each for size, each in true.items()} if sky else true
        true_moments = np.array(moments.mean_and_width(true[max(true)]))
        return Drawn(
            self.flawed.record(weather, noise, self.times),
            true[self.bins],
            true_moments,
            polarimetric,
        )
