"""Where each name in `cvxpsd.__all__` comes from."""

# ruff: noqa: F401
import cvxpsd.plot as plot
from cvxpsd._version import __version__
from cvxpsd.model.norms import Norm, Stencil
from cvxpsd.model.penalties import TGV, TV, Custom, diff
from cvxpsd.model.smoothness import Constraint
from cvxpsd.model.solution import ConvergenceWarning, Solution
from cvxpsd.model.terms import Penalty
from cvxpsd.problem import Problem
from cvxpsd.radar.geometry import Radar
from cvxpsd.radar.io.readers.recording import read
from cvxpsd.radar.io.readers.volumes import read_volume
from cvxpsd.radar.io.writers.cfradial import to_cfradial
from cvxpsd.radar.pipeline.api import estimate
from cvxpsd.radar.pipeline.calibration import calibrate
from cvxpsd.radar.pipeline.dataset import unfold, velocity_distribution
from cvxpsd.radar.simulation.comparison import compare
from cvxpsd.radar.simulation.simulator import simulate
