"""Whether an echo is absent for longer than fading can explain, as around a turbine's blade flash.

A smooth flash is easy to predict from pulse to pulse, so whitening hides it. It shows in the
amplitude. If a run of Gaussian pulses has a covariance with eigenvalues λ, the chance that its
energy is E or less is at most exp(sE) / Π(1 + sλ), for any s > 0 (Chernoff 1952).
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from cvxpsd.radar.parametric import gaussian
from cvxpsd.radar.parametric.beams import Beams
from cvxpsd.radar.parametric.posterior import Posterior
from cvxpsd.radar.support.runs import quietest

_RUNS = 1 / 3, 1 / 2, 3 / 4  # of the dwell. They may wrap round its ends
_STARTS = 3  # about this many runs of one length are independent
_DRIFT = 1.5  # by this much an echo may really weaken within a dwell, as a beam sweeps
_SUSPECT = 0.2  # of the mean power; a run with more is not worth testing
_ABSENT = 1e-3  # of the mean power; this limits how far the errors grow
_BAND = 2.5  # times a peak's width: a filter this wide keeps the edges of its envelope
_TRIED = 2.0 ** np.arange(-1, 7)  # values of sE


def absence(posterior: Posterior, samples: NDArray, counts: NDArray, chance: float) -> NDArray:
    """Test the band about each source's strongest peak.

    Args:
        posterior: the fit.
        samples: (G, N, pulses), of its beams.
        counts: (G, N, pulses), how much of a sample each pulse is; zero at a hole.
        chance: of a false alarm in one beam.

    Returns:
        (G, N), the band's mean power over that in its quietest run; one if chance could explain it.
    """
    beams = posterior.beams._replace(samples=samples)
    peaks = gaussian.scaled(posterior.peaks, width=beams.mean_interval)
    pulses = beams.samples.shape[2]
    samples, gain = _in_the_strongest_band(beams, peaks)
    lengths = np.maximum(np.round(np.multiply(_RUNS, pulses)), 1).astype(int)
    runs = quietest(samples.real**2 + samples.imag**2, counts, lengths)
    level = runs.ratio.clip(1e-12)
    count = runs.samples.clip(1e-3)

    # No spectrum is more surprised by a quiet run than a flat one.
    needed = np.log(len(_RUNS) * _STARTS / chance)
    divergence = _DRIFT * level - 1 - np.log(_DRIFT * level)
    suspect = (level < _SUSPECT) & (count * divergence > needed)
    where = np.nonzero(suspect)
    gate, source, _ = where
    spectrum = gaussian.spectrum(peaks[gate, source], pulses)
    spectrum += posterior.floor_as_source_power()[gate, source, None]
    spectrum *= gain[gate, source] ** 2
    spectrum /= spectrum.mean(axis=1, keepdims=True)

    # The eigenvalues of a long run are its spectrum's values (Szegő). A short one's are more
    # alike, which makes the true chance smaller still.
    s = (_TRIED / (_DRIFT * level * count)[where][:, None]).astype(np.float32)
    mean_log = np.log(1 + s[..., None] * spectrum[:, None].astype(np.float32)).mean(axis=2)
    suspect[where] = (count[where][:, None] * mean_log - _TRIED).max(axis=1) > needed
    return np.where(suspect, 1 / level.clip(_ABSENT), 1).max(axis=2)


def _in_the_strongest_band(beams: Beams, peaks: NDArray) -> tuple[NDArray, NDArray]:
    """Each beam's samples through that filter, and its gain. Both are (G, N, pulses).

    Uneven pulses are not filtered, and are taken for even ones that last as long. `peaks` has the
    peaks (G, N, K, 3) in those terms.
    """
    if beams.mean_interval > 1:
        return beams.samples, np.ones(beams.samples.shape)
    strongest = peaks[..., gaussian.LOG_POWER].argmax(axis=2)
    band = np.take_along_axis(peaks, strongest[..., None, None], axis=2)
    band[..., gaussian.LOG_POWER] = 0
    gain = gaussian.spectrum(gaussian.scaled(band, width=_BAND), beams.samples.shape[2])
    transform = fft.fft(beams.samples.astype(np.complex64), overwrite_x=True)
    transform *= fft.ifftshift(gain.astype(np.float32), axes=2)
    return fft.ifft(transform, overwrite_x=True), gain
