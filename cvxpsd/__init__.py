"""Sparse, smooth power spectra from mixtures of signals."""

from cvxpsd import plot
from cvxpsd._version import __version__
from cvxpsd.dataset import unfold, velocity_distribution
from cvxpsd.io.cfradial import to_cfradial
from cvxpsd.io.recording import read
from cvxpsd.model.penalties import TGV, TV, Custom
from cvxpsd.model.solution import ConvergenceWarning, Solution
from cvxpsd.pipeline import estimate
from cvxpsd.problem import Problem
from cvxpsd.radar.geometry import Radar
from cvxpsd.simulator import simulate

__all__ = [
    "TGV",
    "TV",
    "ConvergenceWarning",
    "Custom",
    "Problem",
    "Radar",
    "Solution",
    "__version__",
    "estimate",
    "plot",
    "read",
    "simulate",
    "to_cfradial",
    "unfold",
    "velocity_distribution",
]
