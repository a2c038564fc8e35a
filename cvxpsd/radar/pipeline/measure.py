"""Clean gates in, their outputs out: noise, the chosen method, its judgement and the moments."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.method import Estimate
from cvxpsd.radar.methods.table import METHODS
from cvxpsd.radar.pipeline.assessment import assess
from cvxpsd.radar.pipeline.detection import holds_only_noise
from cvxpsd.radar.pipeline.job import Job
from cvxpsd.radar.pipeline.misfit import Misfit, misfit
from cvxpsd.radar.pipeline.noise import Noise, measure_noise, settled, with_raised_floors
from cvxpsd.radar.pipeline.report import report, report_polarimetry
from cvxpsd.radar.pipeline.status import Status
from cvxpsd.radar.polarimetry import polarimetry, usual_polarimetry
from cvxpsd.radar.preprocessing.correction import Correction, with_leakage
from cvxpsd.radar.preprocessing.gate import Gate
from cvxpsd.radar.support.batches import take

Values = dict[str, Any]


def measure(
    job: Job, gates: Gate, corrections: list[Correction], given: NDArray, removed: NDArray
) -> Iterator[tuple[NDArray, Values]]:
    """Some rows of the gates, with their outputs. A gate whose arithmetic fails is left out.

    Args:
        job: the settings.
        gates: G stacked gates of H, as the method fits them.
        corrections: of the same gates, for each polarisation.
        given: (G, polarisations), the noise of a sample as recorded; NaN where it is not known.
        removed: (G,), the power that the clutter filter took from one.
    """
    first = corrections[0]
    method = METHODS[job.method]
    noises = [_noise(each, level) for each, level in zip(corrections, given.T, strict=True)]
    noises[0] = with_raised_floors(noises[0], first.gate)
    before = misfit(gates, first, noises[0].usable, ~np.isnan(given[:, 0]))
    for other, noise, level in zip(corrections[1:], noises[1:], given.T[1:], strict=True):
        before = before.join(misfit(other.gate, other, noise.usable, ~np.isnan(level)))
    quiet = holds_only_noise(first.gate, noises[0]) & (before.cause == 0)
    # A user who sets a method's parameters gets that method's answer, whatever the gate holds.
    solved = (first.gate.power > 0) & (~quiet | bool(job.parameters))
    if not method.errors:  # the default fits a single beam's noise itself
        noises = [
            settled(noise, each.gate, solved, quickly=method.batched)
            for noise, each in zip(noises, corrections, strict=True)
        ]

    # The noise is reported as recorded. Dividing the elements by their gains has scaled it.
    noise_gain = first.noise_gain if gates is first.gate else 1.0
    noise = noises[0].scaled(noise_gain / first.noise_gain)
    gates = with_leakage(gates, noise.usable) if method.corrected else gates
    for rows, fitted, estimate in _estimates(job, gates, noise.known, solved):
        assumed = np.where(solved[rows], noise.known[rows], noise.floor[rows])
        level = noise.usable[rows]
        if estimate.posterior is not None:
            with_floor = assumed * estimate.posterior.floor_over_noise[:, 0]
            level = np.where(noise.in_doubt[rows], with_floor, level)
        judged = assess(fitted, estimate, assumed, level, removed[rows])
        verdict = take(before, rows).join(judged.misfit)
        has_echo = solved[rows] & (
            judged.spectrum.any(axis=(1, 2)) | ~estimate.spectrum.any(axis=(1, 2))
        )
        values = estimate.chosen | report(job.radar, fitted, judged, estimate, level)
        values |= {
            "status": _status(estimate, verdict, has_echo),
            "misfit": verdict.share,
            "misfit_cause": verdict.cause,
            "gain_error": first.elements.error,
            "noise": np.where(noise.in_doubt[rows], level / noise_gain, noises[0].level[rows]),
            "floor": judged.floor / noise_gain,
            "dynamic_range": judged.dynamic_range,
            "clutter_power": judged.clutter.power,
            "clutter_ratio": judged.clutter.ratio,
        }
        if len(corrections) > 1:
            values["noise_v"] = noises[1].level[rows]
            detected = ~np.isnan(values["spectrum_width"])
            if detected.any():
                own = [take(each, rows) for each in noises]
                channels = [
                    with_leakage(each.gate[rows], its.usable)
                    for each, its in zip(corrections, own, strict=True)
                ]
                values |= _polarimetry(job, channels, own, estimate, detected, judged.inflation)
        sound = np.isfinite(estimate.spectrum).all(axis=(1, 2))
        yield rows[sound], {name: x[sound] if np.ndim(x) else x for name, x in values.items()}


def _noise(correction: Correction, given: NDArray) -> Noise:
    """On the corrected gates, but with its `level` as recorded."""
    gates = correction.gate
    unknown = np.isnan(given)
    noise = measure_noise(gates, given * correction.noise_gain)
    # Gains that were fitted to the gate have absorbed some of its noise.
    absorbed = np.minimum(correction.elements.absorbed / gates.samples, 0.5)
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
    detected: NDArray,
    inflation: NDArray,
) -> Values:
    """The default method's peaks give better weights than the usual ones, which are all alike."""
    if estimate.posterior is None:
        levels = [each.usable for each in noises]
        measured = usual_polarimetry(gates, levels, estimate.spectrum, job.delay)
        return report_polarimetry(job.radar, gates[0], measured, detected, 1.0)
    known = [each.known for each in noises]
    measured, floor_v = polarimetry(gates, known, estimate.posterior, job.delay)
    values = report_polarimetry(job.radar, gates[0], measured, detected, inflation)
    fitted = floor_v[:, 0] * gates[1].array.gain[0]
    return values | {
        "noise_v": np.where(noises[1].in_doubt & detected[:, 0], fitted, noises[1].level)
    }


def _estimates(
    job: Job, gates: Gate, noise: NDArray, solved: NDArray
) -> Iterator[tuple[NDArray, Gate, Estimate]]:
    """Run the method on the `solved` gates (G,). Yield rows, their gates and their Estimate."""
    method = METHODS[job.method]
    rows = np.flatnonzero(solved)
    quiet = np.flatnonzero(~solved)
    if len(quiet):
        nothing = np.zeros((len(quiet), gates.array.steering.shape[1], len(job.window)))
        yield quiet, gates[quiet], Estimate(nothing, {})
    if method.batched and len(rows):
        some = gates[rows]
        yield rows, some, method.run(some, noise[rows], **job.parameters)
        return
    for i in rows:
        with suppress(np.linalg.LinAlgError):
            estimate = method.run(gates[i], float(noise[i]), **job.parameters)
            row = np.array([i])
            yield row, gates[row], estimate._replace(spectrum=estimate.spectrum[None])
