"""Pictures. Each function draws on the Axes given, or on a new one, and returns it."""

from cvxpsd.plot.others import comparison, gains, solution
from cvxpsd.plot.spectra import elevation_velocity, moments, range_height, spectrum

__all__ = [
    "comparison",
    "elevation_velocity",
    "gains",
    "moments",
    "range_height",
    "solution",
    "spectrum",
]
