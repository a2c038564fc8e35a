"""Sparse, smooth power spectra from mixtures of signals."""

from cvxpsd._version import __version__
from cvxpsd.model.penalties import TGV, TV, Custom
from cvxpsd.model.solution import ConvergenceWarning, Solution
from cvxpsd.problem import Problem

__all__ = ["TGV", "TV", "ConvergenceWarning", "Custom", "Problem", "Solution", "__version__"]
