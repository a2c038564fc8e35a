"""Whether an echo is absent for longer than fading can explain, as around a turbine's blade flash.

A smooth flash is easy to predict from pulse to pulse, so whitening hides it. It shows in the
amplitude. If a run of Gaussian pulses has a covariance with eigenvalues λ, the chance that its
energy is E or less is at most exp(sE) / Π(1 + sλ), for any s > 0 (Chernoff 1952).
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from cvxpsd.estimators.refined.posterior import Posterior
from cvxpsd.likelihood import peaks

_RUNS = 1 / 3, 1 / 2, 3 / 4  # of the dwell. They may wrap round its ends
_STARTS = 3  # about this many runs of one length are independent
_DRIFT = 1.5  # by this much an echo may really weaken within a dwell, as a beam sweeps
_SUSPECT = 0.2  # of the mean power; a run with more is not worth testing
_ABSENT = 1e-3  # of the mean power; this limits how far the errors grow
_BAND = 2.5  # times a peak's width: a filter this wide keeps the edges of its envelope
_TRIED = 2.0 ** np.arange(-1, 7)  # values of sE


def absence(posterior: Posterior, counts: NDArray, chance: float) -> NDArray:
    """Test the band about each source's strongest peak.

    Args:
        posterior: the fit.
        counts: (G, N, pulses), how much of a sample each pulse is; zero at a hole.
        chance: of a false alarm in one beam.

    Returns:
        (G, N), the band's mean power over that in its quietest run; one if chance could explain it.
    """
    samples, spectrum = _in_the_strongest_band(posterior)
    energy, pulses = samples.real**2 + samples.imag**2, samples.shape[2]
    power = energy.sum(axis=2) / counts.sum(axis=2) + 1e-300
    spectrum /= spectrum.mean(axis=2, keepdims=True)
    worst = np.ones(power.shape)
    for share in _RUNS:
        length = max(round(share * pulses), 1)
        known = _running_sums(counts, length).clip(1e-3)
        level = _running_sums(energy, length) / known / power[..., None]
        level[known < length / 2] = 1
        quietest = level.min(axis=2).clip(1e-12)
        suspect = quietest < _SUSPECT
        count = known.min(axis=2)[suspect, None]

        # The eigenvalues of a long run are its spectrum's values (Szegő). A short one's are more
        # alike, which makes the true chance smaller still.
        s = _TRIED / (_DRIFT * quietest[suspect, None] * count)
        log_product = count * np.log1p(s[..., None] * spectrum[suspect, None]).mean(axis=2)
        surprise = (log_product - _TRIED).max(axis=1)
        suspect[suspect] = surprise > np.log(len(_RUNS) * _STARTS / chance)
        worst = np.maximum(worst, np.where(suspect, 1 / quietest.clip(_ABSENT), 1))
    return worst


def _in_the_strongest_band(posterior: Posterior) -> tuple[NDArray, NDArray]:
    """Each beam's samples and their fitted spectrum, both (G, N, pulses), through that filter.

    Uneven pulses are not filtered, and are taken for even ones that last as long.
    """
    beams, every = posterior.beams, posterior.peaks()
    pulses = beams.samples.shape[2]
    every[..., peaks.LOG_WIDTH] += np.log(beams.mean_interval)
    floor = posterior.floor_as_source_power()
    spectrum = peaks.spectrum(every, pulses) + floor[..., None]
    if beams.mean_interval > 1:
        return beams.samples, spectrum

    strongest = every[..., peaks.LOG_POWER].argmax(axis=2)
    band = np.take_along_axis(every, strongest[..., None, None], axis=2)
    band[..., peaks.LOG_POWER] = 0
    band[..., peaks.LOG_WIDTH] += np.log(_BAND)
    gain = peaks.spectrum(band, pulses)
    return fft.ifft(fft.fft(beams.samples) * fft.ifftshift(gain, axes=2)), spectrum * gain**2


def _running_sums(values: NDArray, length: int) -> NDArray:
    """Over `length` pulses from each one, round the circle."""
    totals = np.concatenate([values, values[..., :length]], axis=-1).cumsum(axis=-1)
    return totals[..., length:] - totals[..., :-length]
