"""Which axis of a recording holds the elements, and which the pulses."""

from collections.abc import Hashable, Sequence

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.geometry import uniform

# In order of preference: "time" is the pulse axis only if nothing has a better claim.
_NAMES = {
    "element": ("element", "channel", "antenna", "receiver", "sensor", "rx"),
    "pulse": ("pulse", "chirp", "slow_time", "slowtime", "sample", "time"),
}


def find(role: str, names: Sequence[Hashable]) -> int | None:
    plain = [str(name).lower().removesuffix("s") for name in names]
    return next((plain.index(name) for name in _NAMES[role] if name in plain), None)


def arrange(names: Sequence[Hashable], elements: bool) -> list[int]:
    """The order that gives (..., element, pulse), or (..., pulse): by name, or else as they are."""
    last = {role: find(role, names) for role in (("element", "pulse") if elements else ("pulse",))}
    rest = [i for i in range(len(names)) if i not in last.values()]
    if (pulse := last["pulse"]) is not None and str(names[pulse]).lower() == "time":
        unnamed = [i for i in rest if i > pulse and str(names[i]).lower() not in ("gate", "range")]
        if len(unnamed) > (last.get("element", 0) is None):
            raise ValueError(
                f"cannot tell which of the dimensions {tuple(names)} holds the pulses; name it"
                " 'pulse' (on the command line, with --axes)"
            )
    tail = [rest.pop() if axis is None else axis for axis in reversed(last.values())]
    return rest + tail[::-1]


def check_timing(name: str, times: NDArray) -> None:
    """Refuse pulses whose times are not evenly spaced."""
    if times.dtype.kind in "mM":
        times = (times - times[0]) / np.timedelta64(1, "s")
    if times.dtype.kind in "iuf" and len(times) > 2:
        uniform(name, np.diff(times.astype(float)))


def gate_names(count: int) -> tuple[str, ...]:
    return ("gate",) if count == 1 else tuple(f"gate_{i}" for i in range(count))
