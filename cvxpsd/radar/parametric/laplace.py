"""Laplace's approximation: the log posterior near one point, as a quadratic in a gate's unknowns.

Minus its curvature is a band matrix, which adds up the likelihood, each source's own prior and the
prior along the sky. The kernels work on several gates at once; see `support.lanes`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.parametric.likelihood import Evaluation
from cvxpsd.radar.parametric.prior import ElevationPrior, PriorLayout, Roughness, SourcePrior
from cvxpsd.radar.support import banded
from cvxpsd.radar.support.lanes import LANES, Rows, group, reals, sqrt
from cvxpsd.support.jit import inner_kernel, kernel

# The information is singular where two peaks coincide. Its diagonal is raised by this share.
_REGULARISATION = 1e-6


class Laplace(NamedTuple):
    """For G gates, with N sources of U unknowns, of which P are parameters.

    Attributes:
        step: (G, N, U), to its maximum.
        covariance: (G, N, P, P), of each source's parameters (Laplace's approximation).
        determined: (G, D, N), how far the data settle each of the prior's differences, from 0 to 1.
    """

    step: NDArray
    covariance: NDArray
    determined: NDArray


class _Terms(NamedTuple):
    """What bears on each source alone. Each field is (G, N, P), unless it says otherwise.

    Attributes:
        gradient: of the likelihood and the source's prior.
        precision: of that prior.
        trust: as `expand` takes it.
        information: (G, N, P, P), of the source's beam.
        weight: (G, N), the root of the share of that which is the source's.
    """

    gradient: NDArray
    precision: NDArray
    trust: NDArray
    information: NDArray
    weight: NDArray


def expand(
    prior: ElevationPrior,
    unknowns: NDArray,
    roughness: Roughness,
    source_prior: SourcePrior,
    evaluation: Evaluation,
    own_response: NDArray,
    trust: NDArray | None = None,
) -> Laplace:
    """Form the quadratic, and solve it.

    Args:
        prior: the prior along the sky.
        unknowns: (G, N, U), the point to expand about.
        roughness: that prior's variances.
        source_prior: the prior on each source alone.
        evaluation: of the likelihood at that point.
        own_response: (G, N), how much of each beam is its own source.
        trust: (G, N, P), the furthest that each parameter should move. Curvature is added to keep
            the step within about that (Marquardt 1963). Without it, the point is taken to be the
            maximum, and the step is how far that would move if the prior's precision doubled.
    """
    precision = source_prior.precision(unknowns)
    if trust is None:
        gradient = np.zeros_like(precision)
        trust = np.full_like(precision, np.inf)
    else:
        distance = unknowns[..., : prior.parameters] - source_prior.mean
        gradient = own_response[..., None] * evaluation.gradient - precision * distance
    # If all the sources in a beam move alike, they must share out just one beam's information.
    weight = own_response / np.sqrt(np.vecdot(prior.layout.overlap, own_response[:, None]))
    terms = (gradient, precision, trust, evaluation.information, weight)

    gates = len(unknowns)
    flat = (np.ascontiguousarray(each).reshape(gates, -1) for each in (unknowns, roughness.local))
    step, covariance, variance = _solve(
        prior.layout, *flat, _Terms(*map(np.ascontiguousarray, terms))
    )
    determined = (1 - variance.reshape(roughness.local.shape) / roughness.local).clip(0)
    return Laplace(step.reshape(unknowns.shape), covariance, determined * prior.exists)


@kernel
def _solve(
    layout: PriorLayout, unknowns: NDArray, variances: NDArray, terms: _Terms
) -> tuple[NDArray, NDArray, NDArray]:
    """From the unknowns (G, N·U) and the prior's variances (G, D·N) of the differences.

    Returns:
        The step; the covariance (G, N, P, P); and the posterior's variances of the differences.
    """
    gates, sources, parameters = terms.gradient.shape
    size = unknowns.shape[1]
    steps = np.empty(unknowns.shape)
    covariance = np.empty(terms.information.shape)
    posterior_variances = np.empty(variances.shape)
    band = reals((size, layout.band_width))
    gradient = reals((size,))
    roots = reals((sources, parameters, parameters))
    column = reals((layout.band_width,))
    for first in range(0, gates, LANES):
        gate = group(first, gates)
        _set_to_prior(layout, unknowns, variances, gate, gradient, band)
        _add_own_terms(layout, terms, gate, gradient, band)
        _add_information(layout, terms, gate, roots, band)
        banded.factor(band)
        banded.solve(band, gradient)
        banded.invert(band, column)

        for i in range(size):
            steps[gate, i] = gradient[i]
        for n in range(sources):
            for i in range(parameters):
                for j in range(parameters):
                    covariance[gate, n, i, j] = band[n * (size // sources) + min(i, j), abs(i - j)]
        for row in range(len(layout.taps)):
            indices = layout.indices[row]
            taps = layout.taps[row]
            variance = 0.0
            for a in range(len(taps)):
                for b in range(a, len(taps)):
                    both = taps[a] * taps[b] * (1 if a == b else 2)
                    variance += both * band[indices[a], indices[b] - indices[a]]
            posterior_variances[gate, row] = variance
    return steps, covariance, posterior_variances


@inner_kernel
def _set_to_prior(
    layout: PriorLayout,
    unknowns: NDArray,
    variances: NDArray,
    gate: Rows,
    gradient: NDArray,
    band: NDArray,
) -> None:
    """Each difference d adds −d² / 2v to the log prior, where v is its variance."""
    for i in range(len(band)):
        gradient[i] = 0
        for d in range(band.shape[1]):
            band[i, d] = 0
    for row in range(len(layout.taps)):
        indices = layout.indices[row]
        taps = layout.taps[row]
        precision = 1 / variances[gate, row]
        difference = 0.0
        for a in range(len(taps)):
            difference += taps[a] * unknowns[gate, indices[a]]
        for a in range(len(taps)):
            gradient[indices[a]] -= taps[a] * precision * difference
            for b in range(a, len(taps)):
                band[indices[a], indices[b] - indices[a]] += taps[a] * taps[b] * precision


@inner_kernel
def _add_own_terms(
    layout: PriorLayout, terms: _Terms, gate: Rows, gradient: NDArray, band: NDArray
) -> None:
    _, sources, parameters = terms.gradient.shape
    for n in range(sources):
        first = n * (len(band) // sources)
        for p in range(parameters):
            gradient[first + p] += terms.gradient[gate, n, p]
            slope = gradient[first + p]
            if layout.trends[p]:  # which moves with it
                slope += gradient[first + layout.trends[p]]
            band[first + p, 0] += terms.precision[gate, n, p] + abs(slope) / terms.trust[gate, n, p]


@inner_kernel
def _add_information(
    layout: PriorLayout, terms: _Terms, gate: Rows, roots: NDArray, band: NDArray
) -> None:
    """Add the data's information on every pair of sources that share a beam.

    For sources n and m it is overlap[n, m] · Cₙ Cₘᵀ, where Cₙ is weight[n] times the Cholesky
    factor of beam n's information. A matrix built so is sure to be positive. The Cₙ go in `roots`.
    """
    sources, size, _ = roots.shape
    unknowns = len(band) // sources
    for n in range(sources):
        lower = roots[n]
        scale = terms.weight[gate, n] * terms.weight[gate, n]
        for i in range(size):
            for j in range(i + 1):
                entry = scale * terms.information[gate, n, i, j]
                remainder = entry
                for k in range(j):
                    remainder -= lower[i, k] * lower[j, k]
                if j < i:
                    lower[i, j] = remainder / lower[j, j]
                else:
                    lower[i, i] = sqrt(remainder + _REGULARISATION * entry + 1e-200)
    for n in range(sources):
        for m in range(n, min(n + layout.neighbours + 1, sources)):
            for i in range(size):
                for j in range(i if m == n else 0, size):
                    product = 0.0
                    for k in range(min(i, j) + 1):
                        product += roots[n, i, k] * roots[m, j, k]
                    distance = (m - n) * unknowns + j - i
                    band[n * unknowns + i, distance] += layout.overlap[n, m] * product
