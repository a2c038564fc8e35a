"""Which axis of a recording holds the elements, and which the pulses."""

from collections.abc import Hashable, Sequence

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.timing import is_even

# In order of preference: "time" is the pulse axis only if nothing has a better claim.
_NAMES = {
    "polarization": ("polarization", "polarisation", "pol"),
    "element": ("element", "channel", "antenna", "receiver", "sensor", "rx"),
    "pulse": ("pulse", "chirp", "slow_time", "slowtime", "sample", "time"),
}
GATE_NAMES = ("gate", "range", "azimuth", "ray")


def find(role: str, names: Sequence[Hashable]) -> int | None:
    plain = [str(name).lower().removesuffix("s") for name in names]
    return next((plain.index(name) for name in _NAMES[role] if name in plain), None)


def arrange(names: Sequence[Hashable], core: Sequence[str]) -> list[int]:
    """The order that puts the axes of these roles last: by name, or else as they are."""
    last = {role: find(role, names) for role in core}
    if (pulse := last["pulse"]) is not None and str(names[pulse]).lower() == "time":
        # Time is a gate axis if a later one could be the pulses.
        later = [i for i in range(pulse + 1, len(names)) if i not in last.values()]
        if any(str(names[i]).lower() not in GATE_NAMES for i in later):
            last["pulse"] = None
    rest = [i for i in range(len(names)) if i not in last.values()]
    tail = [rest.pop() if axis is None else axis for axis in reversed(last.values())]
    return rest + tail[::-1]


def intervals(times: NDArray) -> NDArray | None:
    """Between the pulses; in seconds, if the times are dates. None if they are not numbers."""
    if times.dtype.kind in "mM":
        times = (times - times[0]) / np.timedelta64(1, "s")
    return np.diff(times.astype(float)) if times.dtype.kind in "iuf" and len(times) > 2 else None


def check_timing(name: str, times: NDArray, prt: float | NDArray = 1.0) -> None:
    """Refuse pulses whose times, in any unit, are not in proportion to the intervals `prt`."""
    if (found := intervals(times)) is None or is_even(found / np.resize(prt, len(found))):
        return
    if np.ndim(prt) and is_even(found) and (times.dtype.kind in "iu" or found[0] == 1):
        return  # they only number the pulses
    raise ValueError(
        f"{name} has intervals of {found.min():g} to {found.max():g}, unlike the radar's. For"
        " staggered or uneven pulses, give prt as a list of them. Mark dropped pulses with NaN"
    )


def gate_names(count: int) -> tuple[str, ...]:
    return ("gate",) if count == 1 else tuple(f"gate_{i}" for i in range(count))
