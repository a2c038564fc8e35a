"""The default estimator on a flawed array: its errors beside a tapered beamformer, and its cost."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import signal

import cvxpsd
from cvxpsd.radar.simulation.scores import moment_errors
from reference.bench.estimator import pulse_pair
from reference.bench.tools import side_by_side, table
from reference.comparison import RADAR

GATES = 48  # of which two thirds hold weather
FLAWS: dict[str, dict[str, float]] = {
    "None": {},
    "Gains off by 2°": {"gains": 2},
    "Gains off by 10°": {"gains": 10},
    "Three broken elements": {"inverted": 1, "weak": 1, "noisy": 1},
    "A 50 dB cell outside": {"outside": 50},
    "Two spikes": {"spikes": 2},
    "Three pulses of zeros": {"zeros": 3},
    "Clutter and offsets": {"clutter": 65, "offsets": 20},
}
FLAWS["All at once"] = {key: value for each in FLAWS.values() for key, value in each.items()}


def _beamformer(iq: NDArray, clutter: bool) -> NDArray:
    """Under a 50 dB Chebyshev taper. Clutter is filtered by regression, of degree two."""
    if clutter:
        slow = np.linalg.qr(np.vander(np.linspace(-1, 1, iq.shape[-1]), 3))[0]
        iq = iq - iq @ slow @ slow.T
    taper = signal.windows.chebwin(RADAR.shape[0], 50)
    return np.array([pulse_pair(gate, taper) for gate in iq]).swapaxes(0, 1)


def _rows() -> Iterator[list]:
    clean = None
    for name, flaws in FLAWS.items():
        iq, truth = cvxpsd.simulate(RADAR, gates=GATES, continuous=True, flaws=flaws)
        clutter, wet = "clutter" in flaws, truth.power.values.any(axis=1)
        calibrated = cvxpsd.calibrate(iq, RADAR, clutter=clutter)
        iq, truth = iq[wet], truth.isel(gate=wet)

        found = cvxpsd.estimate(iq, RADAR, clutter=clutter, workers=1)
        clean = iq if clean is None else clean
        jobs = (clean, RADAR, False), (iq, RADAR, clutter), (iq, calibrated, clutter)
        usual, seconds, known = side_by_side(
            *(partial(cvxpsd.estimate, x, radar, clutter=c, workers=1) for x, radar, c in jobs)
        )
        ours = np.array([found.power, found.mean_velocity, found.spectrum_width])
        errors = np.array(
            [moment_errors(x, truth, RADAR) for x in (ours, _beamformer(iq, clutter))]
        )
        there = (truth.snr.values > 10) & np.isfinite(errors).all(axis=(0, 1))
        rms = np.sqrt(np.mean(errors[..., there] ** 2, axis=-1))
        pairs = (f"{a:.2f} / {b:.2f}" for a, b in rms.T)
        yield [name, *pairs, f"{seconds / usual:.2f}", f"{known / usual:.2f}"]


def main() -> None:
    table(
        "Rms errors above 10 dB of SNR, as default / tapered beamformer; time over a clean gate's",
        "Flaw | Power, dB | Velocity, m/s | Width, m/s | Time | Calibrated",
        _rows(),
    )
