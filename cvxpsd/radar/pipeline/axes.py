"""Which axis of a recording holds the elements, and which the pulses."""

from collections.abc import Hashable, Sequence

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
    pulse = last["pulse"]
    if pulse is not None and str(names[pulse]).lower() == "time":
        # Time is a gate axis if a later one could be the pulses.
        later = [i for i in range(pulse + 1, len(names)) if i not in last.values()]
        if any(str(names[i]).lower() not in GATE_NAMES for i in later):
            last["pulse"] = None
    others = [i for i in range(len(names)) if i not in last.values()]
    tail = [others.pop() if axis is None else axis for axis in reversed(last.values())]
    return others + tail[::-1]


def gate_names(count: int) -> tuple[str, ...]:
    return ("gate",) if count == 1 else tuple(f"gate_{i}" for i in range(count))
