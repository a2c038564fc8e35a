"""Raw gates in, plain arrays out: cleaning, noise, the chosen method and the moments."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.estimators.method import Estimate
from cvxpsd.estimators.table import METHODS
from cvxpsd.gate.correction import Correction, correct, with_spill
from cvxpsd.gate.detection import holds_only_noise
from cvxpsd.gate.gate import Gate
from cvxpsd.gate.misfit import misfit
from cvxpsd.gate.noise import DEEPEST, estimate_noise
from cvxpsd.gate.screen import screen
from cvxpsd.gate.sky import sky_of
from cvxpsd.pipeline.report import report
from cvxpsd.radar.geometry import Radar
from cvxpsd.support.threads import one_blas_thread


class Status(IntEnum):
    OK = 0
    NOISE_ONLY = 1
    NOT_CONVERGED = 2
    BAD_DATA = 3  # too few usable pulses, or values that the arithmetic cannot hold
    MISFIT = 4  # the model does not explain the data


@dataclass(frozen=True, eq=False)
class Job:
    """Checked settings, the same for every gate."""

    radar: Radar
    method: str
    parameters: dict[str, Any]
    window: NDArray  # (L,)
    clutter: float | None  # the widest clutter expected, in cycles per pulse
    outputs: dict[str, str]  # what the method reports for each gate, and what each means

    def blank(self, gates: tuple[int, ...]) -> dict[str, NDArray]:
        """Every output, as it is for a bad gate."""
        sources = (*gates, self.radar.shape[1])
        shapes: dict[str, tuple[int, ...]] = {"psd": (*sources, len(self.window))}
        shapes |= dict.fromkeys(("power", "snr", "mean_velocity", "spectrum_width"), sources)
        shapes |= dict.fromkeys(("noise", "misfit", "gain_error", "outside", *self.outputs), gates)
        counts = ("missing_pulses", "dead_elements", "clutter_order")
        return (
            {name: np.full(shape, np.nan) for name, shape in shapes.items()}
            | {name: np.zeros(gates, np.int32) for name in counts}
            | {"misfit_cause": np.zeros(gates, np.int8)}
            | {"status": np.full(gates, Status.BAD_DATA, np.int8)}
        )


def process(job: Job, iq: NDArray, noise: NDArray | float) -> dict[str, NDArray]:
    """Estimate each gate of iq (..., M, pulses). `noise` (...) is NaN where it is not known."""
    out, noise = job.blank(iq.shape[:-2]), np.broadcast_to(noise, iq.shape[:-2])
    with one_blas_thread:
        for index in np.ndindex(iq.shape[:-2]):
            for name, value in _one_gate(job, iq[index], float(noise[index])).items():
                out[name][index] = value
    return out


def _one_gate(job: Job, iq: NDArray, noise: float) -> dict[str, Any]:
    sky = sky_of(job.radar)
    screened = screen(iq, sky, job.window, job.clutter)
    out: dict[str, Any] = {
        "missing_pulses": iq.shape[1] - screened.valid.sum(),
        "dead_elements": screened.dead.sum(),
        "clutter_order": 0 if screened.clutter is None else screened.clutter.shape[-1],
    }
    if not len(screened.y) or not sky.steering[~screened.dead].any(axis=0).all():
        return out
    try:
        correction = correct(screened, sky)
        gate, sound = correction.gate, correction.elements.sound
        if METHODS[job.method].corrected:
            sound = correction.elements.usable
        elif (array := sky.given(sound)) is not gate.array or correction.elements.error:
            gate = screened.gate(array, sound)
        return out | {"dead_elements": (~sound).sum()} | _measure(job, gate, correction, noise)
    except np.linalg.LinAlgError:
        return out


def _measure(job: Job, gate: Gate, correction: Correction, noise: float) -> dict[str, Any]:
    method, best, given = METHODS[job.method], correction.gate, not np.isnan(noise)
    level, samples = noise * correction.noise_gain, np.inf
    if not given:
        level, samples = estimate_noise(best) if best.power else (0.0, 0.0)
        level /= 1 - min(correction.elements.spent / best.samples, 0.5)
        noise = level / correction.noise_gain
    level = max(level, DEEPEST * best.power) or 1.0  # a likelihood needs some noise
    share, cause = misfit(gate, correction, level, given)
    # A user who sets a method's parameters gets that method's answer, whatever the gate holds.
    solved = best.power > 0 and bool(
        job.parameters or cause or not holds_only_noise(best, level, samples)
    )
    level /= 1 if gate is best else correction.noise_gain
    gate = with_spill(gate, level) if method.corrected else gate
    found, status = Estimate(np.zeros(gate.data.shape[1:]), {}), Status.NOISE_ONLY
    if solved:
        found = method.run(gate, level, **job.parameters)
        status = Status.MISFIT if cause else Status.OK
        status = status if found.converged else Status.NOT_CONVERGED
    if not np.isfinite(found.spectrum).all():
        return {}
    verdict = {"noise": noise, "status": status, "misfit": share, "misfit_cause": cause}
    verdict["gain_error"] = correction.elements.error
    return found.chosen | verdict | report(job.radar, gate, found, level)
