"""Clean gates in, their fields out: the noise, the method, its assessment and the moments."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.method import Estimate, FitCheck
from cvxpsd.radar.methods.table import METHODS
from cvxpsd.radar.pipeline.assessment import assess
from cvxpsd.radar.pipeline.detection import holds_only_noise
from cvxpsd.radar.pipeline.job import Job
from cvxpsd.radar.pipeline.misfit import Misfit, misfit
from cvxpsd.radar.pipeline.noise import Noise, measure_noise, settled, under_clutter
from cvxpsd.radar.pipeline.report import report, report_polarimetry
from cvxpsd.radar.pipeline.status import Cause, Status
from cvxpsd.radar.preprocessing.correction import Correction, with_leakage
from cvxpsd.radar.preprocessing.gate import Gate
from cvxpsd.radar.support.batches import take

_MAX_ABSORBED = 0.5  # of the noise, by gains that were fitted to the gate

Values = dict[str, Any]


def measure(
    job: Job, channels: list[Gate], corrections: list[Correction], given: NDArray, removed: NDArray
) -> Iterator[tuple[NDArray, Values]]:
    """Yield some rows of the gates, with their fields. A gate whose arithmetic fails is left out.

    Args:
        job: the settings.
        channels: G stacked gates for each polarisation, as the method fits them.
        corrections: of the same gates, for each polarisation.
        given: (G, polarisations), the noise of a sample as recorded; NaN where it is not known.
        removed: (G,), the power that the clutter filter took from one.
    """
    method = METHODS[job.method]
    gates = channels[0]
    h = corrections[0]
    noises = [_noise(each, level) for each, level in zip(corrections, given.T, strict=True)]

    before_fit = _misfit_before_fit(gates, corrections, noises, given)
    noises[0] = under_clutter(noises[0], h.gate, removed)
    quiet = holds_only_noise(h.gate, noises[0]) & (before_fit.cause == Cause.NONE)
    # A user who sets a method's parameters gets that method's answer, whatever the gate holds.
    solved = (h.gate.power > 0) & (~quiet | bool(job.parameters))
    if not method.fits_noise:
        channel_by_channel = zip(noises, corrections, np.isfinite(given).T, strict=True)
        noises = [
            settled(noise, each.gate, solved, is_given)
            for noise, each, is_given in channel_by_channel
        ]

    # The noise is reported as recorded. Dividing the elements by their gains has scaled it.
    noise_gain = h.noise_gain if gates is h.gate else 1.0
    as_fitted = [
        noise
        if channel is each.gate
        else noise.scaled(1 / each.noise_gain)._replace(level=noise.level)
        for noise, channel, each in zip(noises, channels, corrections, strict=True)
    ]
    noise = as_fitted[0]
    if method.corrected:
        gates = with_leakage(gates, noise.usable)
    for rows, fitted, estimate in _estimates(job, gates, noise.known, solved):
        in_doubt = noise.in_doubt[rows]
        assumed = np.where(solved[rows], noise.known[rows], noise.usable[rows])
        level = np.where(in_doubt, assumed * estimate.floor_over_noise()[:, 0], noise.usable[rows])
        assessment = assess(fitted, estimate, assumed, level, removed[rows], in_doubt)
        verdict = take(before_fit, rows).join(assessment.misfit)
        is_hidden = estimate.spectrum.any(axis=(1, 2)) & ~assessment.spectrum.any(axis=(1, 2))

        values = estimate.outputs | report(job.radar, fitted, assessment, estimate, level)
        values |= {
            "status": _status(estimate, verdict, has_echo=solved[rows] & ~is_hidden),
            "misfit": verdict.share,
            "misfit_cause": verdict.cause,
            "gain_error": h.elements.error,
            "noise": np.where(
                in_doubt & np.isnan(given[rows, 0]), level / noise_gain, noises[0].level[rows]
            ),
            "floor": assessment.floor / noise_gain,
            "dynamic_range": assessment.dynamic_range,
            "clutter_power": assessment.clutter.power,
            "clutter_ratio": assessment.clutter.ratio,
        }
        if len(corrections) > 1:
            values |= _polarimetry(
                job,
                [each[rows] for each in channels],
                [take(each, rows) for each in as_fitted],
                estimate,
                assessment.check,
                detected=~np.isnan(values["spectrum_width"]),
            )
        finite = np.isfinite(estimate.spectrum).all(axis=(1, 2))
        yield rows[finite], {name: x[finite] if np.ndim(x) else x for name, x in values.items()}


def _misfit_before_fit(
    gates: Gate, corrections: list[Correction], noises: list[Noise], given: NDArray
) -> Misfit:
    """That of H as the method fits it, joined with that of V."""
    is_given = ~np.isnan(given)
    of_h = misfit(gates, corrections[0], noises[0].usable, is_given[:, 0])
    if len(corrections) == 1:
        return of_h
    v = corrections[1]
    return of_h.join(misfit(v.gate, v, noises[1].usable, is_given[:, 1]))


def _noise(correction: Correction, given: NDArray) -> Noise:
    """On the corrected gates, but with its `level` as recorded."""
    gates = correction.gate
    unknown = np.isnan(given)
    noise = measure_noise(gates, given * correction.noise_gain)
    # Gains that were fitted to the gate have absorbed some of its noise.
    absorbed = np.minimum(correction.elements.absorbed / gates.samples, _MAX_ABSORBED)
    noise = noise.scaled(np.where(unknown, 1 / (1 - absorbed), 1))
    return noise._replace(level=np.where(unknown, noise.level / correction.noise_gain, given))


def _status(estimate: Estimate, verdict: Misfit, has_echo: NDArray) -> NDArray:
    status = np.where(has_echo, Status.OK, Status.NOISE_ONLY)
    status = np.where(verdict.cause, Status.MISFIT, status)
    return np.where(estimate.converged, status, Status.NOT_CONVERGED)


def _polarimetry(
    job: Job,
    gates: list[Gate],
    noises: list[Noise],
    estimate: Estimate,
    check: FitCheck,
    detected: NDArray,
) -> Values:
    """The fields of H and V together, for the user's sources that are `detected` (G, N)."""
    noise_v = noises[1]
    if not detected.any():
        return {"noise_v": noise_v.level}
    channels = [with_leakage(each, noise.usable) for each, noise in zip(gates, noises, strict=True)]
    known = [noise.known for noise in noises]
    measured, fitted = estimate.polarimetry(channels, known, job.delay, check)
    values = report_polarimetry(job.radar, channels[0], measured, detected)
    values["noise_v"] = np.where(noise_v.in_doubt & detected[:, 0], fitted, noise_v.level)
    return values


def _estimates(
    job: Job, gates: Gate, noise: NDArray, solved: NDArray
) -> Iterator[tuple[NDArray, Gate, Estimate]]:
    """Run the method on the `solved` gates (G,). Yield rows, their gates and their Estimate."""
    method = METHODS[job.method]
    rows = np.flatnonzero(solved)
    quiet = np.flatnonzero(~solved)
    if len(quiet):
        nothing = np.zeros((len(quiet), gates.array.steering.shape[1], len(job.window)))
        yield quiet, gates[quiet], Estimate(nothing)
    if method.batched and len(rows):
        some = gates[rows]
        yield rows, some, method.run(some, noise[rows], **job.parameters)
        return
    for i in rows:
        with suppress(np.linalg.LinAlgError):
            estimate = method.run(gates[i], float(noise[i]), **job.parameters)
            row = np.array([i])
            yield row, gates[row], replace(estimate, spectrum=estimate.spectrum[None])
