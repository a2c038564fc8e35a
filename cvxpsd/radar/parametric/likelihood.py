"""The exact likelihood of each beam's pulses.

A beam's pulses x are complex Gaussian. Their covariance R is built from the autocorrelations of
the sources that the beam receives, and of its noise. With z = R⁻¹x and R′ a derivative of R,

    log likelihood = −log det R − xᴴz,        its derivative = zᴴR′z − tr(R⁻¹R′).

The information is taken to be zᴴR′R⁻¹R′z. That is the average of the observed and the expected
information, and is far cheaper than either (Gilmour, Thompson and Cullis 1995).

A loading with covariance V is added to R, and to xxᴴ too. That leaves the derivative's mean at
zero, so it biases nothing. It only takes weight from the frequencies at which V is strong.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.parametric import block_sums
from cvxpsd.radar.parametric.beams import Beams, by_beam
from cvxpsd.radar.parametric.gaussian import LOG_WIDTH, PER_PEAK, autocorrelation


class Evaluation(NamedTuple):
    """The derivatives of each beam's log likelihood by P parameters.

    They are the three of each peak of the beam's own source, and then the log of its floor. Each
    derivative is for a change that all the sources in the beam make alike.

    Attributes:
        gradient: (G, N, P).
        information: (G, N, P, P), minus the curvature.
    """

    gradient: NDArray
    information: NDArray


class Residual(NamedTuple):
    """How well a model fits each beam, and what the data say about any change to it.

    Attributes:
        log_likelihood: (G, N).
        observed: (G, N, span), the sum of z zᴴ along each lag's diagonal.
        expected: (G, N, span), the same of R⁻¹, which is its mean if the model is right.
    """

    log_likelihood: NDArray
    observed: NDArray
    expected: NDArray


def evaluate(beams: Beams, peaks: NDArray, log_floor: NDArray) -> Evaluation:
    """Find the derivatives of every beam's log likelihood.

    Args:
        beams: of G gates with N sources.
        peaks: (G, N, K, 3), the spectrum of each source.
        log_floor: (G, N), the log of the power of white noise in each beam, beyond `beams.noise`.
    """
    shape = (*log_floor.shape, PER_PEAK * peaks.shape[2] + 1)
    evaluation = Evaluation(np.zeros(shape), np.zeros((*shape, shape[-1])))
    model = _model(beams, peaks, log_floor)
    rows = by_beam(peaks, *evaluation)
    for blocks in beams.blocks:
        block_sums.add_derivatives(*blocks, model, *rows)
    return evaluation


def residual_of(beams: Beams, peaks: NDArray, log_floor: NDArray) -> Residual:
    """Find every beam's log likelihood, and its residual. The arguments are as for `evaluate`."""
    residual = Residual(np.zeros(log_floor.shape), *np.zeros((2, *beams.loading.shape), complex))
    model = _model(beams, peaks, log_floor)
    rows = by_beam(*residual)
    for blocks in beams.blocks:
        block_sums.add_residual(*blocks, model, *rows)
    return residual


def _model(beams: Beams, peaks: NDArray, log_floor: NDArray) -> block_sums.BeamModel:
    echoes = beams.receive(autocorrelation(peaks, beams.span))
    terms = beams.samples, beams.noise, beams.loading, echoes, np.exp(log_floor)
    narrowest = reduce(np.minimum, peaks[..., LOG_WIDTH].reshape(-1, peaks.shape[2]).T)
    kind = beams.kind_by_beam
    # By the samples lost, and then by width. One key is sorted much faster than two.
    order = np.argsort(np.exp(narrowest) - beams.sample_count.repeat(peaks.shape[1]))
    return block_sums.BeamModel._make([*by_beam(*terms), order, kind[order]])


def whitened_products(
    beams: Beams, first: NDArray, second: NDArray, lags: NDArray
) -> tuple[NDArray, NDArray]:
    """Multiply two series by each other through R⁻¹.

    Args:
        beams: which say how the pulses are timed, and which are missing.
        first, second: (G, N, pulses), which are called a and b.
        lags: (G, N, span), the autocorrelation that gives R.

    Returns:
        aᴴR⁻¹a, bᴴR⁻¹b and aᴴR⁻¹b, as (G, N, 3); and R⁻¹'s diagonal sums (G, N, span).
    """
    products = np.zeros((*lags.shape[:2], 3), complex)
    diagonals = np.zeros(lags.shape, complex)
    rows = by_beam(first, second, lags, products, diagonals)
    for blocks in beams.blocks:
        block_sums.add_products(*blocks, beams.kind_by_beam, *rows)
    return products, diagonals


class Whitened(NamedTuple):
    """The pulses x of G gates with N beams, under a covariance R.

    Attributes:
        energy: (G, N, pulses), the squared error of predicting each from the earlier ones, over
            its variance.
        expected: the mean of that: one, less what a hole or the clutter filter has taken.
        solved: (G, N, pulses), R⁻¹x.
        diagonals: (G, N, span), the sums of R⁻¹ along each lag's diagonal.
    """

    energy: NDArray
    expected: NDArray
    solved: NDArray
    diagonals: NDArray


def whiten_beams(beams: Beams, lags: NDArray) -> Whitened:
    """Whiten each beam, with the R of these lags (G, N, span)."""
    shape = beams.samples.shape
    whitened = Whitened(
        np.zeros(shape), np.zeros(shape), np.zeros(shape, complex), np.zeros(lags.shape, complex)
    )
    rows = by_beam(beams.samples, lags, *whitened)
    for blocks in beams.blocks:
        block_sums.add_whitened(*blocks, beams.kind_by_beam, *rows)
    return whitened


def trace_of_product(diagonals: NDArray, lags: NDArray) -> NDArray:
    """tr(A R), from the sums of A along its diagonals and the lags of R. Both are (..., span)."""
    both_signs = 2 * np.vecdot(diagonals, lags).real
    return both_signs - diagonals[..., 0].real * lags[..., 0].real
