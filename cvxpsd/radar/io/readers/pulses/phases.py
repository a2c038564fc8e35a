"""The phase with which each pulse was sent. Taking it out makes the first trip's echo coherent."""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.io.readers.pulses.packets import Packet


class Phases:
    """Follows one radar's pulses in order. An IWRF file may record their phases in six ways."""

    def __init__(self) -> None:
        self.bursts: dict[int, Packet] = {}  # the latest for each channel
        self.code = np.zeros((0, 2))
        self.code_start = -1
        self.in_headers = np.zeros(2, bool)  # whether each channel's burst_arg is in use
        self.has_tx_phase = False  # whether tx_phase_deg is
        self.last = 0.0

    def add_burst(self, packet: Packet) -> None:
        self.bursts[packet["channel_id"]] = packet

    def add_code(self, packet: Packet) -> None:
        """The sequence is taken to start at the next pulse, unless it only repeats the last one."""
        code = _degrees(packet["phase"][: max(packet["seq_length"], 0)])
        if not np.array_equal(code, self.code):
            self.code = code
            self.code_start = -1

    def of(self, pulse: Packet, burst_samples: NDArray) -> tuple[float, float]:
        """Degrees, for the first two channels. One transmitter's phase serves both.

        Args:
            pulse: its header.
            burst_samples: the first channel's, which some radars put before its gates.
        """
        number = pulse["pulse_seq_num"]
        stated = _degrees(pulse["burst_arg"][:2])
        self.in_headers |= stated != 0
        sent = float(_degrees(pulse["tx_phase_deg"]))
        self.has_tx_phase |= sent != 0
        self.code_start = number if self.code_start < 0 else self.code_start
        measured = [
            float(_degrees(burst["phase_deg"]))
            for _, burst in sorted(self.bursts.items())
            if burst["pulse_seq_num"] == number
        ]
        if len(burst_samples) and abs(burst_samples[-1]) > 0:
            phases = [np.angle(burst_samples[-1], deg=True)]
        elif self.in_headers.any():
            phases = list(stated[self.in_headers])
        elif measured:
            phases = measured[:2]
        elif self.has_tx_phase:
            phases = [sent]
        elif len(self.code):
            phases = list(self.code[(number - self.code_start) % len(self.code)])
            phases = phases if self.code[:, 1].any() else phases[:1]
        else:  # the change is the last pulse's phase less this one's
            phases = [(self.last - _degrees(pulse["burst_arg_diff"])[0]) % 360]
        self.last = phases[0]
        return phases[0], phases[-1]


def _degrees(values: NDArray) -> NDArray:
    """With zero for what is missing."""
    return np.where(np.abs(values) <= 720, values, 0.0)
