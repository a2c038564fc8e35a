"""From many gates of ordinary weather to a calibrated Radar."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.geometry import Radar, channels
from cvxpsd.radar.pipeline.api import radar_and_samples
from cvxpsd.radar.pipeline.detection import holds_only_noise
from cvxpsd.radar.pipeline.misfit import misfit
from cvxpsd.radar.pipeline.noise import measure_noise
from cvxpsd.radar.pipeline.settings import plan
from cvxpsd.radar.pipeline.status import ADVICE, Cause
from cvxpsd.radar.preprocessing.calibration import TooLittleEcho, learn_gains
from cvxpsd.radar.preprocessing.correction import correct_each
from cvxpsd.radar.preprocessing.screen import Screened, screen
from cvxpsd.radar.preprocessing.self_calibration import MIN_ELEMENTS
from cvxpsd.radar.preprocessing.sky import Sky
from cvxpsd.support.threads import one_blas_thread

_MAX_GATES = 400  # that are read
_MAX_SAMPLES = 2**23
_CHECKED = 24  # gates that give the noise, and show whether the gains explain the data
_COHERENT = 0.5  # a gain's mean, over its size, below which the pointing is lost


def calibrate(iq: Any, radar: Radar | None = None, *, clutter: bool | float = False) -> Radar:
    """The radar with the `gains` and `noise` that its data show. A bad element's gain is zero.

    Two things cannot be known from weather. A gain common to all elements looks like stronger
    weather, so the median gain is one. A tilt in phase along the array looks like weather at
    another angle, so the gains have none, and the radar points where it did. With two
    polarisations, the gains are those of H, and the noise is a pair.

    Args:
        iq: (..., elements, pulses), as for `estimate`. Tens of gates with echoes are enough. Of
            more than 400, an even sample is read.
        radar: as for `estimate`. Any gains that it has are improved on.
        clutter: as for `estimate`.

    Raises:
        ValueError: if the data hold too little echo, or if no gains explain them.
    """
    radar, samples, _, _ = radar_and_samples(iq, radar)
    indices = sampled(samples.shape[:-3], samples.shape[-2] * samples.shape[-1])
    return from_gates((np.asanyarray(samples[index]) for index in indices), radar, clutter)


def sampled(gates: tuple[int, ...], size: int) -> list[tuple[int, ...]]:
    """Which gates to read, if each has `size` samples. They keep in step with no axis."""
    total = int(np.prod(gates))
    count = min(total, _MAX_GATES, max(_MAX_SAMPLES // size, 1))
    edges = np.arange(count + 1) * total // count
    flat = np.random.default_rng(0).integers(edges[:-1], edges[1:])
    return [tuple(map(int, np.unravel_index(index, gates))) for index in flat]


def from_gates(gates: Iterable[NDArray], radar: Radar, clutter: bool | float) -> Radar:
    """`calibrate`, for gates (C, M, pulses) that have been read."""
    if radar.shape[0] < MIN_ELEMENTS:
        raise ValueError(f"calibrating needs an array of {MIN_ELEMENTS} elements or more: {radar}")
    gates = list(gates)
    job = plan(radar, gates[0].shape[-1], clutter=clutter)[0]
    sky = Sky(radar)

    def screened(sky: Sky, channel: int) -> list[Screened]:
        each = (iq[None, channel, None] for iq in gates)
        return [
            next(screen(iq, sky.receivers, job.window, job.times, job.clutter))[1] for iq in each
        ]

    with one_blas_thread, warnings.catch_warnings(action="ignore"):  # of the radar, once more
        try:
            gains = learn_gains(screened(sky, 0), sky)
        except TooLittleEcho:
            noise_or_refuse(screened(sky, 0), sky)  # a wrong order of the elements hides it too
            raise
        radar = replace(radar, gains=gains * (1 if radar.gains is None else radar.gains))
        sky = Sky(radar)
        noises = [noise_or_refuse(screened(sky, c), sky) for c in range(channels(radar))]
        radar = replace(radar, noise=noises if len(noises) > 1 and all(noises) else noises[0])
    if abs(np.sign(gains[gains != 0]).mean()) < _COHERENT:
        warnings.warn(
            "the phases are so far off that the pointing is lost; check it on a known target",
            stacklevel=3,
        )
    return radar


def noise_or_refuse(gates: list[Screened], sky: Sky) -> float | None:
    """The median noise of some of the gates, if most of those with an echo fit the model."""
    noises = []
    wrong = []
    for screened in gates[:: math.ceil(len(gates) / _CHECKED)]:
        for _, (correction,) in correct_each(screened, sky) if screened.y.any() else ():
            noise = measure_noise(correction.gate, np.full(1, np.nan))
            noises.append(noise.usable[0] / correction.noise_gain)
            if not holds_only_noise(correction.gate, noise)[0]:
                cause = misfit(correction.gate, correction, noise.usable, np.zeros(1, bool)).cause
                wrong.append(cause[0] == Cause.ARRAY)
    if wrong and np.mean(wrong) > 0.5:
        raise ValueError(f"no gains explain these data. Most likely {ADVICE[Cause.ARRAY]}")
    return float(np.median(noises)) if noises else None
