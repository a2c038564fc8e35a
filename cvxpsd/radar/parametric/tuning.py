"""The default estimator's fitted constants. docs/estimator.md says where each one enters."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """Refitted by `make tune`, which prints how much each one matters.

    Frequencies are in cycles for the shortest interval between pulses, and logs are natural.
    """

    # How little the tails of a peak are trusted.
    loading_power: float = 0.08  # of the echo's power
    loading_width: float = 2.2  # times the echo's width
    tail_doubt: float = 0.5  # the chance that the tails are as far from Gaussian as the loading

    # What a peak is likely to be, before any data.
    usual_width: float = 0.05
    width_spread: float = 1.0  # the standard deviation of log width
    power_spread: float = 3.0  # of log power, about its first guess
    floor_depth: float = 10.0  # the log of a beam's power over a floor above the known noise
    floor_spread: float = 1.2
    noise_depth: float = 3.0  # the log of a spectrum's lowest level over the floor that is in it

    # How the peaks change with elevation. The sizes are first guesses, which each gate improves on.
    power_scatter: float = 0.2  # the rms of log power about its trend
    width_scatter: float = 0.15
    power_slope: float = 1.2  # the rms slope of that trend, for each degree
    mean_slope: float = 0.03
    width_slope: float = 0.06
    power_degrees: float = 0.3  # over which a slope persists
    mean_degrees: float = 4.0
    width_degrees: float = 0.5
    degrees_of_freedom: float = 1.4  # of Student's t: the fewer, the sooner the prior gives way
    roughness_beams: float = 0.9  # over which the local scale of that is shared
    resolved_beams: float = 0.27  # finer changes of mean and width are no evidence of roughness

    # How many peaks there are.
    parameter_cost: float = 0.9  # in log likelihood; Akaike's criterion has one
    split_gain: float = 3.0  # in log likelihood, from the last peak, for another to be split
    shape_beams: float = 2.0  # over which the evidence for a further peak is pooled

    power_beams: float = 3.0  # over which the fitted power is matched to the beams' own
    skew_bias: float = 0.2  # of a peak's width: the rms bias of a lone beam's fitted mean

    # The last steps, with all the beams at once.
    rough_decibels: float = 2.2  # of scatter in power, past which they are worth their time
    rough_loading: float = 0.03  # as `loading_power`

    # Where the fit starts.
    start_beams: float = 0.4  # over which the first guess is pooled
    start_correlation: float = 0.7  # the first width is read where the correlation falls to this
    start_wide: float = 0.1  # cycles per step: a first width that is doubled
    start_floor_depth: float = 6.0  # as `floor_depth`; a high floor forgives a poor first guess
    jump_cost: float = 1.5  # in log likelihood, for a peak that moves by a cycle between sources
    new_width: float = 0.55  # of a further peak, over that of the strongest


TUNING = Tuning()
