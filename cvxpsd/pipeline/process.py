"""Raw gates in, plain arrays out: cleaning, noise, the chosen method and the moments."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.estimators import baselines
from cvxpsd.estimators.convex import convex
from cvxpsd.estimators.method import Estimate
from cvxpsd.estimators.refined.steps import refined
from cvxpsd.gate import clutter
from cvxpsd.gate.array import Array
from cvxpsd.gate.gate import Gate
from cvxpsd.gate.noise import estimate_noise, holds_only_noise, is_empty
from cvxpsd.radar import moments
from cvxpsd.radar.geometry import Radar, speed_per_cycle
from cvxpsd.support.threads import one_blas_thread

METHODS: dict[str, Callable[..., Estimate]] = {
    "refined": refined,
    "convex": convex,
    "l1": baselines.l1,
    "group": baselines.group,
    "mmse": baselines.mmse,
    "capon": baselines.capon,
    "fourier": baselines.fourier,
}
MIN_PULSES = 4


def defaults(method: str) -> dict[str, Any]:
    """A method's own parameters."""
    return {
        p.name: p.default for p in list(inspect.signature(METHODS[method]).parameters.values())[2:]
    }


class Status(IntEnum):
    OK = 0
    NOISE_ONLY = 1
    NOT_CONVERGED = 2
    BAD_DATA = 3  # too few usable pulses, or values that the arithmetic cannot hold


@dataclass(frozen=True, eq=False)
class Job:
    """Checked settings, the same for every gate."""

    radar: Radar
    method: str
    parameters: dict[str, Any]
    window: NDArray  # (L,)
    clutter: float | None  # the widest clutter expected, in cycles per pulse
    chosen: tuple[str, ...]  # what the method reports for each gate

    def blank(self, gates: tuple[int, ...]) -> dict[str, NDArray]:
        """Every output, as it is for a bad gate."""
        sources = (*gates, self.radar.shape[1])
        shapes: dict[str, tuple[int, ...]] = {"psd": (*sources, len(self.window))}
        shapes |= dict.fromkeys(("power", "snr", "mean_velocity", "spectrum_width"), sources)
        shapes |= dict.fromkeys(("noise", *self.chosen), gates)
        counts = ("missing_pulses", "dead_elements", "clutter_order")
        return (
            {name: np.full(shape, np.nan) for name, shape in shapes.items()}
            | {name: np.zeros(gates, np.int32) for name in counts}
            | {"status": np.full(gates, Status.BAD_DATA, np.int8)}
        )


@lru_cache(maxsize=4)
def _array(radar: Radar) -> Array:
    return Array(radar.steering, None if radar.angles is None else np.argsort(radar.angles))


def process(job: Job, iq: NDArray, noise: NDArray | float) -> dict[str, NDArray]:
    """Estimate each gate of iq (..., M, pulses). `noise` (...) is NaN where it is not known."""
    out, noise = job.blank(iq.shape[:-2]), np.broadcast_to(noise, iq.shape[:-2])
    with one_blas_thread:
        for index in np.ndindex(iq.shape[:-2]):
            for name, value in _one_gate(job, iq[index], float(noise[index])).items():
                out[name][index] = value
    return out


def _usable(iq: NDArray, steering: NDArray) -> tuple[NDArray, NDArray]:
    """Which elements are dead (M,), and which pulses are valid on all the others."""
    bad = ~np.isfinite(iq)
    heard = bad.mean(axis=0) <= np.median(bad.mean(axis=0))
    dead = bad[:, heard].mean(axis=1) > 0.25
    valid = ~bad[~dead].any(axis=0) & ~dead.all()
    if valid.sum() >= MIN_PULSES and (~dead).sum() > 2:
        # An element is dead, too, if it varies far less than the rest and than its gain explains.
        spread = iq[~dead][:, valid].var(axis=1)
        relative = spread / np.maximum((abs(steering[~dead]) ** 2).sum(axis=1), 1e-300)
        typical = np.quantile([spread, relative], 0.75, axis=1)
        alive = typical[0] > 1e-20 * np.mean(abs(iq[~dead][:, valid]) ** 2)  # not a constant signal
        dead[~dead] = alive & (spread < 0.02 * typical[0]) & (relative < 0.02 * typical[1])
    return dead, valid


def _one_gate(job: Job, iq: NDArray, noise: float) -> dict[str, Any]:
    array, pulses = _array(job.radar), len(job.window)
    iq = np.ma.filled(iq.astype(complex, order="C"), np.nan)
    iq[~(abs(iq) < 1e100)] = np.nan  # its square would overflow
    dead, valid = _usable(iq, array.steering)
    out: dict[str, Any] = {"missing_pulses": (~valid).sum(), "dead_elements": dead.sum()}
    valid = valid.reshape(-1, pulses)
    kept = valid.sum(axis=1) >= MIN_PULSES + (job.clutter is not None)
    if not kept.any() or not array.steering[~dead].any(axis=0).all():
        return out
    y = iq[~dead].reshape(-1, len(valid), pulses).transpose(1, 0, 2)
    y, valid, series = np.where(valid[:, None], y, 0)[kept], valid[kept], None
    out["missing_pulses"] = iq.shape[1] - valid.sum()
    array = array.without(dead)
    if job.clutter is not None:
        y, series = clutter.remove(y, valid, job.clutter, array.steering[:, array.beams])
        out["clutter_order"] = 0 if series is None else series.shape[-1]
    gate = Gate(array, y, valid, job.window, series)
    try:
        return out | _measure(job, gate, noise)
    except np.linalg.LinAlgError:
        return out


def _measure(job: Job, gate: Gate, noise: float) -> dict[str, Any]:
    silent, samples = gate.power == 0, np.inf
    if np.isnan(noise):
        noise, samples = (0.0, 0.0) if silent else estimate_noise(gate)
    level = max(noise, 1e-10 * gate.power) or 1.0  # a likelihood needs some noise
    # A user who sets a method's parameters gets that method's answer, whatever the gate holds.
    if silent or (not job.parameters and holds_only_noise(gate, level, samples)):
        found, status = Estimate(np.zeros(gate.data.shape[1:]), {}), Status.NOISE_ONLY
    else:
        found = METHODS[job.method](gate, level, **job.parameters)
        status = Status.OK if found.converged else Status.NOT_CONVERGED
    if not np.isfinite(found.spectrum).all():
        return {}
    power, speed = found.spectrum.mean(axis=1), speed_per_cycle(job.radar)
    mean, width = np.where(
        is_empty(gate, found.spectrum, level), np.nan, moments.mean_and_width(found.spectrum)
    )
    with np.errstate(divide="ignore"):
        snr = 10 * np.log10(power * gate.array.gain / level)
    return found.chosen | {
        "psd": found.spectrum * job.radar.prt,
        "power": power,
        "snr": snr,
        "mean_velocity": mean * speed,
        "spectrum_width": width * abs(speed),
        "noise": noise,
        "status": status,
    }
