"""Uneven pulses and two polarisations, beside the estimates that radars use."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import signal

import cvxpsd
from reference.bench.estimator import BEAM
from reference.bench.tools import table
from reference.comparison import RADAR

NOISE = 2.5
PATTERNS = {"Staggered 2:3": [2, 3], "Staggered 4:5": [4, 5], "Dual PRF 3:4": [3] * 16 + [4] * 16}


def rms(x: NDArray, axis: int | None = None) -> NDArray:
    return np.sqrt(np.nanmean(np.square(x), axis))


def _pulse_pair(iq: NDArray, steps: NDArray) -> NDArray:
    """The frequency, in cycles per step, that best suits the products at every interval."""
    frequencies = np.linspace(-0.5, 0.5, 4000, endpoint=False)
    turns = np.exp(-2j * np.pi * np.outer(np.resize(steps, iq.shape[1] - 1), frequencies))
    return frequencies[((iq[:, 1:] * iq[:, :-1].conj()) @ turns).real.argmax(axis=1)]


def _uneven_rows() -> Iterator[list]:
    for name, steps in PATTERNS.items():
        radar = replace(BEAM, prt=4e-4 * np.array(steps) / steps[0])
        speed = 0.8 * radar.nyquist
        iq = cvxpsd.simulate(radar, power=100 * NOISE, velocity=speed, width=1.5, gates=500)[0]
        found = cvxpsd.estimate(iq, radar, noise=NOISE, workers=1)
        wrong = found.mean_velocity.values - speed
        peer = -2 * radar.nyquist * _pulse_pair(iq, np.array(steps)) - speed
        covered = np.mean(abs(wrong) < found.mean_velocity_error.values)
        yield [
            name,
            f"{radar.nyquist:.0f}",
            f"{rms(wrong):.2f}",
            f"{rms(peer):.2f}",
            f"{covered:.0%}",
        ]


def _core_rows() -> Iterator[list]:
    radar, index = replace(RADAR, polarizations="HV"), np.arange(RADAR.shape[1])
    beyond = abs(index - 50) - 7  # sources from the core's last
    scene = {"power": np.where(beyond > 0, 1, 1e4), "zdr": np.where(beyond > 0, 0.5, 4)}
    iq = cvxpsd.simulate(radar, velocity=5, width=2, gates=20, continuous=True, **scene)[0]
    found = [cvxpsd.estimate(iq, radar, workers=1).zdr.values]
    for sidelobes in (50, 70):
        taper = signal.windows.chebwin(radar.shape[0], sidelobes)
        beams = (radar.steering.T.conj() * taper / np.linalg.norm(taper)) @ iq
        h, v = np.mean(abs(beams) ** 2, axis=-1).swapaxes(0, 1) - NOISE
        found.append(10 * np.log10(h / v))
    step = np.ptp(radar.angles) / (len(index) - 1)
    for distance in (-4, 2, 3, 4, 5, 8, 20):
        at = beyond == distance
        where = "In the core" if distance < 0 else f"{distance * step:.1f}° from it"
        yield [where, *(f"{rms(each[:, at] - scene['zdr'][at]):.2f}" for each in found)]


def main() -> None:
    table(
        "Rms error in velocity on a single beam: 32 pulses, 20 dB, a width of 1.5 m/s",
        "Pulses | Nyquist, m/s | Default, m/s | Pulse pair, m/s | Within one error",
        _uneven_rows(),
    )
    table(
        "Rms error in ZDR, in dB, of rain at 0.5 dB beside a core at 4 dB that is 40 dB stronger",
        "Where | Default | 50 dB taper | 70 dB taper",
        _core_rows(),
    )
