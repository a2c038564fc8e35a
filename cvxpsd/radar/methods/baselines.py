"""The methods that the paper compares with, and the two beamformers in common use.

Each estimates the frequency components, takes their averaged periodogram, and may then smooth it
over 2·daniell + 1 bins.
"""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from cvxpsd.model.mixing import apply, energy
from cvxpsd.model.norms import Stencil
from cvxpsd.model.smoothness import Constraint, Smoothness
from cvxpsd.radar.method import Cost, Estimate, Method, whole
from cvxpsd.radar.methods.convex import LAM, SOLVER_CHECKS, default_lam, problem_of, solve
from cvxpsd.radar.preprocessing.gate import Gate

_BLOCKS_IN_THE_BAND = 5  # by default, for the group lasso


def smooth(periodogram: NDArray, daniell: int) -> NDArray:
    """Daniell's estimate: the mean over 2·daniell + 1 bins, round the band."""
    if not daniell:
        return periodogram
    size = 2 * daniell + 1
    return ndimage.correlate1d(periodogram, np.ones(size) / size, mode="wrap")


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
    """The conventional (Bartlett) beamformer and a periodogram, for one gate or stacked ones."""
    gain = gate.array.gain
    spectra = _spectra(gate, gate.beams, np.multiply.outer(noise, gain), daniell)
    return Estimate(spectra / (gain * gate.array.beam_gain)[:, None])


def capon(gate: Gate, noise: float, loading: float = 10.0, daniell: int = 0) -> Estimate:
    """Capon's minimum-variance beamformer, with diagonal loading.

    `loading` times an element's mean power is added to the sample covariance's diagonal. With
    fewer pulses than elements, a lightly loaded beam cancels the very signal it looks for.
    """
    snapshots = np.concatenate(gate.modes, axis=1)
    covariance = snapshots @ snapshots.conj().T / gate.samples
    covariance += loading * gate.power * np.eye(len(covariance))
    weights = _calibrated(gate, np.linalg.solve(covariance, gate.array.modes))
    return Estimate(_beamform(gate, noise, weights, daniell))


def mmse(
    gate: Gate, noise: float, daniell: int = 0, tol: float = 1e-3, max_iter: int = 500
) -> Estimate:
    """Unit-gain beams, adapted to the last powers until those change by `tol` in mean square."""
    a = gate.array.modes
    weights = a / gate.array.gain
    last = np.zeros(a.shape[1])
    for _ in range(max_iter):
        power = energy(apply(weights.conj().T, gate.modes)).sum(axis=1) / gate.samples
        converged = bool(np.mean((1 - last / np.maximum(power, 1e-300)) ** 2) <= tol)
        if converged:
            break
        weights = np.linalg.solve((a * power) @ a.conj().T + noise * np.eye(len(a)), a)
        weights = weights / (weights.conj() * a).sum(axis=0).real
        last = power
    return Estimate(_beamform(gate, noise, weights, daniell), converged=converged)


def l1(
    gate: Gate,
    noise: float,
    lam: float | None = None,
    daniell: int = 0,
    tol: float = 1e-3,
    max_iter: int | None = None,
    backend: str = "admm",
    loss: Smoothness = None,
) -> Estimate:
    """The lasso, λ‖u‖₁. For one trial and no smoothness, the least of φ(u, σ) over σ is |u|."""
    gate = gate.on_grid()
    lam = lam or default_lam(gate, noise) / 2
    each_trial_alone = problem_of(gate, lam, loss=loss, gates=True)
    solution = solve(each_trial_alone, backend=backend, tol=tol, max_iter=max_iter)
    periodogram = energy(solution.u[:, 0]) / len(gate.y)
    return Estimate(smooth(periodogram, daniell), {"lam": lam}, solution.status == "optimal")


def group(
    gate: Gate,
    noise: float,
    lam: float | None = None,
    block: int | None = None,
    daniell: int = 0,
    tol: float = 1e-3,
    max_iter: int | None = None,
    loss: Smoothness = None,
) -> Estimate:
    """The latent group lasso over every periodic run of `block` bins, each weighted √(J·block)."""
    gate = gate.on_grid()
    lam = lam or default_lam(gate, noise) / 2
    block = block or max(1, gate.y.shape[-1] // _BLOCKS_IN_THE_BAND)
    problem = problem_of(gate, lam, Constraint(partial(_is_moving_average, block)), loss=loss)
    solution = solve(problem, tol=tol, max_iter=max_iter)
    periodogram = smooth(energy(solution.u) / len(solution.u), daniell)
    return Estimate(periodogram, {"lam": lam, "block": block}, solution.status == "optimal")


def _is_moving_average(block: int, sigma: Any) -> Any:
    """Require σ to be the mean over `block` neighbouring bins of some η ≥ 0, each group's size."""
    import cvxpy as cp

    eta = cp.Variable(sigma.shape, nonneg=True)
    return Stencil((1 / block,) * block)([eta]) == sigma


_CHECKS = SOLVER_CHECKS | {
    "daniell": whole(0, lambda pulses: (pulses - 1) // 2),
    "block": whole(1, lambda pulses: pulses),
}
_COST = Cost(0.03, 1.4, 1.8)
BASELINES = {
    "l1": Method(l1, _CHECKS, {"lam": LAM}, uneven=True, thins_angles=True, cost=_COST),
    "group": Method(
        group,
        _CHECKS,
        {"lam": LAM, "block": "bins in a block"},
        uneven=True,
        thins_angles=True,
        cost=_COST,
    ),
    "mmse": Method(mmse, _CHECKS),
    "capon": Method(capon, _CHECKS),
    "fourier": Method(fourier, _CHECKS, batched=True),
}
