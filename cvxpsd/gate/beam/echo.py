"""One Gaussian echo on a single beam: the posterior of its moments, on a grid that zooms in."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from cvxpsd.gate.beam.dwell import WIDEST, WIDTH_STEP, Dwell, width_at

_POINTS = np.arange(9) - 4.0  # of the grid along each axis, in steps
_PASSES = 40  # of which two or three are usual, and twenty for a pure tone
_EDGE, _RESOLVED = 0.02, 0.55  # the most weight on a grid's edge, and the least spread, in steps
_SNR_RANGE = np.log([1e-2, 1e11])
_NARROWEST = 1e-7  # bins; even at that SNR, it cannot be told from a pure tone
# The priors on log width and log SNR go as these powers. The second holds if the noise is not
# known, and puts a noise that cannot be seen about 30 dB below the most that it could be.
_WIDTH_PRIOR, _SNR_PRIOR = 0.5, -0.15
_DOUBT = 7.0  # which 1% of Gaussian echoes pass
_STEADY = 0.2  # bins; a narrower echo does not fade within the dwell, so its power is as seen


class Echo(NamedTuple):
    power: float
    mean: float  # cycles per pulse
    width: float
    noise: float
    errors: NDArray  # the posterior's standard deviations of log power, mean and width
    evidence: float  # the log likelihood ratio against white noise
    doubt: float  # the same, of some band having another level, against this fit

    @property
    def fits(self) -> bool:
        return self.doubt < _DOUBT


class _Grid(NamedTuple):
    axes: NDArray  # (3, points): width number, log SNR and mean
    weight: NDArray  # (points, points, points), which sums to one
    noise: NDArray  # at each point
    cost: float  # the least negative log likelihood


def fit_echo(dwell: Dwell, noise: float | None, veil: float = 0.0) -> Echo:
    """The noise is fitted too, if it is None.

    A `veil` is more noise, imagined in both data and model, which hides the spectrum's tails.
    """
    axes, weight, levels, cost = _zoom(dwell, noise and noise + veil, veil)
    widths, snr, means = width_at(axes[0])[:, None, None], np.exp(axes[1])[:, None], axes[2]
    values = np.array(np.broadcast_arrays(np.log(levels * snr), means, widths, np.log(levels)))
    middle = values.reshape(4, -1) @ weight.ravel()
    errors = np.sqrt((values.reshape(4, -1) - middle[:, None]) ** 2 @ weight.ravel())
    log_power, mean, width, level = middle[0], middle[1], middle[2], np.exp(middle[3]) - veil
    if dwell.power > 2 * level:
        steady = np.exp(-((width * dwell.pulses / _STEADY) ** 2)) * (not dwell.filtered)
        log_power += steady * (np.log(dwell.power - level) - log_power)
    moments = np.exp(log_power), (mean + 0.5) % 1 - 0.5, width, level, errors[:3]
    if veil:
        return Echo(*moments, np.nan, np.nan)
    white = np.log(dwell.samples * dwell.power) if noise is None else dwell.power / noise
    i, j, k = np.unravel_index(weight.argmax(), weight.shape)
    ratios = dwell.ratios(int(axes[0, i]), snr[j, 0], means[k]) / levels[i, j, k]
    return Echo(*moments, dwell.samples * white - cost, _doubt(ratios, dwell.pieces.shape[1]))


def _zoom(dwell: Dwell, noise: float | None, veil: float) -> _Grid:
    """Move and scale each axis until it resolves the posterior and reaches its tails."""
    last = np.log(WIDEST * dwell.pulses / _NARROWEST) // WIDTH_STEP
    low, high = np.array([[0, last], _SNR_RANGE, [-np.inf, np.inf]]).T
    widest = np.append((high - low)[:2] / (len(_POINTS) - 1), 1 / len(_POINTS))
    centre, step = _first_guess(dwell, noise, veil)
    for _ in range(_PASSES):
        step = np.minimum(step, widest)
        step[0] = max(np.floor(step[0]), 1)
        centre = centre.clip(low + _POINTS[-1] * step, high - _POINTS[-1] * step)
        centre[0] = np.rint(centre[0])
        grid = _posterior(dwell, noise, veil, centre[:, None] + step[:, None] * _POINTS)
        shares = np.array([grid.weight.sum(axis=others) for others in ((1, 2), (0, 2), (0, 1))])
        middle = shares @ _POINTS
        spread = np.sqrt((shares @ _POINTS**2 - middle**2).clip(0))
        cut = (shares[:, 0] > _EDGE) & (grid.axes[:, 0] > low + step / 2)
        cut |= (shares[:, -1] > _EDGE) & (grid.axes[:, -1] < high - step / 2)
        cut[2] &= step[2] < widest[2]
        coarse = (spread < _RESOLVED) & (step > [1, 0, 0])
        if not (cut | coarse).any():
            break
        # A grid shrinks only once it has stopped moving, since the axes depend on each other.
        centre = centre + middle * step
        step = step * (1 + cut if cut.any() else np.where(coarse, spread.clip(0.3), 1))
    return grid


def _posterior(dwell: Dwell, noise: float | None, veil: float, axes: NDArray) -> _Grid:
    quadratic, logs = dwell.terms(axes[0].astype(int), np.exp(axes[1]), axes[2], veil)
    prior = -_WIDTH_PRIOR * WIDTH_STEP * axes[0, :, None, None]
    if noise is None:
        levels, cost = quadratic / dwell.samples, dwell.samples * np.log(quadratic) + logs
        prior = prior + _SNR_PRIOR * axes[1, :, None]
    else:
        levels, cost = np.full(quadratic.shape, noise), quadratic / noise + logs
    weight = np.exp(prior - cost - (prior - cost).max())
    return _Grid(axes, weight / weight.sum(), levels, cost.min())


def _first_guess(dwell: Dwell, noise: float | None, veil: float) -> tuple[NDArray, NDArray]:
    """Width number, log SNR and mean, much as pulse pair has them; and a step in each."""
    pulses = dwell.pulses
    lags = fft.ifft((abs(fft.fft(dwell.pieces.T, 2 * pulses)) ** 2).sum(axis=0))[:pulses]
    power = max(dwell.power + veil - (noise or 0), 0.1 * dwell.power)
    alike = abs(lags[1] / lags[0]) * pulses / (pulses - 1) * dwell.power / power
    width = np.clip(np.sqrt(-np.log(np.clip(alike, 0.1, 1)) / 2) / np.pi, 0.01, WIDEST)
    smooth = lags * np.exp(-2 * (np.pi * min(width, 0.1) * np.arange(pulses)) ** 2)
    mean = fft.fft(smooth, 8 * pulses).real.argmax() / (8 * pulses)
    centre = np.log(WIDEST / width) / WIDTH_STEP, np.log(power / noise) if noise else 5, mean
    # About the standard errors, which only saves passes.
    step = np.array([1.2 / WIDTH_STEP, 0.5 / np.sqrt(width), 0.35 * np.sqrt(width)])
    step /= np.sqrt(dwell.samples)
    return np.array(centre), step if noise else np.maximum(step, [0, 1.5, 0])


def _doubt(ratios: NDArray, trials: int) -> float:
    """The largest log likelihood ratio of a run of bins, of any length, having another level."""
    ratios, worst, size = np.where(np.isnan(ratios), 1, ratios), 0.0, 1
    while size <= len(ratios) // 2:
        mean = ratios.clip(1e-9) if size > 2 else ratios.clip(1)
        worst = max(worst, size * trials * float((mean - 1 - np.log(mean)).max()))
        ratios, size = (ratios + np.roll(ratios, size)) / 2, 2 * size
    return worst
