"""What the fits with one peak, two peaks and so on say together."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from cvxpsd.model.moments import wrap
from cvxpsd.radar.parametric.beams import Beams
from cvxpsd.radar.parametric.gaussian import (
    PeakMoments,
    as_peaks,
    autocorrelation,
    moments,
    scaled,
)
from cvxpsd.radar.parametric.laplace import expand
from cvxpsd.radar.parametric.prior import ElevationPrior, SourcePrior
from cvxpsd.radar.parametric.scoring import Fit, peaks_and_floor
from cvxpsd.radar.spectra import MIN_NOISE

_DIFFERENCE_STEP = 1e-7  # far below the narrowest width, and far above rounding


class Candidate(NamedTuple):
    """The fit with K peaks, for the G gates that it was tried on.

    Attributes:
        gates: (G,), their rows in the batch.
        peaks: (G, N, K, 3), with powers in units of the noise.
        covariance: (G, N, 3K, 3K), of each source's peaks.
        noise: (G, N), the white noise in each beam, in the same units.
        score: (G, N), each beam's log likelihood, less a cost for each parameter that it settles.
        converged: (G,).
        scatter: (G,), the rms that was learnt for the first peak's log power, about its trend.

    """

    gates: NDArray
    peaks: NDArray
    covariance: NDArray
    noise: NDArray
    score: NDArray
    converged: NDArray
    scatter: NDArray


class Replacement(NamedTuple):
    """What takes the place of the peaks, in the S sources where the samples reject them.

    Attributes:
        gate, source: (S,), which they are.
        spectrum: (S, bins), in units of the noise.
        lags: (S, span), the autocorrelation of the echoes in each one's beam.
        floor_over_noise: (S,), as `Posterior` has it.
        moments, errors: (S, 3), in the order of `PeakMoments`.
    """

    gate: NDArray
    source: NDArray
    spectrum: NDArray
    lags: NDArray
    floor_over_noise: NDArray
    moments: NDArray
    errors: NDArray

    @classmethod
    def blank(cls, where: NDArray, bins: int, span: int) -> "Replacement":
        """To be filled in, for the sources (G, N) `where` it is wanted."""
        gate, source = np.nonzero(where)
        return cls(
            gate,
            source,
            spectrum=np.zeros((len(gate), bins)),
            lags=np.zeros((len(gate), span), complex),
            floor_over_noise=np.ones(len(gate)),
            moments=np.zeros((len(gate), len(PeakMoments._fields))),
            errors=np.zeros((len(gate), len(PeakMoments._fields))),
        )

    @property
    def where(self) -> tuple[NDArray, NDArray]:
        return self.gate, self.source


@dataclass(frozen=True, eq=False)
class Posterior:
    """An average of candidates, by Akaike weights (Buckland, Burnham and Augustin 1997).

    Attributes:
        candidates: the first has one peak, and every gate.
        weights: (candidates, G, N), which sum to one for each source.
        beams: that were fitted.
        replacement: of the peaks that have failed, once they have been tested.
    """

    candidates: list[Candidate]
    weights: NDArray
    beams: Beams
    replacement: Replacement | None = None

    @property
    def is_replaced(self) -> NDArray:
        """(G, N)."""
        is_replaced = np.zeros(self.weights.shape[1:], bool)
        if self.replacement:
            is_replaced[self.replacement.where] = True
        return is_replaced

    @property
    def has_several_peaks(self) -> NDArray:
        """(G, N)."""
        return self.weights[0] < 1 / 2

    def replaced(self, of_peaks: NDArray, field: str) -> NDArray:
        """Overwrite values (G, N, ...) with that field of the replacement, where there is one."""
        if self.replacement:
            of_peaks[self.replacement.where] = getattr(self.replacement, field)
        return of_peaks

    @cached_property
    def peaks(self) -> NDArray:
        """The averaged spectrum (G, N, peaks, 3): each candidate's peaks, times its weight."""
        parts = []
        for candidate, weight in zip(self.candidates, self.weights, strict=True):
            peaks = np.zeros((len(weight), *candidate.peaks.shape[1:]))
            peaks[candidate.gates] = candidate.peaks
            parts.append(scaled(peaks, power=weight[..., None]))
        return np.concatenate(parts, axis=2)

    @cached_property
    def floor_over_noise(self) -> NDArray:
        """The white power (G, N) in each beam, known and fitted, over the part that was known."""
        log_white = self.average([np.log(each.noise) for each in self.candidates])
        fitted = (np.exp(log_white) / self.beams.white_noise).clip(1)
        return self.replaced(fitted, "floor_over_noise")

    def floor_as_source_power(self) -> NDArray:
        """The power (G, N) at which a beam's sources would be as strong in it as its floor."""
        beams = self.beams
        return beams.white_noise * self.floor_over_noise / beams.response.sum(axis=2)

    def lags(self) -> tuple[NDArray, NDArray]:
        """The fitted autocorrelations (G, N, span) of each beam's echoes, and of its floor."""
        beams = self.beams
        echoes = autocorrelation(self.peaks, beams.span)
        echoes = self.replaced(beams.receive(echoes), "lags")
        floor = np.zeros_like(echoes)
        floor[..., : beams.noise.shape[2]] = beams.noise
        floor[..., 0] = floor[..., 0] * self.floor_over_noise + MIN_NOISE * echoes[..., 0]
        return echoes, floor

    def scatter(self) -> NDArray:
        """The least (G,) of any candidate's, since a wrong number of peaks looks like scatter."""
        least = np.full(self.weights.shape[1], np.inf)
        for candidate in self.candidates:
            least[candidate.gates] = np.minimum(least[candidate.gates], candidate.scatter)
        return least

    def average(self, values: Sequence[NDArray]) -> NDArray:
        """The weighted mean (G, N) of one array for each candidate, shaped like its `score`."""
        total = np.zeros(self.weights.shape[1:])
        for candidate, weight, value in zip(self.candidates, self.weights, values, strict=True):
            total[candidate.gates] += weight[candidate.gates] * value
        return total


def summarise(
    gates: NDArray,
    beams: Beams,
    prior: ElevationPrior,
    source_prior: SourcePrior,
    fit: Fit,
    log_likelihood: NDArray,
) -> Candidate:
    """Find the covariance and the score of a fit to these `gates` (G,) of the batch.

    `log_likelihood` (G, N) is that of each beam, where the fit has ended.
    """
    tuning = prior.tuning
    unknowns, roughness = fit.state
    peaks, log_floor = peaks_and_floor(prior, unknowns)
    evaluation, by_chance = fit.likelihood
    noise = beams.white_noise + np.exp(log_floor)
    laplace = expand(prior, unknowns, roughness, source_prior, evaluation, beams.own_response)
    peak_parameters = prior.parameters - 1
    determined = laplace.determined
    covariance = laplace.covariance[..., :peak_parameters, :peak_parameters].copy()

    # Doubt about the shape of the tails.
    scale = np.sqrt(tuning.tail_doubt + (1 - tuning.tail_doubt) * by_chance)
    covariance *= scale[..., :, None] * scale[..., None, :]

    # Doubt about the smoothness (Kass and Steffey 1989). A local variance has an inverse gamma
    # posterior, whose log has a trigamma for its variance. The fit moves with it by the step.
    of_each_moment = prior.moments[:, None] == np.arange(peak_parameters)
    learnt = determined.mT.clip(0, 1) @ (of_each_moment / of_each_moment.sum(axis=0))
    log_variance_doubt = np.interp(learnt, *_trigamma(tuning.degrees_of_freedom))
    moved = laplace.step[..., :peak_parameters] * np.sqrt(log_variance_doubt)
    covariance += moved[..., :, None] * moved[..., None, :]

    # Of all the unknowns, those that the priors settle are not free (Spiegelhalter et al. 2002).
    by_source_prior = np.vecdot(
        source_prior.precision(unknowns), laplace.covariance.diagonal(0, 2, 3)
    )
    by_elevation_prior = (1 - determined).sum(axis=1)
    free = (prior.unknowns - by_source_prior - by_elevation_prior).clip(0) / beams.own_response
    score = log_likelihood - tuning.parameter_cost * free
    scatter = np.sqrt(roughness.overall[:, :1, 0].sum(axis=1))  # a lone source has none
    return Candidate(gates, peaks, covariance, noise, score, fit.converged, scatter)


@cache
def _trigamma(freedom: float) -> tuple[NDArray, NDArray]:
    """A table of ψ′((freedom + x) / 2) for x from 0 to 1, since SciPy takes 0.3 µs for each."""
    x = np.linspace(0, 1, 33)
    return x, special.polygamma(1, (freedom + x) / 2)


def standard_errors(posterior: Posterior) -> PeakMoments:
    """The posterior's standard deviation of each moment (G, N).

    By the law of total variance, it has two parts: the variance within each candidate, and how far
    the candidates are from their average. The second is the doubt about the number of peaks.
    """
    average = np.array(moments(posterior.peaks))
    variances = []
    for candidate in posterior.candidates:
        own, within = _moments_and_variances(candidate)
        between = difference(own, average[:, candidate.gates]) ** 2
        variances.append(within + between)
    errors = np.sqrt([posterior.average(each) for each in zip(*variances, strict=True)])
    posterior.replaced(np.moveaxis(errors, 0, -1), "errors")
    return PeakMoments(*errors)


def _moments_and_variances(candidate: Candidate) -> tuple[NDArray, NDArray]:
    """Each is (3, G, N). The variances are carried over from the peaks' by the delta method."""
    peaks = candidate.peaks
    values = np.array(moments(peaks))
    parameters = candidate.covariance.shape[-1]
    steps = _DIFFERENCE_STEP * as_peaks(np.eye(parameters))
    stepped = np.array(moments(peaks[:, :, None] + steps))
    slopes = difference(stepped, values[..., None]) / _DIFFERENCE_STEP
    return values, np.einsum("mgni,gnij,mgnj->mgn", slopes, candidate.covariance, slopes)


def difference(first: NDArray, second: NDArray) -> NDArray:
    """Between two stacks of moments (3, ...), with the means' taken round the circle."""
    change = PeakMoments(*(first - second))
    return np.array(change._replace(mean=wrap(change.mean)))
