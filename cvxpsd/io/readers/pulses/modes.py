"""Cuts a stream into rays, and sorts those into modes that one Radar can describe."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.io.readers.pulses.stream import Setup, Stream, known

_ALIKE = 0.003  # intervals that differ by a smaller share are one
_KINDS = 250  # of interval; a stream with more has no pattern
_MOST_MODES = 64
_REPEAT = 4  # rays, within which a pattern of intervals must come again


class Mode(NamedTuple):
    setup: Setup
    prt: list[float]  # from each pulse of a ray to the next; it repeats
    firsts: NDArray  # the number of each ray's first pulse

    def __str__(self) -> str:
        intervals = "/".join(dict.fromkeys(f"{1e3 * x:.4g}" for x in self.prt))
        refusal = f", with {self.setup.refusal}" * bool(self.setup.refusal)
        return f"{len(self.firsts)} ray{'s' * (len(self.firsts) > 1)} at {intervals} ms{refusal}"


def modes(stream: Stream, pulses: int) -> list[Mode]:
    """In the order in which they first come."""
    intervals, breaks = _intervals(stream)
    kinds, typical = _kinds(intervals)
    found: dict[tuple[int, bytes], list[int]] = {}
    edges = np.concatenate([[0], np.flatnonzero(breaks) + 1, [len(stream.pulses)]])
    for low, high in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True):
        if high - low >= pulses:
            setup = int(stream.pulses["setup"][low])
            seen = [pattern for number, pattern in found if number == setup]
            for first, pattern in _rays(kinds[low : high - 1].tobytes(), pulses, seen):
                found.setdefault((setup, pattern), []).append(low + first)
            if len(found) > _MOST_MODES:
                raise ValueError(f"its rays are timed or set up in over {_MOST_MODES} ways")
    return [
        Mode(
            _alternating(stream.setups[setup], stream.pulses["sent"][firsts[0] :][:pulses]),
            [known(typical[kind]) for kind in pattern[: _period(pattern)]],
            np.array(firsts),
        )
        for (setup, pattern), firsts in found.items()
    ]


def _alternating(setup: Setup, sent: NDArray) -> Setup:
    """The pulses may show it where the settings do not."""
    return setup._replace(refusal="alternating H and V") if {0, 1} <= set(sent) else setup


def _intervals(stream: Stream) -> tuple[NDArray, NDArray]:
    """From each pulse to the next; and whether a ray may not span that."""
    before, after = stream.pulses[:-1], stream.pulses[1:]
    elapsed = (after["time"] - before["time"]) / 1e9
    stated = np.where(after["since"] > 0, after["since"], before["until"]).astype(float)
    stated = np.where(stated > 0, stated, elapsed)
    breaks = (before["setup"] != after["setup"]) | (before["sweep"] != after["sweep"])
    breaks |= ~((stated > 1e-9) & (stated < 1e3))
    if not (~breaks).any():
        return stated, breaks
    if np.median(steps := after["number"] - before["number"]) == 1:
        breaks |= (steps != 1) & ((steps - 1) % 2**16 != 0)  # a short counter wraps around
    if elapsed.any():  # a clock that jitters is trusted less
        miss = abs(elapsed - stated)
        slack = stream.tick + 6 * np.median(miss[~breaks]) if (~breaks).any() else 0
        breaks |= miss > stated / 2 + slack
    return np.where(breaks, np.nan, stated), breaks


def _kinds(intervals: NDArray) -> tuple[NDArray, NDArray]:
    """A small number for each interval, and the interval that each number stands for."""
    ordered = np.sort(intervals[np.isfinite(intervals)])
    edges = np.flatnonzero(ordered[1:] > ordered[:-1] * (1 + _ALIKE)) + 1
    if len(edges) > _KINDS:
        raise ValueError(f"its pulses come at over {_KINDS} intervals, which share no usable step")
    typical = np.array([np.median(part) for part in np.split(ordered, edges) if len(part)])
    return np.searchsorted(ordered[edges], intervals, "right").astype(np.uint8), typical


def _period(pattern: bytes) -> int:
    return next(p for p in range(1, len(pattern) + 1) if pattern.startswith(pattern[p:]))


def _rays(kinds: bytes, pulses: int, seen: list[bytes]) -> Iterator[tuple[int, bytes]]:
    """Each ray's first pulse and its intervals, in a run that has no break.

    A ray waits for a pattern that has been `seen`, so that a stagger starts alike in every ray. A
    new pattern must repeat, or it is only a change from one rate to another.
    """
    at = 0
    while len(pattern := kinds[at : at + pulses - 1]) == pulses - 1:
        waits = [kinds.find(old, at, at + 2 * pulses - 2) for old in seen]
        if waits := [wait for wait in waits if wait >= 0]:
            at = min(waits)
        elif (
            kinds.find(pattern, at + 1, at + _REPEAT * pulses) > 0
            or (2 * _period(pattern) < pulses and pattern[0] in pattern[1:])
            or len(kinds) == pulses - 1
        ):
            seen.append(pattern)
            if len(seen) > _MOST_MODES:
                raise ValueError(f"its rays are timed in over {_MOST_MODES} ways")
        else:
            at += 1
            continue
        yield at, kinds[at : at + pulses - 1]
        at += pulses
