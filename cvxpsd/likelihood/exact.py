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
from cvxpsd.likelihood.beams import Beams
from cvxpsd.likelihood.blocks import Blocks
from cvxpsd.likelihood.noise import DEEPEST
from cvxpsd.likelihood.peaks import LOG_POWER, autocorrelation
from cvxpsd.support import lanes

_DIFFERENCE_STEP = 0.01  # of the loading; a smaller one drowns in rounding at an SNR of 100 dB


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
    shape = log_floor.shape
    floor = np.exp(log_floor)
    derivatives = autocorrelation(peaks, beams.span)
    echoes = beams.receive(derivatives[..., LOG_POWER, :].sum(axis=2))
    lags = echoes + beams.noise + beams.loading
    lags[..., 0] += floor + DEEPEST * lags[..., 0]
    derivatives = derivatives.reshape(*shape, -1, beams.span)
    parameters = derivatives.shape[2] + 1

    inputs = [_pack(each) for each in (beams.samples, lags, derivatives)]
    totals = [_zeros(shape, size) for size in (1, parameters**2, beams.span, beams.span)]
    for blocks in beams.blocks:
        block_sums.add_likelihood(*blocks, *inputs, *totals)
    log_likelihood, information, seen, expected = (_unpack(each, shape) for each in totals)

    # The loading's part of z zᴴ is R⁻¹ V R⁻¹, which is how fast R⁻¹ falls as V is added to R.
    with_more = _inverse_diagonals(beams, lags + _DIFFERENCE_STEP * beams.loading)
    seen += (expected - with_more) / _DIFFERENCE_STEP
    log_likelihood = log_likelihood[..., 0].real - trace_of_product(expected, beams.loading)

    residual = Residual(seen, expected)
    by_floor = floor * (seen[..., 0] - expected[..., 0]).real
    gradient = np.concatenate([residual.gradient(derivatives), by_floor[..., None]], axis=-1)
    information = information.real.reshape(*shape, parameters, parameters)
    information[..., -1, :] *= floor[..., None]
    information[..., :, -1] *= floor[..., None]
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
    shape = lags.shape[:2]
    inputs = [_pack(each) for each in (first, second, lags)]
    products, diagonals = _zeros(shape, 3), _zeros(shape, lags.shape[2])
    for each in blocks:
        block_sums.add_products(*each, *inputs, products, diagonals)
    return _unpack(products, shape), _unpack(diagonals, shape)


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
    shape, pulses = lags.shape[:2], beams.samples.shape[2]
    inputs = _pack(beams.samples), _pack(lags)
    totals = [_zeros(shape, size) for size in (pulses, pulses, pulses, beams.span)]
    for blocks in beams.blocks:
        block_sums.add_whitened(*blocks, *inputs, *totals)
    energy, expected, solved, diagonals = (_unpack(each, shape) for each in totals)
    return Whitened(energy.real, expected.real, solved, diagonals)


def _inverse_diagonals(beams: Beams, lags: NDArray) -> NDArray:
    """The sums (G, N, span) of R⁻¹ along its diagonals, for the R of these lags (G, N, span)."""
    packed, totals = _pack(lags), _zeros(lags.shape[:2], beams.span)
    for blocks in beams.blocks:
        block_sums.add_inverse_diagonals(*blocks, packed, totals)
    return _unpack(totals, lags.shape[:2])


def trace_of_product(diagonals: NDArray, lags: NDArray) -> NDArray:
    """tr(A R), from the sums of A along its diagonals and the lags of R. Both are (..., span)."""
    both_signs = 2 * np.vecdot(diagonals, lags).real
    return both_signs - diagonals[..., 0].real * lags[..., 0].real


def _pack(values: NDArray) -> NDArray:
    return lanes.pack(values.reshape(values.shape[0] * values.shape[1], -1))


def _unpack(packed: NDArray, shape: tuple[int, ...]) -> NDArray:
    return lanes.unpack(packed, shape[0] * shape[1]).reshape(*shape, -1)


def _zeros(shape: tuple[int, ...], size: int) -> NDArray:
    return lanes.zeros(shape[0] * shape[1], size)
