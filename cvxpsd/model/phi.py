"""φ, the function that ties a spectrum to its Fourier coefficients (Kuroda et al. 2023)."""

from typing import Any

import cvxpy as cp
import numpy as np


def phi(u: Any, sigma: Any) -> Any:
    """Σ φ over all the bins, as a CVXPY expression for a problem of your own.

        φ(v, σ) = ‖v‖² / (2σ) + Jσ / 2,

    where v holds one bin's coefficient from each of J trials. It is jointly convex, and is least
    when σ² is the mean of |v|². There is one `quad_over_lin` for each bin, so CVXPY takes some
    seconds to compile a thousand bins. `Problem.to_cvxpy` has the same cones in one batch.

    Args:
        u: real or complex, (J, N, L), or (N, L) for one trial.
        sigma: real, (N, L).
    """
    u = u if isinstance(u, cp.Expression) else cp.Constant(np.asarray(u))
    sigma = sigma if isinstance(sigma, cp.Expression) else cp.Constant(np.asarray(sigma))
    if sigma.shape not in (u.shape, u.shape[1:]):
        raise ValueError(
            f"u must have sigma's shape {sigma.shape}, or that after an axis of trials;"
            f" got {u.shape}"
        )
    if sigma.is_complex():
        raise ValueError("sigma must be real")
    trials = u.size // sigma.size
    by_trial = cp.reshape(u, (trials, sigma.size), order="C")
    parts = cp.vstack([cp.real(by_trial), cp.imag(by_trial)]) if u.is_complex() else by_trial
    sizes = cp.vec(sigma, order="C")
    quotients = [cp.quad_over_lin(parts[:, k], sizes[k]) for k in range(sigma.size)]
    return (cp.sum(cp.hstack(quotients)) + trials * cp.sum(sigma)) / 2
