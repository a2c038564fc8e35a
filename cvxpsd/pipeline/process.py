"""Raw gates in, plain arrays out: cleaning, noise, the chosen method and the moments.

Gates go through in batches. Those that need the same treatment stay together, and the few that
need their own, for a hole or a flaw, go on as batches of one.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.array.correction import Correction, correct_each, with_spill
from cvxpsd.array.gate import Gate
from cvxpsd.array.sky import sky_of
from cvxpsd.diagnostics.detection import holds_only_noise
from cvxpsd.diagnostics.misfit import misfit
from cvxpsd.estimators.method import Estimate
from cvxpsd.estimators.noise import estimate_noise
from cvxpsd.estimators.polarimetry import polarimetry
from cvxpsd.estimators.refined.estimator import fit_peaks
from cvxpsd.estimators.table import METHODS
from cvxpsd.likelihood.beams import Beams
from cvxpsd.likelihood.noise import DEEPEST
from cvxpsd.pipeline.job import Job, Status
from cvxpsd.pipeline.report import report, report_polarimetry
from cvxpsd.radar.geometry import noise_levels
from cvxpsd.screening.screen import Screened, screen
from cvxpsd.support.threads import one_blas_thread

_BATCH = 2**17  # samples; more would leave the cache

Values = dict[str, Any]


def batch_size(job: Job, pulses: int) -> int:
    return max(1, _BATCH // (max(job.radar.shape) * pulses))


def process(job: Job, iq: NDArray, noise: NDArray | float) -> dict[str, NDArray]:
    """Estimate each gate of iq (..., C, M, pulses), which has C polarisations.

    `noise` (...) is that of the first, and NaN where it is not known.
    """
    shape, size = iq.shape[:-3], batch_size(job, iq.shape[-1])
    iq, pair = iq.reshape(-1, *iq.shape[-3:]), noise_levels(job.radar)
    out = job.blank((len(iq),))
    noises = np.outer(
        np.broadcast_to(noise, shape), pair / pair[0] if pair[0] > 0 else np.ones(len(pair))
    )
    with one_blas_thread:
        for first in range(0, len(iq), size):
            for rows, values in _batch(job, iq[first : first + size], noises[first : first + size]):
                for name, value in values.items():
                    out[name][first + rows] = value
    return {name: value.reshape(shape + value.shape[1:]) for name, value in out.items()}


def _batch(job: Job, iq: NDArray, noises: NDArray) -> Iterator[tuple[NDArray, Values]]:
    """Rows of the batch, with some of their outputs."""
    sky = sky_of(job.radar)
    for rows, screened in screen(iq, sky.receivers, job.window, job.times, job.clutter):
        yield (
            rows,
            {
                "missing_pulses": iq.shape[-1] - screened.valid.sum(),
                "dead_elements": screened.dead.sum(),
                "clutter_order": 0 if screened.clutter is None else screened.clutter.shape[-1],
            },
        )
        if not len(screened.valid) or not sky.steering[~screened.dead].any(axis=0).all():
            continue
        for some, corrections in correct_each(screened, sky):
            where, elements = rows[some], corrections[0].elements
            sound = elements.usable if METHODS[job.method].corrected else elements.sound
            yield where, {"dead_elements": (~sound).sum()}
            gates = _as_fitted(job, screened, some, corrections[0])
            with suppress(np.linalg.LinAlgError):
                for part, values in _measure(job, gates, corrections, noises[where]):
                    yield where[part], values


def _as_fitted(job: Job, screened: Screened, rows: NDArray, correction: Correction) -> Gate:
    if not METHODS[job.method].corrected:
        elements = correction.elements
        array = sky_of(job.radar).given(elements.sound)
        if array is not correction.gate.array or elements.error:
            return Gate.of(screened.pick(rows, 0), array, elements.sound)
    return correction.gate


def _noise(correction: Correction, given: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """As it is reported; as a likelihood can use it on the corrected gates; and its samples."""
    gates, samples = correction.gate, np.full(len(given), np.inf)
    level = given * correction.noise_gain
    if (unknown := np.isnan(given)).any():
        level[unknown], samples[unknown] = estimate_noise(gates[unknown])
        level[unknown] /= 1 - min(correction.elements.spent / gates.samples, 0.5)
    usable = np.maximum(level, DEEPEST * gates.power)
    return np.where(unknown, level / correction.noise_gain, given), usable + (usable == 0), samples


def _measure(
    job: Job, gates: Gate, corrections: list[Correction], given: NDArray
) -> Iterator[tuple[Any, Values]]:
    first, method = corrections[0], METHODS[job.method]
    noises, levels, samples = zip(*map(_noise, corrections, given.T), strict=True)
    share, cause = misfit(gates, first, levels[0], ~np.isnan(given[:, 0]))
    for other, level in zip(corrections[1:], levels[1:], strict=True):
        also = misfit(other.gate, other, level, ~np.isnan(given[:, 1]))
        share, cause = np.maximum(share, also.share), np.where(cause, cause, also.cause)
    # A user who sets a method's parameters gets that method's answer, whatever the gate holds.
    quiet = not job.parameters and holds_only_noise(first.gate, levels[0], samples[0]) & (
        cause == 0
    )
    solved = (first.gate.power > 0) & np.logical_not(quiet)
    level = levels[0] / (1 if gates is first.gate else first.noise_gain)
    gates = with_spill(gates, level) if method.corrected else gates
    verdict = dict(zip(("noise", "noise_v"), noises, strict=False))
    verdict |= {"misfit": share, "misfit_cause": cause}
    for rows, estimate in _estimates(job, gates, level, solved):
        status = np.where(cause[rows], Status.MISFIT, Status.OK)
        status = np.where(estimate.converged, status, Status.NOT_CONVERGED)
        values = estimate.chosen | report(job.radar, gates[rows], estimate, level[rows])
        values |= {name: value[rows] for name, value in verdict.items()}
        values["status"] = np.where(solved[rows], status, Status.NOISE_ONLY)
        values["gain_error"] = first.elements.error
        detected = ~np.isnan(values["spectrum_width"])
        if len(corrections) > 1 and detected.any():
            values |= _polarimetry(job, corrections, levels, rows, estimate, detected)
        sound = np.isfinite(estimate.spectrum).all(axis=(1, 2))
        yield rows[sound], {name: x[sound] if np.ndim(x) else x for name, x in values.items()}


def _polarimetry(
    job: Job,
    corrections: list[Correction],
    levels: tuple[NDArray, ...],
    rows: NDArray,
    estimate: Estimate,
    detected: NDArray,
) -> Values:
    """For some `rows` of the gates. It needs the default method's peaks, whichever was chosen."""
    gates = [with_spill(c.gate, x)[rows] for c, x in zip(corrections, levels, strict=True)]
    noises = [level[rows] for level in levels]
    posterior = estimate.posterior or fit_peaks(Beams.of(gates[0], noises[0]), gates[0].array)
    return report_polarimetry(job.radar, gates[0], polarimetry(gates, noises, posterior), detected)


def _estimates(
    job: Job, gates: Gate, noise: NDArray, solved: NDArray
) -> Iterator[tuple[NDArray, Estimate]]:
    """The rows of some gates, with their stacked Estimate."""
    method, rows = METHODS[job.method], np.flatnonzero(solved)
    if not solved.all():
        shape = ((~solved).sum(), gates.array.steering.shape[1], len(job.window))
        yield np.flatnonzero(~solved), Estimate(np.zeros(shape), {})
    if method.batched and len(rows):
        yield rows, method.run(gates[rows], noise[rows], **job.parameters)
        return
    for i in rows:
        with suppress(np.linalg.LinAlgError):
            estimate = method.run(gates[i], float(noise[i]), **job.parameters)
            yield np.array([i]), estimate._replace(spectrum=estimate.spectrum[None])
