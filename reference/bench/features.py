"""The default estimator on weather that its prior does not expect, beside plain processing."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from numpy.typing import NDArray

import cvxpsd
from cvxpsd.radar.simulation.scenes import LAYERS, SHAPES
from cvxpsd.radar.simulation.scores import moment_errors
from reference.bench.estimator import BEAM, pulse_pair
from reference.bench.tools import table
from reference.comparison import RADAR
from reference.tuning_scenes import in_layer

MOMENTS = "power", "mean_velocity", "spectrum_width"
BEAM_NOISE = 0.02  # 35 dB under the rain, so that its shape matters more than the noise


def _runs(radar: cvxpsd.Radar, count: int, **scene: object) -> tuple[NDArray, xr.Dataset]:
    made = [cvxpsd.simulate(radar, seed=1000 + seed, **scene) for seed in range(count)]
    return np.array([each.iq for each in made]), xr.concat([each.truth for each in made], "gate")


def _single_pulse_pair(iq: NDArray) -> NDArray:
    """Power, velocity and width (3, gates, 1) of a single beam's I/Q (gates, pulses)."""
    fold = 2 * BEAM.nyquist
    power = np.mean(abs(iq) ** 2, axis=1) - BEAM_NOISE
    lag = np.mean(iq[:, 1:] * iq[:, :-1].conj(), axis=1)
    width = np.sqrt(np.log(power / abs(lag)).clip(0) / 2) / np.pi * fold
    return np.array([power, -np.angle(lag) / (2 * np.pi) * fold, width])[..., None]


def _cells(
    radar: cvxpsd.Radar, iq: NDArray, truth: xr.Dataset, peer: NDArray, scored: NDArray | slice
) -> Iterator[str]:
    """For each moment: our rms error, the peer's, and how often two stated errors cover ours."""
    found = cvxpsd.estimate(iq, radar, workers=1)
    ours = moment_errors(np.array([found[name] for name in MOMENTS]), truth, radar)[..., scored]
    theirs = moment_errors(peer, truth, radar)[..., scored]
    for name, wrong, peer_wrong in zip(MOMENTS, ours, theirs, strict=True):
        covered = np.mean(abs(wrong) < 2 * found[f"{name}_error"].values[:, scored])
        our_rms, peer_rms = (np.sqrt(np.mean(each**2)) for each in (wrong, peer_wrong))
        yield f"{our_rms:.2f} / {peer_rms:.2f}, {covered:.0%}"


def _rows() -> Iterator[list]:
    for scene in (*LAYERS, *SHAPES):
        iq, truth = _runs(RADAR, 60, scene=scene, continuous=True)
        peer = np.array([pulse_pair(gate) for gate in iq]).swapaxes(0, 1)
        scored = in_layer(RADAR.shape[1]) if scene in LAYERS else slice(None)
        yield [scene, "array", *_cells(RADAR, iq, truth, peer, scored)]
    for scene in SHAPES:
        iq, truth = _runs(BEAM, 400, scene=scene, pulses=64, noise=BEAM_NOISE)
        yield [scene, "one beam", *_cells(BEAM, iq, truth, _single_pulse_pair(iq), slice(None))]


def main() -> None:
    table(
        "Rms errors, as default / pulse pair; and how often two stated errors cover the default's",
        "Scene | Radar | Power, dB | Velocity, m/s | Width, m/s",
        _rows(),
    )
