"""Pictures. Each function draws on the Axes given, or on a new one, and returns it."""

from cvxpsd.plot.maps import plan_position, range_height
from cvxpsd.plot.others import comparison, gains, solution
from cvxpsd.plot.spectra import elevation_velocity, moments, range_velocity, spectrum

__all__ = [
    "comparison",
    "elevation_velocity",
    "gains",
    "moments",
    "plan_position",
    "range_height",
    "range_velocity",
    "solution",
    "spectrum",
]
