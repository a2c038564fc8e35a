"""ΦDP and ρHV where V is sent a while after H (Sachidananda and Zrnić 1989).

From an H to the next V the phase turns by the Doppler shift plus ΦDP, and from that V to the next H
by the shift minus ΦDP. Their difference gives ΦDP to within 180°. Both correlations also hold the
echo's own fading, which the correlation of each channel with itself measures.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Delay(NamedTuple):
    """From an H to the V that is paired with it.

    Attributes:
        pulses: how many of one polarisation are sent in a row. The next H is as many pairs later.
        steps: the time, in the steps of the pairs' own radar.
    """

    pulses: int
    steps: float


def phase_and_correlation(
    h: NDArray, v: NDArray, valid: NDArray, noises: NDArray, mean: NDArray, delay: Delay
) -> tuple[NDArray, NDArray, NDArray]:
    """Measure each source.

    Args:
        h, v: (G, N, pulses), which are zero where they are not `valid` (G, 1, pulses).
        noises: (2, G, N), the white power in each.
        mean: (G, N), the fitted frequency in cycles a step. It settles the 180°.
        delay: of V.

    Returns:
        ΦDP in degrees; ρHV; and the echo's correlation over the delay. Each is (G, N).
    """
    now, later = slice(None, -delay.pulses), slice(delay.pulses, None)
    pulses, pairs = valid.sum(axis=2), (valid[..., now] & valid[..., later]).sum(axis=2).clip(1)

    def product(first: NDArray, second: NDArray) -> NDArray:
        return np.vecdot(first[..., now], second[..., later]) / pairs

    h_to_v, v_to_h = np.vecdot(h, v) / pulses, product(v, h)
    power_h, power_v = np.array([np.vecdot(x, x).real / pulses for x in (h, v)]) - noises

    phidp = np.angle(h_to_v * v_to_h.conj()) / 2
    left_over = np.angle(h_to_v) - phidp - 2 * np.pi * mean * delay.steps
    phidp = np.where(np.cos(left_over) < 0, phidp + np.pi, phidp)

    # A Gaussian spectrum's log correlation goes as the square of the lag.
    over_two_delays = (abs(product(h, h)) / power_h + abs(product(v, v)) / power_v) / 2
    fading = over_two_delays.clip(max=1) ** 0.25
    rhohv = (abs(h_to_v) + abs(v_to_h)) / 2 / np.sqrt(power_h * power_v) / fading
    return np.degrees(phidp), rhohv.clip(max=1), fading
