"""The methods that the paper compares with, and the two beamformers in common use.

Each estimates the frequency components, takes their averaged periodogram, and may then smooth it
over 2·daniell + 1 bins.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from cvxpsd.backends.admm.compiler.assembly import Compiler
from cvxpsd.model.mixing import apply, energy
from cvxpsd.model.objective import Model
from cvxpsd.radar.method import Cost, Estimate, Method, whole
from cvxpsd.radar.methods.convex import LAM, SOLVER_CHECKS, default_lam, solve
from cvxpsd.radar.preprocessing.gate import Gate


def smooth(periodogram: NDArray, daniell: int) -> NDArray:
    if not daniell:
        return periodogram
    return ndimage.correlate1d(
        periodogram, np.ones(2 * daniell + 1) / (2 * daniell + 1), mode="wrap"
    )


def _spectra(gate: Gate, beams: NDArray, noise: NDArray, daniell: int) -> NDArray:
    """Of beams (..., J, N, L), less the noise (..., N) that each passes."""
    bins = abs(fft.fft(beams * gate.taper, norm="ortho", overwrite_x=True))
    periodogram = fft.fftshift((bins * bins).mean(axis=-3), axes=-1)
    return (smooth(periodogram, daniell) - noise[..., None]).clip(0)


def _beamform(gate: Gate, noise: float, weights: NDArray, daniell: int) -> NDArray:
    return _spectra(gate, apply(weights.conj().T, gate.modes), noise * energy(weights), daniell)


def _calibrated(gate: Gate, weights: NDArray) -> NDArray:
    """Beams scaled to give each source's own power in weather that fills them evenly."""
    return weights / np.sqrt(energy(gate.array.modes.conj().T @ weights))


def fourier(gate: Gate, noise: Any, daniell: int = 0) -> Estimate:
    """For one gate, or for stacked ones."""
    gain = gate.array.gain
    spectra = _spectra(gate, gate.beams, np.multiply.outer(noise, gain), daniell)
    return Estimate(spectra / (gain * gate.array.beam_gain)[:, None], {})


def capon(gate: Gate, noise: float, loading: float = 10.0, daniell: int = 0) -> Estimate:
    """`loading` times an element's mean power is added to the sample covariance's diagonal.

    With fewer pulses than elements, a lightly loaded beam cancels the very signal it looks for.
    """
    snapshots = np.concatenate(gate.modes, axis=1)
    covariance = snapshots @ snapshots.conj().T / gate.samples
    covariance += loading * gate.power * np.eye(len(covariance))
    weights = _calibrated(gate, np.linalg.solve(covariance, gate.array.modes))
    return Estimate(_beamform(gate, noise, weights, daniell), {})


def mmse(
    gate: Gate, noise: float, daniell: int = 0, tol: float = 1e-3, max_iter: int = 500
) -> Estimate:
    """Unit-gain beams, adapted to the last powers until those change by `tol` in mean square."""
    a = gate.array.modes
    weights, last = a / gate.array.gain, np.zeros(a.shape[1])
    for _ in range(max_iter):
        power = energy(apply(weights.conj().T, gate.modes)).sum(axis=1) / gate.samples
        if converged := bool(np.mean((1 - last / np.maximum(power, 1e-300)) ** 2) <= tol):
            break
        weights = np.linalg.solve((a * power) @ a.conj().T + noise * np.eye(len(a)), a)
        weights, last = weights / (weights.conj() * a).sum(axis=0).real, power
    return Estimate(_beamform(gate, noise, weights, daniell), {}, converged)


def l1(
    gate: Gate,
    noise: float,
    lam: float | None = None,
    daniell: int = 0,
    tol: float = 1e-3,
    max_iter: int | None = None,
    backend: str = "admm",
) -> Estimate:
    """λ‖u‖₁. For one trial and no smoothness, the least of φ(u, σ) over σ is |u|."""
    gate = gate.on_grid()
    lam, data = lam or default_lam(gate, noise) / 2, gate.data
    trials = [
        replace(data, y=y[None], gain=gain[None], shape=(1, *data.shape[1:]))
        for y, gain in zip(data.y, data.gain, strict=True)
    ]
    found = [solve(Model(trial, lam, ()), tol, max_iter, backend) for trial in trials]
    periodogram = np.mean([energy(solution.u) for solution in found], axis=0)
    converged = all(solution.status == "optimal" for solution in found)
    return Estimate(smooth(periodogram, daniell), {"lam": lam}, converged)


def group(
    gate: Gate,
    noise: float,
    lam: float | None = None,
    block: int | None = None,
    daniell: int = 0,
    tol: float = 1e-3,
    max_iter: int | None = None,
) -> Estimate:
    """The latent group lasso over every periodic run of `block` bins, each weighted √(J·block)."""
    gate = gate.on_grid()
    lam, pulses = lam or default_lam(gate, noise) / 2, gate.y.shape[-1]
    block = block or max(1, pulses // 5)
    model = Model(gate.data, lam, ())
    compiler = Compiler(model)
    compiler.add_block_averages(block)
    found = solve(model, tol, max_iter, form=compiler.finish())
    periodogram = smooth(energy(found.u) / len(found.u), daniell)
    return Estimate(periodogram, {"lam": lam, "block": block}, found.status == "optimal")


_CHECKS = SOLVER_CHECKS | {
    "daniell": whole(0, lambda pulses: (pulses - 1) // 2),
    "block": whole(1, lambda pulses: pulses),
}
_COST = Cost(0.03, 1.4, 1.8)
BASELINES = {
    "l1": Method(l1, _CHECKS, {"lam": LAM}, uneven=True, cost=_COST),
    "group": Method(
        group, _CHECKS, {"lam": LAM, "block": "bins in a block"}, uneven=True, cost=_COST
    ),
    "mmse": Method(mmse, _CHECKS),
    "capon": Method(capon, _CHECKS),
    "fourier": Method(fourier, _CHECKS, batched=True),
}
