"""The outcome for a gate, and the likely cause if the model does not fit it."""

from enum import IntEnum

RAISED_FLOOR = 2.0  # times the noise, past which a floor is taken to have echoes of its own making


class Status(IntEnum):
    OK = 0
    NOISE_ONLY = 1
    NOT_CONVERGED = 2
    BAD_DATA = 3  # too few usable pulses, or values that the arithmetic cannot hold
    MISFIT = 4  # the model does not explain the data


class Estimator(IntEnum):
    """What the default method took a source's spectrum from."""

    PEAKS = 0
    PERIODOGRAM = 1


class Cause(IntEnum):
    NONE = 0
    ARRAY = 1
    GAINS = 2
    OUTSIDE = 3
    NOISE = 4
    UNSTEADY = 5
    COPY = 6
    TARGET = 7
    CLUTTER = 8
    PENALTY = 9
    FOLD = 10


ADVICE = {
    Cause.ARRAY: "the elements are not where the radar says: check the spacing and their order",
    Cause.GAINS: "the elements' gains are off: run cvxpsd calibrate, or use the default method",
    Cause.OUTSIDE: "echoes lie outside or between the angles: add some, or use the default method",
    Cause.NOISE: "the noise that was given is not the data's: correct it, or leave it out",
    Cause.UNSTEADY: "the echo changes within the dwell, from interference or a moving target",
    Cause.COPY: "an echo is a copy of a stronger one: check the receivers' balance and linearity",
    Cause.TARGET: "a steady target, such as a bird or the ground, lies in the weather",
    Cause.CLUTTER: "clutter is wider than its filter: give a width, as clutter= or --clutter-width",
    Cause.PENALTY: "the power is wrong, because a bound or a constraint forbids it: loosen that",
    Cause.FOLD: "the wind changes too fast from ray to ray for dual PRF to tell a velocity's fold",
}
