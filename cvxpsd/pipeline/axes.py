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
GATE_NAMES = ("gate", "range", "azimuth", "ray")


def find(role: str, names: Sequence[Hashable]) -> int | None:
    plain = [str(name).lower().removesuffix("s") for name in names]
    return next((plain.index(name) for name in _NAMES[role] if name in plain), None)


def arrange(names: Sequence[Hashable], elements: bool) -> list[int]:
    """The order that gives (..., element, pulse), or (..., pulse): by name, or else as they are."""
    last = {role: find(role, names) for role in (("element", "pulse") if elements else ("pulse",))}
    if (pulse := last["pulse"]) is not None and str(names[pulse]).lower() == "time":
        # Time is a gate axis if a later one could be the pulses.
        later = [i for i in range(pulse + 1, len(names)) if i not in last.values()]
        if any(str(names[i]).lower() not in GATE_NAMES for i in later):
            last["pulse"] = None
    rest = [i for i in range(len(names)) if i not in last.values()]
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
