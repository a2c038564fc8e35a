"""Throughput on a simulated storm in clear air: the paper's radar, 32 pulses."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import cvxpsd
from cvxpsd.radar.methods.table import METHODS
from reference.bench.tools import side_by_side, table, timed
from reference.comparison import RADAR


def _method_row(method: str, stormy: np.ndarray, clear: np.ndarray) -> list:
    seconds = [
        timed(lambda iq=iq: cvxpsd.estimate(iq, RADAR, method, workers=1), 2)[1]
        for iq in (stormy, clear)
    ]
    return [method, f"{len(stormy) / seconds[0]:.0f}", f"{len(clear) / seconds[1]:.0f}"]


def _pulse_pair(beams: np.ndarray) -> tuple[np.ndarray, ...]:
    power = np.vecdot(beams, beams).real
    lag = np.vecdot(beams[..., :-1], beams[..., 1:])
    return power, np.angle(lag), np.sqrt(np.log(power / abs(lag)).clip(0))


def _peer_rows() -> Iterator[list]:
    """Each default beside what a user would write instead, which gives moments and no spectra."""
    beam = cvxpsd.Radar(wavelength=0.1, prt=1e-3)
    for name, radar, pulses, gates in (
        ("The paper's array, 32 pulses", RADAR, 32, 128),
        ("The paper's array, 128 pulses", RADAR, 128, 32),
        ("A single beam, 64 pulses", beam, 64, 4000),
    ):
        iq, weights = cvxpsd.simulate(radar, pulses, gates=gates)[0], radar.steering.conj().T
        seconds = side_by_side(
            *(partial(cvxpsd.estimate, iq, radar, m, workers=1) for m in ("refined", "fourier")),
            lambda iq=iq, w=weights: _pulse_pair(w @ iq if w.size > 1 else iq),
        )
        yield [name, *(f"{gates / s:,.0f}" for s in seconds), f"{seconds[0] / seconds[2]:.0f}"]


def main() -> None:
    stormy = np.array([cvxpsd.simulate(RADAR, seed=seed)[0] for seed in range(64)])
    clear = cvxpsd.simulate(RADAR, scene="noise", gates=500)[0]
    rows = (_method_row(method, stormy, clear) for method in METHODS)
    table("Gates a second on one core", "Method | Storm | Clear air", rows)
    header = (
        "Radar | refined | fourier | NumPy beamformer, pulse pair | refined's time over NumPy's"
    )
    table("Gates a second on one core, in a storm with clear air at its ends", header, _peer_rows())
