"""The default estimator beside Algorithm 1, pulse pair, Welch and multitaper, on simulated I/Q."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import signal

import cvxpsd
from cvxpsd.radar.simulation.scores import moment_errors
from reference.bench.solver import SMALL, best_step, run_algorithm1
from reference.bench.tools import table, timed
from reference.comparison import RADAR, storm

NOISE = 2.5
BEAM = cvxpsd.Radar(wavelength=RADAR.wavelength, prt=RADAR.prt)


def pulse_pair(iq: NDArray, taper: NDArray | float = 1.0) -> tuple[NDArray, NDArray, NDArray]:
    """Power, velocity and width from plain beams, calibrated for even weather, less the noise."""
    a, fold = RADAR.steering, 2 * RADAR.nyquist
    weights = a.conj().T * taper
    beams = weights @ iq
    power = (np.mean(abs(beams) ** 2, axis=1) - NOISE * (abs(weights) ** 2).sum(axis=1)).clip(1e-9)
    lag = np.mean(beams[:, 1:] * beams[:, :-1].conj(), axis=1)
    width = np.sqrt(np.log(power / abs(lag)).clip(0) / 2) / np.pi * fold
    return power / (abs(weights @ a) ** 2).sum(axis=1), -np.angle(lag) / (2 * np.pi) * fold, width


def _moment_rows() -> Iterator[list]:
    for pulses in (32, 128):
        errors = []
        for seed in range(20):
            iq, truth = cvxpsd.simulate(RADAR, pulses, seed=seed)
            ours, names = cvxpsd.estimate(iq, RADAR), ("power", "mean_velocity", "spectrum_width")
            found = np.array([[ours[name] for name in names], pulse_pair(iq)])
            errors.append([moment_errors(each, truth, RADAR) for each in found])
        rms = np.sqrt(np.mean(np.square(errors), axis=(0, 3)))
        for name, row in zip(("refined", "beamformer, pulse pair"), rms, strict=True):
            yield [pulses, name, *(f"{value:.2f}" for value in row)]


def _welch(x: NDArray) -> Iterator[NDArray]:
    for window in ("boxcar", "hann", ("tukey", 0.5)):
        for size in np.unique(np.geomspace(6, len(x), 14).astype(int)):
            yield signal.welch(x, 1, window, size, 3 * size // 4, len(x), False, False)[1]


def _multitaper(x: NDArray) -> Iterator[NDArray]:
    for count in np.unique(np.geomspace(1, len(x) / 4, 14).astype(int)):
        tapers = signal.windows.dpss(len(x), (count + 1) / 2, count)
        yield np.mean(abs(np.fft.fft(tapers * x)) ** 2, axis=0)


def _beam_row(scene: str, pulses: int) -> list:
    errors: list[list] = [[], [], []]
    for seed in range(50):
        iq, truth = cvxpsd.simulate(BEAM, pulses, scene=scene, seed=seed)
        true = truth.psd.values[0] / BEAM.prt
        peers = [
            (np.fft.fftshift(list(peer(iq)), -1) - NOISE).clip(0) for peer in (_welch, _multitaper)
        ]
        for kept, found in zip(
            errors, [cvxpsd.estimate(iq, BEAM).psd.values / BEAM.prt, *peers], strict=True
        ):
            kept.append(abs(found - true).sum(axis=1) / true.sum())
    return [scene, pulses, *(f"{np.mean(kept, axis=0).min():.3f}" for kept in errors)]


def main() -> None:
    iq = storm(SMALL, 0)[0]
    ours = timed(lambda: cvxpsd.estimate(iq, RADAR), 10)[1]
    peer = run_algorithm1(SMALL, *best_step(SMALL))[2]
    print(
        f"\nOne gate at L = 32: refined takes {ours:.3f} s"
        f" and Algorithm 1 {peer:.3f} s, {peer / ours:.1f} times as long."
    )
    table(
        "Rms errors over 20 storms",
        "Pulses | Method | Power, dB | Velocity, m/s | Width, m/s",
        _moment_rows(),
    )
    rows = (
        _beam_row(scene, pulses) for scene in ("storm", "two-winds") for pulses in (32, 128, 1024)
    )
    table(
        "A single beam's NMAE over 50 runs; peers tuned on the truth",
        "Scene | Pulses | Refined | Welch | Multitaper",
        rows,
    )
