"""Ground clutter: whether a beam holds any, and the order of the regression filter that removes it.

As in GMAP (Siggia and Passarelli 2004), the spectrum near zero velocity is taken to be a narrow
Gaussian of clutter, a wider one of weather, and a flat floor. A beam holds clutter if its samples
are far likelier with the first than without. The filter then projects out polynomials in time
(Torres and Zrnić 1999), until the clutter has sunk under the other two.

The likelihood is that of the energies in polynomials of rising degree, taken to be independent.
They resolve a third of a bin. Each is tapered, so that strong weather leaks little into them, and
is still blind to every polynomial of lower degree.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

DEFAULT_WIDTH = 0.0075  # of the widest clutter expected, in cycles per pulse: 0.3 m/s on the PAWR
_EXTENT = 5.7  # widths, within which a Gaussian line falls by 70 dB
_GUARD = 4  # orders past the clutter, which show the weather's level

# The spectra that are tried. Widths and means are in units of the widest clutter's width, and
# heights are over the floor.
_CLUTTER_WIDTHS = 0.0, 0.35, 0.65, 1.0
_CLUTTER_HEIGHTS = np.logspace(0.5, 12.5, 13)
_WEATHER_WIDTHS = 1.7, 2.8, 5.0
_WEATHER_MEANS = 0.0, 3.0, 7.0, 13.0, 22.0
_WEATHER_HEIGHTS = np.logspace(1, 7, 7)
_NARROWEST_BINS = 0.1  # the least that the widest clutter's width is taken to be, as a unit

# Log likelihood ratios. Weather at zero velocity gives the first for clutter in 3% of gates.
# An echo that does not give the second for weather is as likely to be clutter.
_SURE_OF_CLUTTER = 3.0
_SURE_OF_UNLIKE_CLUTTER = 4.5
_SURE_OF_WEATHER = 0.5
_NEIGHBOURS = 3  # beams on each side, over which one patch of ground may spread
# Of the weather and the floor. What an array leaves harms a few beams, and its notch harms all.
_REMOVED_TO = 0.1
_ARRAY_REMOVED_TO = 10.0
_MIN_BRIGHTNESS = 10.0  # times the least of a beam's energies, which its first two must have
_IN_THE_NOTCH = 0.1  # of the weather's height: with more at zero velocity, a filter would harm it
_FIRST_ORDERS = 0.1  # of the widest clutter's energy, which each of the first orders holds
_AT_ONCE = 64  # beams, whose scores for every spectrum fit the cache


def polynomial_basis(valid: NDArray, count: int, times: NDArray | None = None) -> NDArray:
    """Polynomials of rising degree, times `valid` (L,) and orthonormal: (L, count)."""
    time = np.linspace(-1, 1, len(valid)) if times is None else 2 * times / times[-1] - 1
    series = np.zeros((count, len(valid)))
    series[:1] = valid / np.linalg.norm(valid)
    for i in range(1, count):  # Arnoldi, since a Vandermonde matrix loses its rank
        new = time * series[i - 1]
        for _ in range(2):
            new -= series[:i].T @ (series[:i] @ new)
        series[i] = new / np.linalg.norm(new)
    return series.T


class Decision(NamedTuple):
    """For each beam.

    Attributes:
        order: of the filter that it needs. It is zero if there is no clutter.
        has_slow_weather: whether weather lies at zero velocity, where a filter would take it.
    """

    order: NDArray
    has_slow_weather: NDArray


class Detector:
    """For dwells with these `valid` pulses (J, L) at these `times`, and clutter up to this `width`.

    Attributes:
        highest: the order of the widest filter.
        first_orders: that of the narrowest, which takes clutter that is too weak to see.
        polynomials: (J, L, highest), that the filter projects out.
    """

    def __init__(self, valid: NDArray, times: NDArray, width: float) -> None:
        span = times.max() + 1
        usable = int(valid.sum(axis=1).min())
        # Degree d reaches d / πL cycles a pulse.
        degrees = math.ceil(_EXTENT * math.pi * width * span) + 2
        self.highest = min(degrees, usable // 2, usable - _GUARD)
        count = self.highest + _GUARD
        plain = np.array(
            [polynomial_basis(known, count, at) for known, at in zip(valid, times, strict=True)]
        )
        self.polynomials = plain[..., : self.highest]
        self.tapered = np.array(
            [_tapered(known, count, at) for known, at in zip(valid, times, strict=True)]
        )

        unit = max(width, _NARROWEST_BINS / span)
        line_widths = width * np.array(_CLUTTER_WIDTHS)
        lines, in_plain = (
            _energies(each[0], times[0], line_widths) for each in (self.tapered, plain)
        )
        widest = in_plain[-1]
        self.first_orders = min(np.sum(widest > _FIRST_ORDERS * widest.sum()), self.highest) or 1
        clutter = _at_heights(lines / in_plain[:, :1], _CLUTTER_HEIGHTS)
        self.clutter_in_plain = _at_heights(in_plain / in_plain[:, :1], _CLUTTER_HEIGHTS)

        widths, means = (
            unit * each.ravel() for each in np.meshgrid(_WEATHER_WIDTHS, _WEATHER_MEANS)
        )
        peaks = _energies(self.tapered[0], times[0], widths, means)
        power_at_height_one = np.sqrt(2 * np.pi) * widths * span / valid[0].sum()
        peaks *= power_at_height_one[:, None]
        self.weather = 1 + _at_heights(peaks, _WEATHER_HEIGHTS)
        is_slow = np.exp(-((means / widths) ** 2) / 2) > _IN_THE_NOTCH
        self.is_slow = np.append(False, is_slow.repeat(len(_WEATHER_HEIGHTS)))
        models = (clutter[:, None] + self.weather).reshape(-1, count)
        self.weights = [_weights(models), _weights(models[:, 1:])]

    def __call__(self, beams: NDArray) -> Decision:
        """Decide for the beams (G, C, J, B, L) of G gates. Each field is (G, B)."""
        coefficients = beams @ self.tapered
        decision = self._from_energy((abs(coefficients) ** 2).sum(axis=(1, 2)), _SURE_OF_CLUTTER)
        if beams.shape[1] == 1:
            return decision
        # Weather is alike in H and V, and clutter is not. So it shows in what H does not predict.
        unlike = _unpredicted(coefficients[:, 0], coefficients[:, 1], self.first_orders)
        order = self._from_energy(unlike, _SURE_OF_UNLIKE_CLUTTER).order
        return decision._replace(order=np.maximum(decision.order, order))

    def _from_energy(self, energy: NDArray, sure: float) -> Decision:
        """From the energies (G, B, K), and the log likelihood ratio that clutter needs."""
        shape = energy.shape[:2]
        # Of many beams, some would pass by chance. Away from the brightest, more is asked.
        brightest = energy[..., 1:3].sum(axis=2).argmax(axis=1)
        is_away = abs(np.arange(shape[1]) - brightest[:, None]) > _NEIGHBOURS
        threshold = sure + np.log(shape[1]) * is_away.ravel()
        energy = energy.reshape(-1, energy.shape[-1])
        energy = (energy / (energy.max(axis=1, keepdims=True) + 1e-300)).clip(1e-16)
        left = _REMOVED_TO if shape[1] == 1 else _ARRAY_REMOVED_TO
        order, has_slow_weather = self._decide(energy, 0, threshold, left)
        # A DC offset may be far stronger than the clutter, so look again without the constant.
        # Where there is one kind of clutter, the other is as likely as not.
        again = order > 0
        lowered = threshold[again] - _SURE_OF_CLUTTER
        beyond, has_slow_weather[again] = self._decide(energy[again], 1, lowered, left)
        order[again] = np.maximum(order[again], beyond)
        return Decision(order.reshape(shape), has_slow_weather.reshape(shape))

    def _decide(self, energy: NDArray, first: int, threshold: NDArray, left: float) -> Decision:
        """From the energies (S, K) in the polynomials from degree `first` on.

        Clutter needs a log likelihood ratio over `threshold` (S,), and is removed until it is this
        share of what is `left`.
        """
        energy = energy[:, first:]
        decision = Decision(np.zeros(len(energy), int), np.zeros(len(energy), bool))
        is_bright = energy[:, :2].mean(axis=1) > _MIN_BRIGHTNESS * energy.min(axis=1)
        for start in range(0, is_bright.sum(), _AT_ONCE):
            rows = np.flatnonzero(is_bright)[start : start + _AT_ONCE]
            scores = energy[rows].astype(np.float32) @ self.weights[first]
            scores = scores.reshape(len(rows), -1, len(self.weather))
            by_weather = scores.min(axis=1)
            best = by_weather.min(axis=1)
            for_clutter = energy.shape[1] * np.log(scores[:, 0].min(axis=1) / best)
            for_weather = energy.shape[1] * np.log(by_weather[:, ~self.is_slow].min(axis=1) / best)
            weather = by_weather.argmin(axis=1)
            clutter = scores[np.arange(len(rows)), :, weather].argmin(axis=1)
            clutter *= for_clutter > threshold[rows]
            is_above = self.clutter_in_plain[clutter] > left * self.weather[weather]
            last = (is_above * np.arange(1, is_above.shape[1] + 1)).max(axis=1)
            decision.order[rows] = last.clip(max=self.highest)
            decision.has_slow_weather[rows] = for_weather > _SURE_OF_WEATHER
        return decision


def detector_for(valid: NDArray, times: NDArray | None, width: float) -> Detector:
    times = np.indices(valid.shape)[1] if times is None else times
    return _cached(len(valid), valid.tobytes(), times.astype(int).tobytes(), width)


@lru_cache(8)
def _cached(segments: int, valid: bytes, times: bytes, width: float) -> Detector:
    shape = segments, -1
    return Detector(
        np.frombuffer(valid, bool).reshape(shape), np.frombuffer(times, int).reshape(shape), width
    )


def _unpredicted(h: NDArray, v: NDArray, first: int) -> NDArray:
    """The energies (G, B, K) of V's coefficients (G, J, B, K), less their regression on H's.

    The regression leaves out the degrees below `first`, which hold most of any clutter.
    """
    energy = (abs(h) ** 2).sum(axis=1)[..., first:]
    cross = (v * h.conj()).sum(axis=1)[..., first:]
    ratio = cross.sum(axis=2) / (energy.sum(axis=2) + 1e-300)
    return (abs(v - ratio[:, None, :, None] * h) ** 2).sum(axis=1)


def _tapered(valid: NDArray, count: int, times: NDArray) -> NDArray:
    """Gegenbauer's polynomials times their weight (L, count), each of length one."""
    time = (2 * times - times[-1]) / (times[-1] + 2)
    root = valid * (1 - time**2)
    series = root[:, None] * polynomial_basis(root, count, times)
    return series / np.linalg.norm(series, axis=0)


def _energies(
    series: NDArray, times: NDArray, widths: NDArray, means: NDArray | float = 0.0
) -> NDArray:
    """The energy (peaks, K) that Gaussian peaks of power one have in each of the series (L, K)."""
    span = times[-1] + 1
    on_grid = np.zeros((series.shape[1], 2 * span))
    on_grid[:, times] = series.T
    products = fft.irfft(abs(fft.rfft(on_grid)) ** 2)[:, :span]
    products[:, 1:] *= 2
    lags = np.arange(span)
    correlation = np.exp(-2 * (np.pi * np.outer(widths, lags)) ** 2)
    correlation *= np.cos(2 * np.pi * np.outer(means, lags))
    return (correlation @ products.T).clip(1e-15 * len(times))


def _at_heights(shapes: NDArray, heights: NDArray) -> NDArray:
    """Nothing; and then each of the shapes (S, K) at each height."""
    scaled = (shapes[:, None] * heights[:, None]).reshape(-1, shapes.shape[1])
    return np.vstack([np.zeros(shapes.shape[1]), scaled])


def _weights(models: NDArray) -> NDArray:
    """Weights (K, models) on the energies, whose sum is least for the likeliest model (models, K).

    Energies are exponential. If a model is scaled to a geometric mean of one, its log likelihood at
    its best size is −K log Σ energy / model. So one matrix product tries them all.
    """
    geometric_mean = np.exp(np.log(models).mean(axis=1, keepdims=True))
    return np.ascontiguousarray((geometric_mean / models).T, np.float32)
