"""Checks `estimate`'s options, once, and turns them into a Job."""

import json
from typing import Any

import numpy as np

from cvxpsd.estimators.convex import bound_name
from cvxpsd.gate.clutter import DEFAULT_WIDTH
from cvxpsd.model.terms import as_terms, is_bare
from cvxpsd.model.window import Window, taper
from cvxpsd.pipeline.process import METHODS, MIN_PULSES, Job, defaults
from cvxpsd.radar.geometry import Radar
from cvxpsd.support import checks

MAX_BINS = 2**23  # elements or sources, times pulses, in one gate
MAX_CLUTTER_PULSES = 8192


def checked_radar(radar: Any) -> Radar:
    if not isinstance(radar, Radar):
        raise TypeError(f"radar must be a cvxpsd.Radar, got {type(radar).__name__}")
    return radar


def segment_length(pulses: int, segments: int) -> int:
    length, left = divmod(pulses, checks.count("segments", segments))
    if left:
        raise ValueError(f"segments must divide the {pulses} pulses, got {segments}")
    return length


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
    checks.choice("method", method, METHODS)
    length = segment_length(pulses, segments)
    if length < MIN_PULSES:
        raise ValueError(f"iq must have at least {MIN_PULSES} pulses in a segment, got {length}")
    if (bins := max(radar.shape) * pulses) > MAX_BINS:
        raise ValueError(
            f"iq is too long: a gate may have {MAX_BINS:,} samples or bins, got {bins:,}."
            " Split the pulses over several gates"
        )
    width = None
    if isinstance(clutter, bool | np.bool_):
        width = DEFAULT_WIDTH if clutter else None
    elif clutter is not None:
        width = checks.number("clutter", clutter, zero=True) / (2 * radar.nyquist)
    if width is not None and length > MAX_CLUTTER_PULSES:
        raise ValueError(
            f"clutter takes up to {MAX_CLUTTER_PULSES} pulses, got {length}; use segments"
        )
    parameters = _checked(method, parameters, length)
    chosen = _chosen(method, parameters, radar.shape[1], length)
    job = Job(radar, method, parameters, taper(window, length), width, chosen)
    return job, {
        "method": method,
        "window": window if isinstance(window, str) else json.dumps(job.window.tolist()),
        "segments": int(segments),
        "clutter": "off" if width is None else f"{2 * radar.nyquist * width:.6g} m s-1",
        "parameters": json.dumps(defaults(method) | parameters, default=repr, ensure_ascii=False),
    }


def _checked(method: str, given: dict[str, Any], pulses: int) -> dict[str, Any]:
    known, checked = defaults(method), {}
    for name, value in given.items():
        if name not in known:
            raise ValueError(
                f"method {method!r} takes {', '.join(known) or 'no parameters'}; got {name}"
            )
        if name == "smoothness":
            checked[name] = value
        elif value is not None and name in ("daniell", "block", "max_iter"):
            checked[name] = checks.count(name, value, least=int(name != "daniell"))
            most = {"daniell": (pulses - 1) // 2, "block": pulses}.get(name, value)
            if value > most:
                raise ValueError(f"{name} must be at most {most} for {pulses} bins, got {value}")
        elif value is not None:
            checked[name] = checks.number(name, value, zero=name == "alpha")
    return checked


def _chosen(method: str, parameters: dict[str, Any], sources: int, pulses: int) -> tuple[str, ...]:
    known = defaults(method) | parameters
    if method == "refined":
        return "lam", "alpha", "gaussian", "smoothing"
    if method != "convex":
        return tuple(name for name in ("lam", "block") if name in known)
    terms = as_terms(known["smoothness"], sources, pulses)
    if known["alpha"] is not None and not any(map(is_bare, terms)):
        raise ValueError(f"alpha bounds a bare penalty such as TV(), got smoothness {list(terms)}")
    bounds = sum(term.alpha is not None or is_bare(term) for term in terms)
    return "lam", *map(bound_name, range(bounds))
