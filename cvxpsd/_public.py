"""Where each name in `cvxpsd.__all__` comes from."""

# ruff: noqa: F401
import cvxpsd.plot as plot
from cvxpsd._version import __version__
from cvxpsd.io.readers.recording import read
from cvxpsd.io.readers.volumes import read_volume
from cvxpsd.io.writers.cfradial import to_cfradial
from cvxpsd.model.norms import Norm, Stencil
from cvxpsd.model.penalties import TGV, TV, Custom, diff
from cvxpsd.model.smoothness import Constraint
from cvxpsd.model.solution import ConvergenceWarning, Solution
from cvxpsd.model.terms import Penalty
from cvxpsd.pipeline.calibration import calibrate
from cvxpsd.pipeline.dataset import unfold, velocity_distribution
from cvxpsd.pipeline.door import estimate
from cvxpsd.problem import Problem
from cvxpsd.radar.geometry import Radar
from cvxpsd.simulation.comparison import compare
from cvxpsd.simulation.simulator import simulate
