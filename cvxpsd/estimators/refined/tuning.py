"""The default estimator's fitted constants. docs/estimator.md says where each one enters."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """Fitted by `make tune`, which prints how much each one matters."""

    # The first guess.
    start_beams: float = 0.7  # the ridge periodogram is smoothed over this much of the sky
    first_beams: float = 0.25  # and then the periodogram that it gives, over this much
    hump_width: float = 0.88  # of that periodogram's width, which smoothing and leakage raise

    # The Gaussian fit. The variances are first guesses, which each gate improves on.
    power_scatter: float = 0.03  # of log power, from one source to the next
    power_walk: float = 0.06  # of log power's random walk, for each degree
    power_curve: float = 0.7  # of its smooth curve
    mean_walk: float = 0.0002  # the same for the mean, in cycles per pulse
    mean_curve: float = 0.01
    width_scatter: float = 0.06  # of log width, from one source to the next
    curve_degrees: float = 11.0  # over which a smooth curve keeps its value
    apart: float = 0.4  # of the sources in one beam, the share that is taken to move alone
    tail_level: float = 0.13  # of a source's mean: bins below it are mostly leakage, and count less
    tail_pedestal: float = 10.0  # that level rises by this many times the fitted pedestal

    # The contest between shapes.
    gaussian_share: float = 0.67  # of the guess that separates the sources; the rest is the first
    local_beams: float = 2.0  # over which shapes are pooled and scored
    local_gain: float = 1.7  # how much more the nearby bins count than the whole band; at most 2
    lenient: float = 0.12  # of a source's mean: what lies below it is judged as if under noise
    outlier: float = 7.0  # the most that one bin can count against a shape, in log likelihood
    head_start: float = 4.0  # of the simpler shape, likewise
    temper: float = 0.45  # on the log likelihood, since neighbouring bins are not independent

    matched_beams: float = 6.0  # over which the power is matched to that of plain beams


TUNING = Tuning()
