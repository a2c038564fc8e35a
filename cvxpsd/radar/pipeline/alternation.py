"""H and V that are sent in turn, as HVHV or HHVV, and recorded in one series.

The two are fitted as if they had been sent together, at H's times. That halves the Nyquist velocity
of HVHV, and ΦDP wins it back: a velocity that has aliased turns ΦDP by 180°.
"""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.model.moments import wrap
from cvxpsd.radar.geometry import Radar, pulses_in_a_turn, speed_per_cycle, varied
from cvxpsd.radar.pipeline.job import Job

# Degrees. ΦDP is taken to lie in the 180 from here. It starts at zero, and grows along a ray.
LOWEST_PHIDP = -60.0


def paired_radar(radar: Radar, pulses: int) -> Radar:
    """The radar that would send both polarisations at this one's H pulses."""
    turn = pulses_in_a_turn(radar)
    if pulses % (2 * turn):
        raise ValueError(
            f"{radar.polarizations} needs a multiple of {2 * turn} pulses in a segment,"
            f" got {pulses}"
        )
    prt = radar.prt * np.append(np.ones(turn - 1), turn + 1)
    return varied(radar, polarizations="HV", prt=prt)


def as_pairs(iq: NDArray, radar: Radar) -> NDArray:
    """Sort iq (..., 1, M, pulses) into H and V: (..., 2, M, pulses / 2)."""
    turns = iq.reshape(*iq.shape[:-3], iq.shape[-2], -1, 2, pulses_in_a_turn(radar))
    return np.moveaxis(turns, -2, -4).reshape(*iq.shape[:-3], 2, iq.shape[-2], -1)


def on_the_full_band(job: Job, values: dict[str, NDArray]) -> dict[str, NDArray]:
    """Turn the outputs for pairs into those of `job`, whose pulses are HVHV."""
    speed = speed_per_cycle(job.radar)
    above_lowest = (values["phidp"] - LOWEST_PHIDP) % 360
    aliased = above_lowest >= 180
    mean = wrap(values["mean_velocity"] / speed + aliased / 2)

    bins = values["psd"].shape[-1]
    full_band = np.arange(-bins, bins)
    centre = np.rint(2 * bins * np.nan_to_num(mean))[..., None]
    near_the_mean = (full_band - centre + bins // 2) % (2 * bins) < bins
    psd = values["psd"][..., (full_band + bins // 2) % bins] * near_the_mean
    phidp = LOWEST_PHIDP + above_lowest % 180
    return values | {"psd": psd, "mean_velocity": mean * speed, "phidp": phidp}
