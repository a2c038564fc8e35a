"""The log posterior near one point, as a quadratic in all the unknowns of a gate."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.estimators.refined.prior import Anchor, Profile, Roughness
from cvxpsd.likelihood.exact import Evaluation
from cvxpsd.support import banded
from cvxpsd.support.jit import kernel

# The information is singular where two peaks coincide. Its diagonal is raised by this share.
_REGULARISATION = 1e-6


class Quadratic(NamedTuple):
    """For G gates, with N sources of U unknowns.

    Attributes:
        gradient: (G, N, U).
        factor: (G, N·U, band width), the Cholesky factor of minus the curvature.
    """

    gradient: NDArray
    factor: NDArray

    def solve(self, gradient: NDArray) -> NDArray:
        """The move (G, N, U) of the unknowns that would cancel a gradient (G, N, U)."""
        flat = np.ascontiguousarray(gradient).reshape(len(gradient), -1)
        return banded.solve(self.factor, flat).reshape(gradient.shape)

    def covariance(self) -> NDArray:
        """The band (G, N·U, band width) of the posterior's covariance (Laplace's approximation)."""
        return banded.inverse(self.factor)


def expand(
    profile: Profile,
    unknowns: NDArray,
    roughness: Roughness,
    anchor: Anchor,
    evaluation: Evaluation,
    own_response: NDArray,
    trust: NDArray | None = None,
) -> Quadratic:
    """Add up the likelihood, the anchor and the prior along the sky.

    Args:
        profile: the prior along the sky.
        unknowns: (G, N, U), the point to expand about.
        roughness: that prior's variances.
        anchor: the prior on each source alone.
        evaluation: of the likelihood at that point.
        own_response: (G, N), how much of each beam is its own source.
        trust: (G, N, P), the furthest that each parameter should move. If given, curvature is added
            to keep steps within about that (Marquardt 1963). It vanishes with the gradient.
    """
    parameters = profile.parameters
    gradient = profile.gradient(unknowns, roughness)
    gradient[..., :parameters] += own_response[..., None] * evaluation.gradient
    diagonal = anchor.precision(unknowns)
    gradient[..., :parameters] -= diagonal * (unknowns[..., :parameters] - anchor.centre)

    if trust is not None:
        with_trend = gradient[..., :parameters].copy()
        with_trend[..., profile.scattered] += gradient[..., parameters:]
        diagonal = diagonal + abs(with_trend) / trust

    band = profile.precision(roughness)
    band.reshape(*unknowns.shape, -1)[:, :, :parameters, 0] += diagonal
    # If all the sources in a beam move alike, they must share out just one beam's information.
    in_a_beam = (profile.overlap @ own_response[..., None])[..., 0]
    weight = own_response / np.sqrt(in_a_beam)
    information = np.ascontiguousarray(evaluation.information)
    _add_information(information, weight, profile.overlap, profile.reach, band)
    banded.factor(band)
    return Quadratic(gradient, band)


@kernel
def _add_information(
    information: NDArray, weight: NDArray, overlap: NDArray, reach: int, band: NDArray
) -> None:
    """Add the data's information on every pair of sources that share a beam.

    For sources n and m it is overlap[n, m] · Cₙ Cₘᵀ, where Cₙ is weight[n] times the Cholesky
    factor of beam n's information. A matrix built so is sure to be positive.

    Args:
        information: (G, N, P, P), of each beam.
        weight: (G, N).
        overlap: (N, N), which is zero more than `reach` from the diagonal.
        band: (G, N·U, band width), which is added to.
    """
    gates, sources, size, _ = information.shape
    unknowns = band.shape[1] // sources
    roots = np.zeros((sources, size, size))
    for g in range(gates):
        for n in range(sources):
            _cholesky(information[g, n], weight[g, n] ** 2, roots[n])
        for n in range(sources):
            for m in range(n, min(n + reach + 1, sources)):
                for i in range(size):
                    for j in range(i if m == n else 0, size):
                        product = 0.0
                        for k in range(min(i, j) + 1):
                            product += roots[n, i, k] * roots[m, j, k]
                        distance = (m - n) * unknowns + j - i
                        band[g, n * unknowns + i, distance] += overlap[n, m] * product


@kernel
def _cholesky(matrix: NDArray, scale: float, lower: NDArray) -> None:
    """Set `lower` to the factor of scale · matrix, which may be singular."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            rest = scale * matrix[i, j]
            for k in range(j):
                rest -= lower[i, k] * lower[j, k]
            if j < i:
                lower[i, j] = rest / lower[j, j]
            else:
                lower[i, i] = np.sqrt(rest + _REGULARISATION * scale * matrix[i, i] + 1e-200)
