"""The default estimator: as many Gaussian peaks as the data support, tied together across angle.

Where the samples reject them, a periodogram takes their place.

docs/estimator.md derives it. A single beam is an array with one source, and uneven pulses differ
only in their times, so all gates take the same path.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

from cvxpsd.model.moments import mean_and_width
from cvxpsd.radar.method import Estimate, FitCheck
from cvxpsd.radar.parametric.beams import Beams
from cvxpsd.radar.parametric.first_guess import first_guess, widened
from cvxpsd.radar.parametric.gaussian import (
    LOG_WIDTH,
    MEAN,
    PER_PEAK,
    PeakMoments,
    moments,
    scaled,
    spectrum,
)
from cvxpsd.radar.parametric.goodness_of_fit import check_fit
from cvxpsd.radar.parametric.joint import with_rough_gates_refitted
from cvxpsd.radar.parametric.likelihood import residual_of
from cvxpsd.radar.parametric.loading import with_loading
from cvxpsd.radar.parametric.matching import Received, match
from cvxpsd.radar.parametric.model_order import next_peak
from cvxpsd.radar.parametric.polarimetry import whitened_polarimetry
from cvxpsd.radar.parametric.posterior import Posterior, standard_errors, summarise
from cvxpsd.radar.parametric.prior import SourcePrior, elevation_prior
from cvxpsd.radar.parametric.replacement import with_failed_peaks_replaced
from cvxpsd.radar.parametric.scoring import FitState, make_unknowns, maximise, peaks_and_floor
from cvxpsd.radar.parametric.tuning import TUNING, Tuning
from cvxpsd.radar.polarimetry import Delay, Polarimetry
from cvxpsd.radar.preprocessing.array import Array
from cvxpsd.radar.preprocessing.gate import Gate
from cvxpsd.radar.spectra import DECIBELS, rebinned
from cvxpsd.radar.support.batches import take

MAX_PEAKS = 6  # in one source's spectrum; the cost of a fit grows with their number cubed
_MEAN_SPREAD = 12**-0.5  # cycles: that of a mean which is equally likely anywhere in the band
_NEGLIGIBLE_WEIGHT = 0.1  # a candidate with less need not have converged


@dataclass(frozen=True, eq=False)
class PeakEstimate(Estimate):
    """An estimate whose moments come from its peaks, which hold lines narrower than a bin too."""

    _posterior: Posterior = field(kw_only=True)

    def floor_over_noise(self) -> NDArray:
        return self._posterior.floor_over_noise

    def beams(self, gates: Gate) -> NDArray:
        """The minimum-variance beams, which keep strong echoes out of weak ones."""
        count, trials, _, pulses = gates.y.shape
        return self._posterior.beams.samples.reshape(count, -1, trials, pulses).swapaxes(1, 2)

    def check(self, gates: Gate, detected: NDArray) -> FitCheck:
        return check_fit(self._posterior, gates, detected)

    def moments(self, gates: Gate, spectra: NDArray) -> dict[str, NDArray]:
        posterior = self._posterior
        shares = gates.array.shares
        values = np.array(moments(_users_peaks(posterior.peaks, shares)))
        if shares is None:
            posterior.replaced(np.moveaxis(values, 0, -1), "moments")
        mean, width = _in_cycles_per_step(PeakMoments(*values), gates)
        if shares is not None and gates.folds == 1:
            is_mixed = _on_the_users_sources(posterior.is_replaced, gates.array)
            mean[is_mixed], width[is_mixed] = mean_and_width(spectra[is_mixed])
        return {"mean_velocity": mean, "spectrum_width": width}

    def may_be_flat(self, gates: Gate) -> NDArray:
        return np.ones(len(gates.array.listed), bool)

    def errors(self, gates: Gate, check: FitCheck) -> dict[str, NDArray]:
        variances = np.square(standard_errors(self._posterior)) * check.inflation
        variances += np.square(check.bias)
        errors = PeakMoments(*np.sqrt(variances[..., gates.array.listed]))
        mean, width = _in_cycles_per_step(errors, gates)
        return {
            "power_error": errors.log_power * DECIBELS,
            "mean_velocity_error": mean,
            "spectrum_width_error": width,
        }

    def polarimetry(
        self, channels: list[Gate], noises: list[NDArray], delay: Delay | None, check: FitCheck
    ) -> tuple[Polarimetry, NDArray]:
        measured, floor_v = whitened_polarimetry(channels, noises, self._posterior, delay)
        noise_v = floor_v[:, 0] * channels[1].array.gain[0]
        return measured.with_errors_times(np.sqrt(check.inflation)), noise_v


def estimate_peaks(gates: Gate, noise: NDArray) -> Estimate:
    """Estimate the spectra of G stacked gates, whose elements have at least this noise (G,).

    The output "gaussian" is the share of each gate's power that a single peak describes.
    """
    posterior = fit_peaks(Beams.of(gates, noise), gates.array)
    posterior = with_rough_gates_refitted(posterior, gates, noise, TUNING)
    posterior = with_failed_peaks_replaced(posterior, gates)
    converged = np.ones(len(noise), bool)
    for candidate, weight in zip(posterior.candidates, posterior.weights, strict=True):
        used = (weight * ~posterior.is_replaced)[candidate.gates]
        converged[candidate.gates] &= candidate.converged | (used.max(axis=1) < _NEGLIGIBLE_WEIGHT)

    spectra = _on_grid(posterior.peaks, gates)
    if posterior.replacement:
        spectra[posterior.replacement.where] = _with_aliases(posterior.replacement.spectrum, gates)
    spectra *= noise[:, None, None]
    of_one_peak = posterior.weights[0] * ~posterior.is_replaced
    one_peak = np.average(of_one_peak, axis=1, weights=spectra.mean(axis=2) + 1e-300)
    outputs = {"gaussian": one_peak, "smoothing": 0.0}
    outputs["estimator"] = _on_the_users_sources(posterior.is_replaced, gates.array)
    return PeakEstimate(spectra, outputs, converged, _posterior=posterior)


def _on_the_users_sources(is_replaced: NDArray, array: Array) -> NDArray:
    """Which of the user's sources (G, U) hold any of the modelled ones (G, N) that are replaced."""
    return is_replaced if array.shares is None else is_replaced @ array.shares.T > 0


def power_scatter(gates: Gate, noise: NDArray) -> NDArray:
    """In dB (G,), the rms by which each source's power differs from the trend along the sky."""
    return DECIBELS * fit_peaks(Beams.of(gates, noise), gates.array).scatter()


def fit_peaks(beams: Beams, array: Array) -> Posterior:
    """Fit one peak to every source. Add another while the last helped and the residual shows one.

    Args:
        beams: of G gates.
        array: whose sources they point at.
    """
    tuning = TUNING
    products = beams.lag_products()
    start, beam_power, floor = first_guess(beams, array, *products, tuning)
    beams = with_loading(beams, start, tuning)
    peaks = widened(start, beams, tuning)[:, :, None]
    log_floor = np.log(np.maximum(floor, beam_power * np.exp(-tuning.start_floor_depth)))
    likeliest = np.maximum(
        floor * np.exp(-tuning.noise_depth), beam_power * np.exp(-tuning.floor_depth)
    )
    source_prior = _first_source_prior(beams, array, start, np.log(likeliest), tuning)

    gates = np.arange(len(start))
    all_beams = beams
    received = Received.by(beams, *products)
    scores = np.full((MAX_PEAKS, *log_floor.shape), -np.inf)
    candidates = []
    for count in range(1, MAX_PEAKS + 1):
        prior = elevation_prior(array, count, tuning)
        state = FitState(make_unknowns(prior, peaks, log_floor), prior.first_roughness(len(gates)))
        fit = maximise(beams, prior, source_prior, state)
        peaks, log_floor = peaks_and_floor(prior, fit.state.unknowns)
        residual = residual_of(beams, peaks, log_floor)

        candidate = summarise(gates, beams, prior, source_prior, fit, residual.log_likelihood)
        candidates.append(match(beams, array, take(received, gates), candidate, tuning))
        scores[count - 1, gates] = array.pool(candidate.score, tuning.shape_beams)

        earlier = scores[: count - 1, gates].max(axis=0, initial=-np.inf)
        gain = (scores[count - 1, gates] - earlier).max(axis=1)
        proposal = next_peak(beams, array, peaks, candidate.noise, residual, tuning)
        again = proposal.separate & (gain > 0)
        again |= proposal.misshapen & (gain > tuning.split_gain)
        if not again.any():
            break
        gates = gates[again]
        beams = take(beams, again)
        peaks = proposal.peaks[again]
        source_prior = _with_new_peak(take(source_prior, again), peaks, tuning)
        log_floor = log_floor[again]
    return Posterior(candidates, special.softmax(scores[: len(candidates)], axis=0), all_beams)


def _first_source_prior(
    beams: Beams, array: Array, start: NDArray, log_floor: NDArray, tuning: Tuning
) -> SourcePrior:
    """The weak prior on a source with one peak.

    Args:
        beams, array: what is fitted.
        start: (G, N, 3), the first guess at that peak.
        log_floor: (G, N), the likeliest floor.
    """
    mean = np.concatenate([start, log_floor[..., None]], axis=-1)
    mean[..., LOG_WIDTH] = np.log(tuning.usual_width / beams.interval)
    mean_spread = _MEAN_SPREAD / beams.interval
    scale = [tuning.power_spread, mean_spread, tuning.width_spread, tuning.floor_spread]
    # A peak is one for the whole gate, but each beam has a floor of its own.
    share = np.column_stack([*[array.cell / array.cell.sum()] * PER_PEAK, array.cell])
    return SourcePrior(*np.broadcast_arrays(mean, scale, share))


def _with_new_peak(prior: SourcePrior, peaks: NDArray, tuning: Tuning) -> SourcePrior:
    """Add a prior on the last of the peaks (G, N, K, 3): where it starts, but at its full width."""
    mean = peaks[:, :, -1].copy()
    mean[..., LOG_WIDTH] -= np.log(tuning.new_width)
    added = SourcePrior(mean, prior.scale[..., :PER_PEAK], prior.share[..., :PER_PEAK])
    before_the_floor = [-1] * PER_PEAK
    pairs = zip(prior, added, strict=True)
    return SourcePrior(*(np.insert(old, before_the_floor, new, -1) for old, new in pairs))


def _on_grid(peaks: NDArray, gates: Gate) -> NDArray:
    """Spectra (G, N, bins), shared equally among aliases that the pulses cannot tell apart."""
    if gates.folds == 1:
        return spectrum(peaks, len(gates.window))
    aliases = []
    for fold in range(gates.folds):
        alias = peaks.copy()
        alias[..., MEAN] = (peaks[..., MEAN] + fold) / gates.folds
        alias[..., LOG_WIDTH] -= np.log(gates.folds)
        aliases.append(spectrum(alias, len(gates.window)))
    return np.mean(aliases, axis=0)


def _with_aliases(spectra: NDArray, gates: Gate) -> NDArray:
    """The same for spectra (S, points) over the band that the pulses span."""
    from_zero = np.tile(fft.ifftshift(spectra, axes=1), gates.folds)
    return rebinned(fft.fftshift(from_zero, axes=1), len(gates.window))


def _in_cycles_per_step(values: PeakMoments, gates: Gate) -> tuple[NDArray, NDArray]:
    """The mean and the width, or their errors. Pulses with aliases give a width, and no mean."""
    mean = values.mean if gates.folds == 1 else np.full_like(values.mean, np.nan)
    return mean, values.width / gates.folds


def _users_peaks(modelled: NDArray, shares: NDArray | None) -> NDArray:
    """Gather the peaks (G, sources, K, 3) that lie in each of the user's cells.

    Args:
        modelled: the peaks of the model's sources.
        shares: (N, sources), how much of each counts as each of the user's. None if they are those.
    """
    if shares is None:
        return modelled
    most = (shares > 0).sum(axis=1).max()
    sources = np.argsort(-shares, axis=1)[:, :most]
    share = np.take_along_axis(shares, sources, axis=1)
    gathered = scaled(modelled[:, sources], power=share[..., None])
    return gathered.reshape(len(modelled), len(shares), -1, PER_PEAK)
