"""The paper's model in CVXPY, as it is written there: one φ for each bin."""

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

from reference.notation import difference, synthesis


def solve(
    y: NDArray, A: NDArray, w: NDArray, lam: float, alpha: float | None, r: int
) -> tuple[float, NDArray]:
    """The least objective and σ (N, L), for y (J, d), A_n (N, d, L) and the window w (L,)."""
    (J, _), (N, _, L) = y.shape, A.shape
    G, Dr = synthesis(w), difference(L, r)

    # u[n][j] is kept as two real parts, since quad_over_lin is unreliable on complex input.
    re, im = ([cp.Variable((J, L)) for _ in range(N)] for _ in range(2))
    sigma = cp.Variable((N, L), nonneg=True)

    def phi(n: int, k: int) -> cp.Expression:
        v = cp.hstack([re[n][:, k], im[n][:, k]])
        return cp.quad_over_lin(v, sigma[n, k]) / 2 + J * sigma[n, k] / 2

    B = [(A[n] @ G).T for n in range(N)]
    real_error = y.real - sum(re[n] @ B[n].real - im[n] @ B[n].imag for n in range(N))
    imag_error = y.imag - sum(re[n] @ B[n].imag + im[n] @ B[n].real for n in range(N))
    fidelity = (cp.sum_squares(real_error) + cp.sum_squares(imag_error)) / 2
    sparsity = cp.sum([phi(n, k) for n, k in np.ndindex(N, L)])
    smooth = [] if alpha is None else [sum(cp.norm1(Dr @ sigma[n]) for n in range(N)) <= alpha]

    problem = cp.Problem(cp.Minimize(fidelity + lam * sparsity), smooth)
    return problem.solve("CLARABEL"), sigma.value
