"""Checks `estimate`'s options, once, and turns them into a Job."""

import json
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from cvxpsd.model.terms import Penalty
from cvxpsd.model.window import Window, taper
from cvxpsd.radar.geometry import Radar, has_both, pulses_in_a_turn, retimed, speed_per_cycle
from cvxpsd.radar.method import Shape, positive
from cvxpsd.radar.methods.table import METHODS
from cvxpsd.radar.pipeline.alternation import paired_radar
from cvxpsd.radar.pipeline.fields import fields_of
from cvxpsd.radar.pipeline.job import Job
from cvxpsd.radar.pipeline.thinning import Thinning
from cvxpsd.radar.polarimetry import Delay
from cvxpsd.radar.preprocessing.clutter import DEFAULT_WIDTH
from cvxpsd.radar.preprocessing.sky import sky_of
from cvxpsd.radar.timing import MIN_PULSES, segment_length
from cvxpsd.support import checks

MAX_BINS = 2**23  # elements or sources, times pulses, in one gate
MAX_CLUTTER_PULSES = 8192
MAX_UNEVEN_PULSES = 2048
_ON_EVERY_ANGLE = {"lam", "alpha", "smoothness"}  # these state a model on the user's own sources
_SLOW = 90  # seconds for one gate, past which there is a warning
_TOO_SLOW = 1800  # and a refusal


def plan(
    radar: Radar,
    pulses: int,
    method: str = "refined",
    window: Window = "boxcar",
    segments: int = 1,
    clutter: bool | float = False,
    **parameters: Any,
) -> tuple[Job, dict[str, Any]]:
    """The job, and the attributes that record it."""
    method = checks.choice("method", method, METHODS)
    length = segment_length(pulses, segments)
    if pulses_in_a_turn(radar):
        return _plan_pairs(radar, length, method, window, segments, clutter, parameters)
    if length < MIN_PULSES:
        raise ValueError(f"iq must have at least {MIN_PULSES} pulses in a segment, got {length}")
    radar, times = retimed(radar, segments, length)
    if times is not None:
        _check_uneven(method, pulses)
        sent = length
        length = int(times.max()) + 1
    bins = max(radar.shape) * segments * length
    if bins > MAX_BINS:
        raise ValueError(
            f"iq is too long: a gate may have {MAX_BINS:,} samples or bins, got {bins:,}."
            " Split the pulses over several gates"
        )
    band = abs(speed_per_cycle(radar))
    unit = "m s-1" if radar.wavelength else "Hz"
    width = None
    if not isinstance(clutter, bool | np.bool_ | None):
        width = checks.number("clutter", clutter, zero=True) / band
    elif clutter:
        width = DEFAULT_WIDTH * (1 if times is None else sent / length)
    if width is not None and length > MAX_CLUTTER_PULSES:
        raise ValueError(
            f"clutter takes up to {MAX_CLUTTER_PULSES} pulses, got {length}; use segments"
        )
    shape = (radar.shape[1], length)
    stated = METHODS[method].defaults | parameters
    parameters = _checked(method, parameters, shape)
    may_thin = METHODS[method].thins_angles and _ON_EVERY_ANGLE.isdisjoint(parameters)
    thinning = Thinning.of(radar) if may_thin else None
    if "max_iter" not in parameters:
        solved = thinning.radar if thinning else radar
        _check_time(method, solved, segments, (solved.shape[1], length))
    every = METHODS[method].defaults | parameters
    outputs = METHODS[method].outputs
    outputs = outputs(every, shape) if callable(outputs) else outputs
    plain = {name: every[name] for name in every if name != "smoothness"}
    weights = taper(window, length)
    fields = fields_of(
        errors=METHODS[method].has_errors,
        dual_pol=has_both(radar),
        hertz=radar.wavelength is None,
        outputs=outputs,
    )
    job = Job(radar, method, parameters, weights, times, width, fields, thinning=thinning)
    return job, {
        "method": method,
        "window": window if isinstance(window, str) else json.dumps(job.window.tolist()),
        "pulses": int(pulses),
        "segments": int(segments),
        "clutter": "off" if width is None else f"{band * width:.6g} {unit}",
        "parameters": json.dumps(stated | plain, default=_text, ensure_ascii=False),
    }


def _plan_pairs(
    radar: Radar,
    length: int,
    method: str,
    window: Window,
    segments: int,
    clutter: bool | float,
    parameters: dict[str, Any],
) -> tuple[Job, dict[str, Any]]:
    """For H and V that are sent in turn, with `length` pulses in a segment."""
    paired = paired_radar(radar, length)
    turn = pulses_in_a_turn(radar)
    if isinstance(clutter, bool | np.bool_) and clutter:
        clutter = DEFAULT_WIDTH * abs(speed_per_cycle(radar))
    given = method, window, segments, clutter
    pairs, attrs = plan(paired, segments * length // 2, *given, **parameters)
    attrs["pulses"] = int(segments * length)
    pairs = replace(pairs, delay=Delay(turn, turn * radar.step / pairs.radar.step))
    bins = len(pairs.window) * round(pairs.radar.step / radar.step)
    return replace(pairs, radar=radar, window=np.ones(bins), delay=None, pairs=pairs), attrs


def _check_uneven(method: str, pulses: int) -> None:
    if not METHODS[method].uneven:
        able = ", ".join(repr(name) for name, each in METHODS.items() if each.uneven)
        raise ValueError(
            f"method {method!r} cannot take uneven pulses: it rests on a periodogram, which would"
            f" show each echo several times. Use one of {able}"
        )
    if pulses > MAX_UNEVEN_PULSES:
        raise ValueError(
            f"a gate may have {MAX_UNEVEN_PULSES} uneven pulses, got {pulses}. Split them over"
            " several gates"
        )


def _check_time(method: str, radar: Radar, segments: int, shape: Shape) -> None:
    cost = METHODS[method].cost
    if cost is None:
        return
    sky = sky_of(radar)
    beams = np.ptp(sky.position[sky.listed]) + 1
    seconds = cost.of(segments, shape, beams)
    if seconds > _SLOW:
        fewer = f"about {2 * beams:.0f} angles" if shape[0] > 4 * beams else "more segments"
        message = (
            f"method {method!r} would take some {seconds / 60:,.0f} minutes for each gate of"
            f" {shape[0]} sources and {shape[1]} bins. Use the default method or {fewer}"
        )
        if seconds > _TOO_SLOW:
            raise ValueError(f"{message}; or give max_iter, to try anyway")
        warnings.warn(message, stacklevel=4)


def _text(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray) else repr(value)


def _checked(method: str, given: dict[str, Any], shape: Shape) -> dict[str, Any]:
    known = METHODS[method].defaults
    checked = {}
    for name, value in given.items():
        if name not in known:
            raise ValueError(
                f"method {method!r} takes {', '.join(known) or 'no parameters'}; got {name}"
            )
        if value is not None or name == "smoothness":
            valid = METHODS[method].checks.get(name, positive)(name, value, shape)
            if not _is_default(value, known[name]):
                checked[name] = valid
    return checked


def _is_default(value: Any, default: Any) -> bool:
    if isinstance(default, list | tuple):
        is_as_long = isinstance(value, list | tuple) and len(value) == len(default)
        return is_as_long and all(map(_is_default, value, default))
    if isinstance(default, Penalty):
        return type(value) is type(default) and repr(value) == repr(default)
    return np.isscalar(value) and value == default
