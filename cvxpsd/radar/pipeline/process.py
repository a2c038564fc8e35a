"""Raw gates in, plain arrays out: cleaning, noise, the chosen method and the moments.

Gates go through in batches, each with its own holes and clutter filter. The few whose array needs
correcting go on as batches of one.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.geometry import noise_levels
from cvxpsd.radar.methods.table import METHODS
from cvxpsd.radar.parametric.blocks import batches_with_same_blocks
from cvxpsd.radar.pipeline import alternation
from cvxpsd.radar.pipeline.job import Job
from cvxpsd.radar.pipeline.measure import Values, measure
from cvxpsd.radar.pipeline.status import Cause, Status
from cvxpsd.radar.pipeline.total_power import total_power
from cvxpsd.radar.preprocessing.clear_directions import Spared, spare_clear_directions
from cvxpsd.radar.preprocessing.correction import Correction, correct_each
from cvxpsd.radar.preprocessing.gate import Gate
from cvxpsd.radar.preprocessing.screen import Screened, screen
from cvxpsd.radar.preprocessing.sky import Sky, sky_of
from cvxpsd.support.memory import keep_freed_memory
from cvxpsd.support.threads import one_blas_thread

_BATCH = 2**18  # samples; more would leave the cache


def batch_size(job: Job, pulses: int) -> int:
    return max(1, _BATCH // (max(job.radar.shape) * pulses))


def process(job: Job, iq: NDArray, noise: NDArray | float) -> dict[str, NDArray]:
    """Estimate each gate of iq (..., C, M, pulses), which has C polarisations.

    `noise` (...) is that of the first, and NaN where it is not known.
    """
    if job.pairs is not None:
        values = process(job.pairs, alternation.as_pairs(iq, job.radar), noise)
        halved = job.pairs.radar.step > 1.5 * job.radar.step
        return alternation.on_the_full_band(job, values) if halved else values
    if job.thinning is not None:
        fewer = replace(job, radar=job.thinning.radar, thinning=None)
        return job.thinning.spread(process(fewer, iq, noise))
    shape = iq.shape[:-3]
    size = batch_size(job, iq.shape[-1])
    iq = iq.reshape(-1, *iq.shape[-3:])
    levels = noise_levels(job.radar)
    out = job.blank((len(iq),))
    over_h = levels / levels[0] if levels[0] > 0 else np.ones(len(levels))
    noises = np.outer(np.broadcast_to(noise, shape), over_h)
    keep_freed_memory()
    with one_blas_thread:
        for first in range(0, len(iq), size):
            for rows, values in _batch(job, iq[first : first + size], noises[first : first + size]):
                for name, value in values.items():
                    out[name][first + rows] = value
    return {name: value.reshape(shape + value.shape[1:]) for name, value in out.items()}


def _batch(job: Job, iq: NDArray, noises: NDArray) -> Iterator[tuple[NDArray, Values]]:
    """Rows of the batch, with their outputs."""
    sky = sky_of(job.radar)
    method = METHODS[job.method]
    groups = screen(iq, sky.receivers, job.window, job.times, job.clutter, method.fills_notch)
    for rows, screened in groups:
        values = _estimated(job, screened, noises[rows])
        values["missing_pulses"] = iq.shape[-1] - screened.valid.sum(axis=(1, 2))
        if screened.valid.size:
            values["total_power"] = total_power(screened, sky, values)
        spared = spare_clear_directions(screened, sky)
        if spared is not None:
            _restore(job, values, spared, noises[rows[spared.rows]])
        yield rows, values


def _estimated(job: Job, screened: Screened, noises: NDArray) -> Values:
    """Every field. A gate that cannot be estimated keeps its blanks."""
    sky = sky_of(job.radar)
    values = job.blank((len(noises),))
    values["dead_elements"][:] = screened.dead.sum()
    values["clutter_order"] = screened.clutter_order
    if not screened.valid.size or not sky.steering[~screened.dead].any(axis=0).all():
        return values
    for rows, corrections in _corrected(screened, sky):
        elements = corrections[0].elements
        used = elements.usable if METHODS[job.method].corrected else elements.nominal
        values["dead_elements"][rows] = (~used).sum()
        channels = _as_fitted(job, screened, rows, corrections)
        parts = _measured(job, channels, corrections, noises[rows], screened.removed[rows])
        for part, measured in parts:
            for name, value in measured.items():
                values[name][rows[part]] = value
    return values


def _restore(job: Job, values: Values, spared: Spared, noises: NDArray) -> None:
    """Put into `values` what the directions with no clutter give, when they are not filtered."""
    unfiltered = _estimated(job, spared.gates, noises)
    unfiltered["total_power"] = unfiltered["power"]
    is_clear = spared.is_clear & (unfiltered["status"] == Status.OK)[:, None]
    gate, source = np.nonzero(is_clear)

    # What the filter made of the weather aloft says nothing against the rest of the gate.
    power = values["power"][spared.rows]
    is_mostly_clear = (power * is_clear).sum(axis=1) >= power.sum(axis=1) / 2
    is_excused = np.isin(values["misfit_cause"][spared.rows], [Cause.NONE, Cause.CLUTTER])
    is_excused &= is_mostly_clear & is_clear.any(axis=1)
    for name in "status", "misfit", "misfit_cause", "clutter_power", "clutter_ratio":
        values[name][spared.rows[is_excused]] = unfiltered[name][is_excused]
    for name, field in job.fields.items():
        if field.axes:
            values[name][spared.rows[gate], source] = unfiltered[name][gate, source]


def _measured(
    job: Job, channels: list[Gate], corrections: list[Correction], given: NDArray, removed: NDArray
) -> list[tuple[NDArray, Values]]:
    """`measure` the gates. If the algebra fails, halve them until that costs one gate alone."""
    try:
        return list(measure(job, channels, corrections, given, removed))
    except np.linalg.LinAlgError:
        halves = np.array_split(np.arange(len(given)), 2) if len(given) > 1 else []
    results = []
    for half in halves:
        picked = [each.pick(half) for each in corrections]
        fitted = [
            own.gate if channel is each.gate else channel[half]
            for channel, each, own in zip(channels, corrections, picked, strict=True)
        ]
        measured = _measured(job, fitted, picked, given[half], removed[half])
        results += [(half[rows], values) for rows, values in measured]
    return results


def _corrected(screened: Screened, sky: Sky) -> Iterator[tuple[NDArray, list[Correction]]]:
    """Groups of gates that can be fitted together: their rows, and each polarisation."""
    for rows, corrections in correct_each(screened, sky):
        for part in batches_with_same_blocks(corrections[0].gate):
            yield rows[part], [each.pick(part) for each in corrections]


def _as_fitted(
    job: Job, screened: Screened, rows: NDArray, corrections: list[Correction]
) -> list[Gate]:
    """Each polarisation of these rows: corrected, or as the user described the radar."""
    if not METHODS[job.method].corrected:
        nominal = corrections[0].elements.nominal
        array = sky_of(job.radar).given(nominal)
        if any(array is not each.gate.array or each.elements.error for each in corrections):
            return [
                Gate.of(screened.pick(rows, c), array, nominal) for c in range(len(corrections))
            ]
    return [each.gate for each in corrections]
