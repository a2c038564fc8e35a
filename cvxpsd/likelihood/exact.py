"""The exact likelihood of each beam's pulses.

A beam's pulses x are complex Gaussian. Their covariance R is built from the autocorrelations of
the sources that the beam receives, and of its noise. With z = R⁻¹x and R′ a derivative of R,

    log likelihood = −log det R − xᴴz,        its derivative = zᴴR′z − tr(R⁻¹R′).

The information is taken to be zᴴR′R⁻¹R′z. That is the average of the observed and the expected
information, and is far cheaper than either (Gilmour, Thompson and Cullis 1995).

A loading with covariance V is added to R, and to xxᴴ too. That leaves the derivative's mean at
zero, so it biases nothing. It only takes weight from the frequencies at which V is strong.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.likelihood import block_sums
from cvxpsd.likelihood.beams import Beams, by_beam
from cvxpsd.likelihood.blocks import Blocks
from cvxpsd.likelihood.peaks import autocorrelation


class Residual(NamedTuple):
    """What the data say about any change to each beam's autocorrelation.

    Attributes:
        seen: (G, N, span), the sum of z zᴴ along each lag's diagonal.
        expected: (G, N, span), the same of R⁻¹, which is its mean if the model is right.
    """

    seen: NDArray
    expected: NDArray

    def gradient(self, derivatives: NDArray) -> NDArray:
        """The log likelihood's derivatives (G, N, P), given the lags' (G, N, P, span)."""
        return trace_of_product((self.seen - self.expected)[:, :, None], derivatives)


class Evaluation(NamedTuple):
    """The likelihood of each beam, and its derivatives by P parameters.

    They are the three of each peak of the beam's own source, and then the log of its floor. Each
    derivative is for a change that all the sources in the beam make alike.

    Attributes:
        log_likelihood: (G, N).
        gradient: (G, N, P).
        information: (G, N, P, P), minus the curvature.
        residual: for changes that have no parameter yet.
    """

    log_likelihood: NDArray
    gradient: NDArray
    information: NDArray
    residual: Residual


def evaluate(beams: Beams, peaks: NDArray, log_floor: NDArray) -> Evaluation:
    """Find the likelihood of every beam, and its derivatives.

    Args:
        beams: of G gates with N sources.
        peaks: (G, N, K, 3), the spectrum of each source.
        log_floor: (G, N), the log of the power of white noise in each beam, beyond `beams.noise`.
    """
    shape, parameters = log_floor.shape, 3 * peaks.shape[2] + 1
    echoes = beams.receive(autocorrelation(peaks, beams.span))
    given = beams.samples, echoes, beams.noise, beams.loading, peaks, np.exp(log_floor)
    residual = Residual(np.zeros_like(echoes), np.zeros_like(echoes))
    log_likelihood = np.zeros(shape)
    gradient = np.zeros((*shape, parameters))
    information = np.zeros((*shape, parameters, parameters))
    rows = by_beam(*given, log_likelihood, gradient, information, *residual)
    for blocks in beams.blocks:
        block_sums.add_likelihood(*blocks, *rows)
    return Evaluation(log_likelihood, gradient, information, residual)


def whitened_products(
    blocks: list[Blocks], first: NDArray, second: NDArray, lags: NDArray
) -> tuple[NDArray, NDArray]:
    """Multiply two series by each other through R⁻¹.

    Args:
        blocks: how the pulses are timed and grouped.
        first, second: (G, N, pulses), which are called a and b.
        lags: (G, N, span), the autocorrelation that gives R.

    Returns:
        aᴴR⁻¹a, bᴴR⁻¹b and aᴴR⁻¹b, as (G, N, 3); and R⁻¹'s diagonal sums (G, N, span).
    """
    products, diagonals = np.zeros((*lags.shape[:2], 3), complex), np.zeros(lags.shape, complex)
    rows = by_beam(first, second, lags, products, diagonals)
    for each in blocks:
        block_sums.add_products(*each, *rows)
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
        block_sums.add_whitened(*blocks, *rows)
    return whitened


def trace_of_product(diagonals: NDArray, lags: NDArray) -> NDArray:
    """tr(A R), from the sums of A along its diagonals and the lags of R. Both are (..., span)."""
    both_signs = 2 * np.vecdot(diagonals, lags).real
    return both_signs - diagonals[..., 0].real * lags[..., 0].real
