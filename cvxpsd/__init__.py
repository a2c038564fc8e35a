"""Sparse, smooth power spectra from mixtures of signals.

There are two halves: a modelling layer, which is `Problem` and the terms that it takes, and a radar
processor that is built on it. Each name is imported at its first use, with only what it needs.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cvxpsd._version import __version__

if TYPE_CHECKING:
    from cvxpsd import plot
    from cvxpsd.model.losses import Huber
    from cvxpsd.model.norms import Norm, Stencil
    from cvxpsd.model.penalties import TGV, TV, Custom, diff
    from cvxpsd.model.phi import phi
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
    from cvxpsd.radar.pipeline.peaks import peaks
    from cvxpsd.radar.simulation.comparison import compare
    from cvxpsd.radar.simulation.simulator import simulate

__all__ = [
    "TGV",
    "TV",
    "Constraint",
    "ConvergenceWarning",
    "Custom",
    "Huber",
    "Norm",
    "Penalty",
    "Problem",
    "Radar",
    "Solution",
    "Stencil",
    "__version__",
    "calibrate",
    "compare",
    "diff",
    "estimate",
    "peaks",
    "phi",
    "plot",
    "read",
    "read_volume",
    "simulate",
    "to_cfradial",
    "unfold",
    "velocity_distribution",
]

# The module that each name needs.
_MODULES = {
    "TGV": "model.penalties",
    "TV": "model.penalties",
    "Constraint": "model.smoothness",
    "ConvergenceWarning": "model.solution",
    "Custom": "model.penalties",
    "Huber": "model.losses",
    "Norm": "model.norms",
    "Penalty": "model.terms",
    "Problem": "problem",
    "Radar": "radar.geometry",
    "Solution": "model.solution",
    "Stencil": "model.norms",
    "calibrate": "radar.pipeline.calibration",
    "compare": "radar.simulation.comparison",
    "diff": "model.penalties",
    "estimate": "radar.pipeline.api",
    "model": "model.terms",
    "peaks": "radar.pipeline.peaks",
    "phi": "model.phi",
    "plot": "plot",
    "read": "radar.io.readers.recording",
    "read_volume": "radar.io.readers.volumes",
    "simulate": "radar.simulation.simulator",
    "to_cfradial": "radar.io.writers.cfradial",
    "unfold": "radar.pipeline.dataset",
    "velocity_distribution": "radar.pipeline.dataset",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'cvxpsd' has no attribute {name!r}")
    module = import_module(f"cvxpsd.{_MODULES[name]}")
    if name not in globals():  # a subpackage is put there by its import
        globals()[name] = getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
