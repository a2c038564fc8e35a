"""Cuts a stream into rays, and sorts those into modes that one Radar can describe."""

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.geometry import PULSES_IN_A_TURN
from cvxpsd.radar.io.readers.pulses.stream import Setup, Stream, known
from cvxpsd.radar.timing import MIN_PULSES

_ALIKE = 0.003  # intervals that differ by a smaller share are one
_EXACT = 1e-8  # seconds, within which a clock that does not round agrees with the intervals
_KINDS = 250  # of interval; a stream with more has no pattern
_MAX_MODES = 64
_REPEAT = 4  # rays, within which a pattern of intervals must come again


class Mode(NamedTuple):
    setup: Setup
    prt: list[float]  # from each pulse of a ray to the next; it repeats
    firsts: NDArray  # the number of each ray's first pulse
    refusal: str  # why it cannot be read, if so

    def __eq__(self, other: object) -> bool:
        return self is other

    def __str__(self) -> str:
        intervals = "/".join(dict.fromkeys(f"{1e3 * x:.4g}" for x in self.prt))
        refusal = f", with {self.refusal}" if self.refusal else ""
        rays = "rays" if len(self.firsts) > 1 else "ray"
        return f"{len(self.firsts)} {rays} at {intervals} ms{refusal}"


def modes(stream: Stream, pulses: int) -> list[Mode]:
    """In the order in which they first come."""
    intervals, breaks = _intervals(stream)
    kinds, typical = _kinds(intervals)
    rays_by_pattern: dict[tuple[int, bytes], list[int]] = {}
    for low, high in _runs(stream, breaks, pulses):
        number = int(stream.pulses["setup"][low])
        seen = [pattern for its_setup, pattern in rays_by_pattern if its_setup == number]
        stride = 2 * _turn(stream.setups[number]) or 1
        for first, pattern in _rays(kinds[low : high - 1].tobytes(), pulses, seen, stride):
            rays_by_pattern.setdefault((number, pattern), []).append(low + first)
        if len(rays_by_pattern) > _MAX_MODES:
            raise ValueError(f"its rays are timed or set up in over {_MAX_MODES} ways")
    listed = []
    for (number, pattern), firsts in rays_by_pattern.items():
        setup = stream.setups[number]
        prt = [known(typical[x]) for x in pattern[: _period(pattern)]]
        refusal = _refusal(setup, prt, stream.pulses[firsts[-1] :][:pulses])
        listed.append(Mode(setup, prt, np.array(firsts), refusal))
    return listed


def shortest_block(stream: Stream, dwell: int) -> int:
    """The pulses in a ray: `dwell`, unless dual PRF alternates blocks of that with shorter ones."""
    kinds, _ = _kinds(_intervals(stream)[0])
    starts = np.flatnonzero(kinds[1:] != kinds[:-1]) + 1
    lengths = np.diff(starts)  # of whole runs at one rate
    if len(lengths) < 4 or lengths.max() < dwell:
        return dwell
    usual = np.bincount(lengths[lengths >= max(dwell // 4, MIN_PULSES)], minlength=dwell + 1)
    shorter = int(usual[:dwell].argmax())
    is_regular = usual[shorter] > len(lengths) / 4 and usual[dwell:].sum() > len(lengths) / 4
    return shorter if is_regular else dwell


def _refusal(setup: Setup, prt: list[float], ray: NDArray) -> str:
    if setup.phase_code and not np.ptp(ray["first_phase"]):
        return f"{setup.phase_code}, and it does not record their phases"
    if setup.receivers.swapped and not np.ptp(ray["is_h"].astype(int)):
        return "H and V on switched receivers, and it does not record which is which"
    if _turn(setup) and len(prt) > 1:
        return "H and V in turn at uneven times, which is not supported"
    return ""


def _turn(setup: Setup) -> int:
    """How many pulses of one polarisation come in a row; zero if they do not alternate."""
    return PULSES_IN_A_TURN.get(setup.receivers.polarizations, 0)


def _runs(stream: Stream, breaks: NDArray, least: int) -> Iterator[tuple[int, int]]:
    """The first and the end of each run of pulses that is long enough for a ray.

    Where H and V alternate, a run keeps to their order, and starts with H's turn.
    """
    edges = np.concatenate([[0], np.flatnonzero(breaks) + 1, [len(stream.pulses)]])
    for low, high in pairwise(edges.tolist()):
        if high - low < least:
            continue
        turn = _turn(stream.setups[stream.pulses["setup"][low]])
        if not turn:
            yield low, high
            continue
        letters = np.where(stream.pulses["is_h"][low:high], b"H", b"V").tobytes()
        for match in re.finditer(b"(?:%s%s)+" % (b"H" * turn, b"V" * turn), letters):
            yield low + match.start(), low + match.end()


def _intervals(stream: Stream) -> tuple[NDArray, NDArray]:
    """From each pulse to the next; and whether a ray may not span that."""
    before = stream.pulses[:-1]
    after = stream.pulses[1:]
    elapsed = (after["time"] - before["time"]) / 1e9
    stated = np.where(after["since"] > 0, after["since"], before["until"]).astype(float)
    stated = np.where(stated > 0, stated, elapsed)
    breaks = (before["setup"] != after["setup"]) | (before["sweep"] != after["sweep"])
    breaks |= before["transition"] != after["transition"]
    breaks |= ~((stated > 1e-9) & (stated < 1e3))
    if not (~breaks).any():
        return stated, breaks
    steps = after["number"] - before["number"]
    if np.median(steps) == 1:
        breaks |= (steps != 1) & ((steps - 1) % 2**16 != 0)  # a short counter wraps around
    if elapsed.any():  # a clock that jitters is trusted less
        miss = abs(elapsed - stated)
        typical = np.median(miss[~breaks]) if (~breaks).any() else 0
        # A clock may be coarser than its format allows, as when one file was made from another.
        own_tick = np.gcd.reduce(after["time"] - before["time"]) / 1e9 if typical > _EXACT else 0
        breaks |= miss > stated / 2 + max(stream.tick, own_tick) + 6 * typical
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


def _rays(kinds: bytes, pulses: int, seen: list[bytes], stride: int) -> Iterator[tuple[int, bytes]]:
    """Each ray's first pulse and its intervals, in a run that has no break.

    A ray starts at a multiple of `stride`. It waits for a stretch of even pulses, so that a rate
    that changes from ray to ray is followed. Otherwise it waits for a pattern that has been `seen`,
    so that a stagger starts alike in every ray. A new pattern must repeat, or it is only a change
    from one rate to another.
    """
    at = 0
    even = re.compile(b"(.)\\1{%d}" % (pulses - 2), re.DOTALL)
    while at + pulses - 1 <= len(kinds):
        pattern = kinds[at : at + pulses - 1]
        horizon = at + 2 * pulses - 2
        stretch = even.search(kinds, at, horizon)
        starts = (kinds.find(old, at, horizon) for old in seen)
        known_starts = [] if stretch else [start for start in starts if start >= 0]
        if stretch:
            at = stretch.start()
        elif known_starts:
            at = min(known_starts)
        elif (
            kinds.find(pattern, at + 1, at + _REPEAT * pulses) > 0
            or (2 * _period(pattern) < pulses and pattern[0] in pattern[1:])
            or len(kinds) == pulses - 1
        ):
            seen.append(pattern)
            if len(seen) > _MAX_MODES:
                raise ValueError(f"its rays are timed in over {_MAX_MODES} ways")
        else:
            at += 1
            continue
        if at % stride:
            at += -at % stride
            continue
        yield at, kinds[at : at + pulses - 1]
        at += pulses
