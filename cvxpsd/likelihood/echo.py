"""One Gaussian echo in each of many series: its moments, their errors, and whether it fits."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

from cvxpsd.likelihood.dwell import WIDEST, WIDTH_STEP, Dwell, width_at
from cvxpsd.likelihood.posterior import Posterior, zoom

_DOUBT = 7.0  # which 1% of Gaussian echoes pass
_STEADY = 0.2  # bins; a narrower echo does not fade within the dwell, so its power is as seen
_RIVALS, _RIVAL = 3, 0.45  # aliases that are tried, at most, if they reach this share of the peak


class Echo(NamedTuple):
    """Each is (S,). Frequencies are in cycles for one of the Dwell's steps."""

    power: NDArray
    mean: NDArray
    width: NDArray
    noise: NDArray
    errors: NDArray  # (S, 3): the spread of log power, mean and width about the likeliest alias
    astray: NDArray  # the variance that the other aliases add to the mean
    evidence: NDArray  # the log likelihood ratio against white noise
    peak: NDArray  # (S, 4): the likeliest width's number, log SNR, mean and noise

    @property
    def moments(self) -> NDArray:
        """Log power, mean and width: (3, S)."""
        return np.array([np.log(self.power), self.mean, self.width])

    @property
    def spread(self) -> NDArray:
        """Their standard errors."""
        return np.sqrt(self.errors.T**2 + np.outer([0, 1, 0], self.astray))


def fit_echo(dwell: Dwell, noise: NDArray | None) -> Echo:
    """The noise is fitted too, if it is None."""
    rows, centre, step = _first_guesses(dwell, noise)
    level = None if noise is None else noise[rows]
    found = zoom(dwell[rows], level, np.zeros(len(rows)), centre, step)
    if len(rows) == len(dwell.x):
        return _echo(dwell, found, noise, 0.0, np.zeros(len(rows)))
    order = np.lexsort((-found.mass, rows))
    best = order[np.searchsorted(rows[order], np.arange(len(dwell.x)))]
    odds = np.exp(found.mass - found.mass[best][rows])
    apart = around(found.peak[:, 2] - found.peak[best, 2][rows])
    astray = np.bincount(rows, odds * apart**2) / np.bincount(rows, odds)
    return _echo(dwell, Posterior(*(x[best] for x in found)), noise, 0.0, astray)


def refit_veiled(dwell: Dwell, echo: Echo, veil: NDArray) -> Echo:
    """With more noise, imagined in both data and model, which hides the spectrum's tails."""
    noise = echo.noise + veil
    centre = np.array([_number(echo.width * dwell.shortest), np.log(echo.power / noise), echo.mean])
    step = echo.errors[:, [2, 0, 1]] * (2.4, 1.1, 1.5)  # about what they will be, to save passes
    step[:, 0] = (step[:, 0] / echo.width).clip(max=0.6) / WIDTH_STEP
    found = zoom(dwell, noise, veil, centre.T, step.clip((1, 1e-3, 1e-12)))
    return _echo(dwell, found, noise, veil, echo.astray)


def around(cycles: NDArray) -> NDArray:
    return (cycles + 0.5) % 1 - 0.5


def _number(width: NDArray) -> NDArray:
    return np.log(WIDEST / width) / WIDTH_STEP


def _echo(
    dwell: Dwell, found: Posterior, noise: NDArray | None, veil: NDArray | float, astray: NDArray
) -> Echo:
    values = found.axes[:, [1, 2, 0]]
    values[:, 2] = width_at(values[:, 2]) / dwell.shortest
    shares = found.shares[:, [1, 2, 0]]
    middle = np.vecdot(values, shares)
    errors = np.sqrt(np.vecdot((values - middle[..., None]) ** 2, shares))
    (log_snr, mean, width), level = middle.T, np.exp(found.level) - veil
    log_power, seen = log_snr + found.level, np.maximum(dwell.power - level, level)
    steady = np.exp(-((width * dwell.span / _STEADY) ** 2)) * (seen > level) * (not dwell.filtered)
    power = np.exp(log_power + steady * (np.log(seen) - log_power))
    white = np.log(dwell.samples * dwell.power) if noise is None else dwell.power / noise
    evidence = dwell.samples * white - found.cost
    return Echo(power, around(mean), width, level, errors, astray, evidence, found.peak)


def _first_guesses(dwell: Dwell, noise: NDArray | None) -> tuple[NDArray, NDArray, NDArray]:
    """Which series each is for; its centre, much as pulse pair has it; and a step on each axis.

    Uneven pulses make an echo look much like its aliases, so a series may have several.
    """
    span, shortest = dwell.span, dwell.shortest
    lags, pairs, size = 0, 0, fft.next_fast_len(2 * span)
    for times, unknown, places in dwell.groups:
        x = np.zeros((len(dwell.x), len(places), size), complex)
        x[..., times] = dwell.x[:, places]
        x = fft.fft(x, overwrite_x=True)
        lags = lags + fft.ihfft((x.real**2 + x.imag**2).sum(axis=1))[:, :span]
        there = abs(unknown).max(axis=0, initial=0) < 1
        pairs += len(places) * (np.diff(times[there]) == shortest).sum()
    assert isinstance(lags, np.ndarray)
    power = np.maximum(dwell.power - (0 if noise is None else noise), 0.1 * dwell.power) + 1e-300
    alike = abs(lags[:, shortest]) / max(pairs, 1) / power
    width = (np.sqrt(-np.log(alike.clip(0.1, 1)) / 2) / np.pi).clip(0.01, WIDEST)
    decay = 2 * (np.pi * width.clip(max=0.15)[:, None] / shortest * np.arange(span)) ** 2
    smooth = fft.hfft(lags * np.exp(-decay.clip(max=50)), 3 * size)
    rows, bins = np.arange(len(smooth)), smooth.argmax(axis=1)
    if any(group.times[-1] >= len(group.times) for group in dwell.groups):
        peaks = smooth * (smooth >= np.maximum(np.roll(smooth, 1, 1), np.roll(smooth, -1, 1)))
        bins = np.argsort(-peaks, axis=1)[:, :_RIVALS]
        heights = np.take_along_axis(peaks, bins, axis=1)
        rows, rank = np.nonzero(heights >= _RIVAL * heights[:, :1])
        bins = bins[rows, rank]
    log_snr = np.full(len(power), 5.0) if noise is None else np.log(power / noise)
    # About the standard errors, which only saves passes.
    step = np.array([1.3 / WIDTH_STEP + 0 * width, 0.55 / width**0.5, 0.4 * width**0.5 / shortest])
    step = (step.T / np.sqrt(dwell.samples)).clip((0, 1.5 * (noise is None), 0))
    return rows, np.array([_number(width)[rows], log_snr[rows], bins / (3 * size)]).T, step[rows]


def fits(dwell: Dwell, echo: Echo, veiled: bool = False) -> NDArray:
    """Whether no run of bins, of any length, is much likelier to have another level.

    If the echo was fitted under a veil, only a higher level counts.
    """
    ratios, trials = whitened_spectrum(dwell, echo), sum(len(g.places) for g in dwell.groups)
    sent = min(max(len(group.times) for group in dwell.groups) / dwell.span, 1)
    worst, size = np.zeros(len(ratios)), 1
    while size <= dwell.span // 2:
        loss = special.kl_div(1, ratios.max(axis=1).clip(1))
        if not veiled and size * sent > 2:
            loss = np.maximum(loss, special.kl_div(1, ratios.min(axis=1).clip(1e-9, 1)))
        worst = np.maximum(worst, max(size * sent, 1) * trials * loss)
        ratios, size = (ratios + np.roll(ratios, size, axis=1)) / 2, 2 * size
    return worst < _DOUBT


def whitened_spectrum(dwell: Dwell, echo: Echo) -> NDArray:
    """|aᴴR⁻¹x|² / aᴴR⁻¹a at each bin (S, span), counted from the mean. The model expects one."""
    heard, expected = np.zeros((2, len(dwell.x), dwell.span))
    snr = np.exp(echo.peak[:, 1])
    for parts in dwell.parts(echo.peak[:, 0].astype(int), echo.peak[:, 2]):
        weights = 1 / (1 + snr[parts.rows, None] * parts.values)
        waves = np.zeros((len(parts.values), dwell.span))
        waves[:, parts.group.times] = parts.vectors
        waves = fft.fft(waves)
        seen, lost = (
            (abs((x * np.sqrt(weights)[:, None]).reshape(-1, len(waves)) @ waves) ** 2)
            .reshape(*x.shape[:2], dwell.span)
            .sum(axis=1)
            for x in parts.weighed(weights)
        )
        whole = weights @ abs(waves) ** 2
        heard[parts.rows] += seen
        expected[parts.rows] += len(parts.group.places) * (whole - lost) * (lost < 0.999999 * whole)
    return np.where(expected > 0, heard / (expected + 1e-300) / echo.peak[:, 3:], 1)
