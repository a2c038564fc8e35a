"""What is read from a stream: one of its modes, or all of its sweeps."""

import warnings

import numpy as np

from cvxpsd.radar.io.readers.pulses import receivers
from cvxpsd.radar.io.readers.pulses.modes import Mode, modes, shortest_block
from cvxpsd.radar.io.readers.pulses.rays import Rays, as_contents, sweep_numbers
from cvxpsd.radar.io.readers.pulses.stream import Stream
from cvxpsd.radar.io.readers.stored import Contents
from cvxpsd.radar.timing import MIN_PULSES
from cvxpsd.support import checks

_QUIETLY = 0.1  # of the pulses may be left out, as the ends of sweeps are, without a warning


class Scan:
    """A stream, cut into rays of so many `pulses`; by default, the radar's own dwell."""

    def __init__(self, stream: Stream, pulses: int | None) -> None:
        receivers.settle(stream)
        self.stream = stream
        self.pulses = (
            self._dwell() if pulses is None else checks.count("pulses", pulses, MIN_PULSES)
        )
        self.modes = modes(stream, self.pulses)
        if not self.modes:
            raise ValueError(stream.damage or self._why_no_ray())
        if stream.damage:
            warnings.warn(
                f"{stream.path}: {stream.damage}; only what is before is read", stacklevel=3
            )
        left = len(stream.pulses) - self.pulses * sum(len(each.firsts) for each in self.modes)
        if left > max(_QUIETLY * len(stream.pulses), self.pulses):
            warnings.warn(
                f"{left:,} of the {len(stream.pulses):,} pulses in {stream.path} make no whole ray"
                f" of {self.pulses}, between its gaps and changes, and are left out. Another"
                " --pulses may fit them better",
                stacklevel=3,
            )
        self.radars = len({each.setup.radar_id for each in self.modes})
        self.listed = [
            f"mode {i}: {each}"
            + (f", of radar_id {each.setup.radar_id}" if self.radars > 1 else "")
            for i, each in enumerate(self.modes)
        ]
        self.notes = [f"{len(stream.pulses):,} pulses, in rays of {self.pulses}", *self.listed]

    def one_mode(self, number: int | None) -> Contents:
        """By default the one with most rays. Rays between sweeps are left out."""
        mode = self._chosen(number)
        if number is None and len(self.modes) > 1:
            self._warn_of_others(
                f"only mode {self.modes.index(mode)} is read; choose with --mode or use read_volume"
            )
        moving = self.stream.pulses["transition"][mode.firsts]
        if moving.any() and not moving.all():
            warnings.warn(
                f"rays in transition are left out ({moving.sum()}); read_volume keeps them",
                stacklevel=3,
            )
            mode = mode._replace(firsts=mode.firsts[~moving])
        return as_contents(self.stream, self._rays([mode]), self.notes)

    def sweeps(self, join: bool = False) -> list[Contents]:
        """Every ray of the main mode's radar, in the order of time.

        A sweep of the file is split where one Radar cannot describe it. With `join`, the sweeps of
        a file that has one mode stay together.
        """
        radar = self._chosen(None).setup.radar_id
        kept = [each for each in self.modes if each.setup.radar_id == radar and not each.refusal]
        if len(kept) < len(self.modes):
            read = ", ".join(str(self.modes.index(each)) for each in kept)
            self._warn_of_others(f"only mode {read} is read; choose another with --mode")
        if join and len(kept) == 1:
            return [as_contents(self.stream, self._rays(kept), self.notes)]

        firsts = np.sort(np.concatenate([each.firsts for each in kept]))
        numbers = sweep_numbers(self.stream, firsts, self.pulses)
        groups: dict[tuple, list[Mode]] = {}
        for mode in kept:
            its_sweeps = numbers[np.searchsorted(firsts, mode.firsts)]
            pattern = tuple(mode.prt) if len(mode.prt) > 1 else "even"
            for sweep in np.unique(its_sweeps):
                part = mode._replace(firsts=mode.firsts[its_sweeps == sweep])
                groups.setdefault((sweep, id(mode.setup), pattern), []).append(part)
        in_order = sorted(map(self._rays, groups.values()), key=lambda rays: rays.firsts[0])
        return [as_contents(self.stream, rays, self.notes) for rays in in_order]

    def _rays(self, parts: list[Mode]) -> Rays:
        """Of modes that differ in nothing but their even rates."""
        firsts = np.concatenate([each.firsts for each in parts])
        order = np.argsort(firsts)
        prt = min(each.prt for each in parts)
        own = np.repeat([each.prt[0] for each in parts], [len(each.firsts) for each in parts])
        own_prt = own[order] if len(parts) > 1 else None
        return Rays(parts[0].setup, firsts[order], self.pulses, prt, own_prt)

    def _warn_of_others(self, outcome: str) -> None:
        what = "radars" if self.radars > 1 else "modes"
        listed = "; ".join(self.listed)
        warnings.warn(
            f"{self.stream.path} has several {what}, and {outcome}. {listed}", stacklevel=4
        )

    def _chosen(self, number: int | None) -> Mode:
        if number is None:
            mode = max(self.modes, key=self._preference)
        elif checks.count("mode", number, 0) < len(self.modes):
            mode = self.modes[number]
        else:
            raise ValueError(f"--mode must be 0 to {len(self.modes) - 1}, got {number}")
        if mode.refusal:
            raise ValueError(f"its pulses were sent with {mode.refusal}")
        return mode

    def _preference(self, mode: Mode) -> tuple[bool, int]:
        return not mode.refusal, (~self.stream.pulses["transition"][mode.firsts]).sum()

    def _dwell(self) -> int:
        stream = self.stream
        dwell = stream.setups[np.bincount(stream.pulses["setup"]).argmax()].dwell
        if dwell < MIN_PULSES:
            raise ValueError(
                f"it has {len(stream.pulses):,} pulses and does not say how many make a ray; give"
                " --pulses, such as 32"
            )
        return shortest_block(stream, dwell)

    def _why_no_ray(self) -> str:
        count = len(self.stream.pulses)
        if count < self.pulses:
            return f"it has {count:,} pulses, and a ray needs {self.pulses}; give fewer --pulses"
        alternates = any(len(each.receivers.polarizations) > 2 for each in self.stream.setups)
        flags = ", with flags that show H and V in turn" if alternates else ""
        return (
            f"no {self.pulses} of its {count:,} pulses follow each other without a gap or a change"
            f" of sweep or mode{flags}; give fewer --pulses"
        )
