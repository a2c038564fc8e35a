"""Which channel holds which polarisation: what the settings leave open, and reading by it."""

from typing import IO

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.io.readers.pulses import samples
from cvxpsd.radar.io.readers.pulses.stream import ChannelMap, Pulse, Setup, Stream

_SAMPLED = 64  # pulses whose power shows which channel is co-polar


def settle(stream: Stream) -> None:
    """Complete the receivers of each setup from its pulses."""
    for number, setup in enumerate(stream.setups):
        receivers = setup.receivers
        if (receivers.polarizations and receivers.v is not None) or receivers.polarizations == "H":
            continue
        rows = np.flatnonzero(stream.pulses["setup"] == number)
        is_h = stream.pulses["is_h"][rows]
        sent = receivers.polarizations or _by_flags(is_h, has_two=receivers.v is None)
        v = receivers.v
        if v is None:
            v = 1 if sent == "HV" else _stronger(stream, rows if sent == "V" else rows[~is_h])
        stream.setups[number] = setup._replace(receivers=ChannelMap(sent, v))


def _by_flags(is_h: NDArray, has_two: bool) -> str:
    """What was sent, by how often the pulses' flags change."""
    changes = (is_h[1:] != is_h[:-1]).sum() / max(len(is_h) - 1, 1)
    if changes > 1 / 4:
        return "HVHV" if changes > 3 / 4 else "HHVV"
    return "HV" if has_two else "H"


def _stronger(stream: Stream, rows: NDArray) -> int:
    """The channel with more power in these pulses. A cross-polar echo is 10 dB down or more."""
    power = np.zeros(2)
    with stream.path.open("rb") as file, np.errstate(all="ignore"):
        for row in stream.pulses[rows[:: len(rows) // _SAMPLED + 1]].tolist():
            pulse = Pulse(*row)
            for channel in 0, 1:
                power[channel] += np.nansum(abs(read(file, pulse, channel, 0, pulse.gates)) ** 2)
    return int(power.argmax())


def left_out(setup: Setup) -> list[str]:
    """The recorded channels that are not read, counted from 0."""
    sent, v, _ = setup.receivers
    used = {"H": {0}, "V": {v or 0}, "HV": {0, 1}}.get(sent, {0, v or 0})
    names = [
        f"channel {channel}, " + ("the cross-polar echo" if channel < 2 else "beyond H and V")
        for channel in range(setup.channels)
        if channel not in used
    ]
    if len(sent) > 2 and v:
        names.append("the cross-polar echoes: channel 1 when H is sent, and 0 when V is")
    return names


def channels_of(receivers: ChannelMap, pulse: Pulse) -> tuple[int, ...]:
    """That of each series that is read: H and V, or the only one."""
    sent = receivers.polarizations
    v = receivers.v or 0
    if sent == "HV":
        return (1, 0) if receivers.swapped and not pulse.is_h else (0, 1)
    return (0,) if sent == "H" or (sent != "V" and pulse.is_h) else (v,)


def read(file: IO[bytes], pulse: Pulse, channel: int, first: int, end: int) -> NDArray:
    """Those of these gates that the pulse has, with any phase code taken out."""
    pair = samples.pair_bytes(pulse.encoding)
    count = max(min(end, pulse.gates) - first, 0)
    file.seek(pulse.start + channel * pulse.stride + first * pair)
    values = samples.decode(file.read(count * pair), pulse.encoding, pulse.scale, pulse.offset)
    phase = pulse.second_phase if channel else pulse.first_phase
    return values * np.exp(-1j * np.radians(phase)) if phase else values
