"""The peaks are a hypothesis. This tests it against each beam's periodogram.

The periodogram I has no taper, and is compared with its own mean E under the fit, so leakage, holes
and uneven pulses are in both. The mean of I over a band of n samples has about a gamma distribution
about that of E. There are three statistics.

- The *distance* Σ |I − E| over narrow bands, in units of their summed standard deviations. It shows
  power in the wrong place, such as one hump that stands for several lines.
- The *deviance* n (r − 1 − log r) of the worst band of any width, where r = I / E. It shows a weak
  band that the fit lacks or has invented.
- The *imbalance* |log r| √n of the whole spectrum. A Gaussian over a flat top has too much power.

A fit lies closer to its own samples than the truth does, so their limits were found by simulation.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from cvxpsd.radar.parametric import gaussian
from cvxpsd.radar.parametric.beams import by_beam
from cvxpsd.radar.parametric.likelihood import trace_of_product
from cvxpsd.radar.parametric.posterior import Posterior
from cvxpsd.radar.preprocessing.gate import Gate
from cvxpsd.radar.support.batches import distinct
from cvxpsd.radar.timing import on_grid
from cvxpsd.support.jit import inner_kernel, kernel


class Statistics(NamedTuple):
    """Those of the beams (G, N), or their limits."""

    distance: NDArray | float
    deviance: NDArray | float
    imbalance: NDArray | float


# Gaussian echoes pass these in 96% of gates; fewer if they are narrower than a bin.
ONE_PEAK = Statistics(1.02, 5.0, 0.8)
# They pass these in 75%. Where one peak will not do, Gaussians are in doubt and gain less.
SEVERAL_PEAKS = Statistics(0.8, 2.5, 0.6)
_SHORT_DWELL = 256  # pulses. With more, the milder limits show a wrong shape well enough
# They pass these in over 99%. The periodogram of uneven pulses keeps some of each alias.
UNEVEN_PULSES = Statistics(1.25, 6.0, 1.1)
# They pass these in 99.98% of sources. Neighbours lend a source much that a periodogram would lose.
AMONG_NEIGHBOURS = Statistics(np.inf, 11.0, np.inf)

_LINE_BINS = 0.5  # the width under which a peak is a line
_LINE_SHARE = 0.2  # of the power
_NARROWEST_BAND = 4  # points, at two to a bin
_BAND_GROWTH = 3
_END_SAMPLES = 0.45  # that a band has beyond its bins, since its ends reach past it
_UNDER_THE_PEAK = 0.01  # of the highest band: what is weaker is mostly leakage, which is not gamma

_MANY_BANDS = 32  # past which the worst deviance grows by chance,
_GROWTH = 0.7  # as this times the log of their number
_CLEAR_OF_THE_NOTCH = 0.93  # of a typical frequency's power, which the clutter filter must leave


def rejected(posterior: Posterior, gates: Gate) -> NDArray:
    """The sources (G, N) whose peaks do not describe their beam."""
    statistics = np.array(_statistics(posterior, gates))

    def fails(limits: Statistics) -> NDArray:
        return np.logical_or.reduce(statistics > np.array(limits)[:, None, None])

    has_several = posterior.has_several_peaks
    if gates.times is None:
        is_in_doubt = has_several & (gates.valid.shape[-1] <= _SHORT_DWELL)
        fails_alone = np.where(is_in_doubt, fails(SEVERAL_PEAKS), fails(ONE_PEAK))
    else:
        fails_alone = fails(UNEVEN_PULSES)
    fails_alone |= has_several & _has_a_line(posterior, gates)
    return np.where(gates.array.is_alone, fails_alone, fails(AMONG_NEIGHBOURS))


def _has_a_line(posterior: Posterior, gates: Gate) -> NDArray:
    """A line is one sample of a Gaussian, so no test can show that its fitted power is wrong."""
    power = gaussian.power_of(posterior.peaks)
    is_line = gaussian.width_of(posterior.peaks) * len(gates.window) / gates.folds < _LINE_BINS
    return np.vecdot(power, is_line) > _LINE_SHARE * power.sum(axis=2)


def _statistics(posterior: Posterior, gates: Gate) -> Statistics:
    """In single precision, so each beam is scaled to a fitted power of one."""
    beams = posterior.beams
    count, segments, pulses = gates.valid.shape
    x = beams.samples.reshape(count, -1, segments, pulses).swapaxes(1, 2)
    examples, kind = distinct(np.packbits(gates.valid.reshape(count, -1), axis=1))
    valid = gates.valid[examples, :, None]
    if gates.times is not None:
        x = on_grid(x, gates.times, len(gates.window))
        valid = on_grid(valid, gates.times, len(gates.window))
    span = x.shape[-1]
    points = 2 * fft.next_fast_len(span, real=True)

    fitted = _fitted_lags(posterior, -(-span // gates.folds))
    scale = 1 / fitted[..., :1].real
    lags = np.zeros((*fitted.shape[:2], span), np.complex64)
    lags[..., :: gates.folds] = fitted * scale
    pairs = fft.irfft(abs(fft.rfft(valid, points)) ** 2, points).sum(axis=1)[..., :span]
    pairs = pairs.astype(np.float32)[kind]
    products = lags * pairs
    independent = pairs[..., 0] ** 2 / trace_of_product(products, lags)  # (tr R)² / tr R²
    expected = fft.hfft(products, points)
    transform = fft.fft((x * np.sqrt(scale)[:, None]).astype(np.complex64), points)
    observed = (transform.real**2 + transform.imag**2).sum(axis=1)

    if beams.notch.any():
        # The filter has taken power from near zero frequency, and from any aliases of that.
        kept = fft.hfft(beams.projection(), points)
        is_clear = kept > _CLEAR_OF_THE_NOTCH * np.median(kept, axis=1, keepdims=True)
        is_clear = is_clear | (beams.notch == 0)[:, None]
        is_clear = is_clear[:, None, np.arange(points) * gates.folds % points]
        observed *= is_clear
        expected *= is_clear
    values = _compare(*by_beam(observed, expected, independent), segments * span / points, segments)
    return Statistics(*values.reshape(len(Statistics._fields), count, -1))


def _fitted_lags(posterior: Posterior, span: int) -> NDArray:
    """The autocorrelation (G, N, span) of each beam's echoes, noise and floor."""
    beams = posterior.beams
    lags = beams.receive(gaussian.autocorrelation(posterior.peaks, span))
    lags[..., : beams.noise.shape[2]] += beams.noise
    lags[..., 0] += beams.white_noise * (posterior.floor_over_noise - 1)
    return lags


@kernel
def _compare(
    observed: NDArray, expected: NDArray, independent: NDArray, samples: float, segments: int
) -> NDArray:
    """The `Statistics` (3, beams) of periodograms (beams, points).

    The power of each beam rests on this many `independent` samples (beams,), and each point holds
    this many `samples`. Bands start every half of their width.
    """
    beams, points = observed.shape
    out = np.zeros((3, beams))
    sums = np.zeros((3, 2 * points + 1))
    for beam in range(beams):
        for i in range(2 * points):
            k = i if i < points else i - points
            sums[0, i + 1] = sums[0, i] + observed[beam, k]
            sums[1, i + 1] = sums[1, i] + expected[beam, k]
            sums[2, i + 1] = sums[2, i] + expected[beam, k] ** 2
        seen, mean, _ = _band(sums, 0, points, samples, segments)
        out[2, beam] = abs(np.log((seen + 1e-30) / (mean + 1e-30))) * np.sqrt(independent[beam])
        width = _NARROWEST_BAND
        while width == _NARROWEST_BAND or width <= points // 3:
            starts = range(0, points, width // 2)
            highest = 0.0
            for i in starts:
                highest = max(highest, sums[1, i + width] - sums[1, i])
            negligible = _UNDER_THE_PEAK * highest + 1e-30
            apart = 0.0
            spread = 1e-30
            worst = 0.0
            for i in starts:
                seen, mean, count = _band(sums, i, width, samples, segments)
                apart += abs(seen - mean)
                spread += mean / np.sqrt(min(count, independent[beam]))
                ratio = (seen + negligible) / (mean + negligible)
                if count * (ratio - 1) ** 2 > 2 * worst * min(ratio, 1.0):  # which bounds it
                    worst = max(worst, count * (ratio - 1 - np.log(ratio)))
            if width == _NARROWEST_BAND:
                out[0, beam] = apart / spread
            out[1, beam] = max(out[1, beam], worst - _GROWTH * np.log(points / width / _MANY_BANDS))
            width *= _BAND_GROWTH
    return out


@inner_kernel
def _band(
    sums: NDArray, first: int, width: int, samples: float, segments: int
) -> tuple[float, float, float]:
    """ΣI and ΣE in a band, and its independent samples, from the running sums of I, E and E²."""
    seen = sums[0, first + width] - sums[0, first]
    mean = max(sums[1, first + width] - sums[1, first], 0.0)
    squares = max(sums[2, first + width] - sums[2, first], 0.0)
    return seen, mean, samples * mean**2 / (squares + 1e-30) + _END_SAMPLES * segments
