"""Sparse, smooth power spectra from mixtures of signals."""

from cvxpsd import plot
from cvxpsd._version import __version__
from cvxpsd.io.readers.recording import read
from cvxpsd.io.writers.cfradial import to_cfradial
from cvxpsd.model.penalties import TGV, TV, Custom
from cvxpsd.model.solution import ConvergenceWarning, Solution
from cvxpsd.pipeline.calibration import calibrate
from cvxpsd.pipeline.dataset import unfold, velocity_distribution
from cvxpsd.pipeline.door import estimate
from cvxpsd.pipeline.simulator import simulate
from cvxpsd.problem import Problem
from cvxpsd.radar.geometry import Radar

__all__ = [
    "TGV",
    "TV",
    "ConvergenceWarning",
    "Custom",
    "Problem",
    "Radar",
    "Solution",
    "__version__",
    "calibrate",
    "estimate",
    "plot",
    "read",
    "simulate",
    "to_cfradial",
    "unfold",
    "velocity_distribution",
]
