"""Sparse, smooth power spectra from mixtures of signals."""

from typing import TYPE_CHECKING, Any

from cvxpsd._version import __version__

if TYPE_CHECKING:
    from cvxpsd._public import *  # noqa: F403

# ruff: noqa: F405
__all__ = [
    "TGV",
    "TV",
    "Constraint",
    "ConvergenceWarning",
    "Custom",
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
    "plot",
    "read",
    "read_volume",
    "simulate",
    "to_cfradial",
    "unfold",
    "velocity_distribution",
]


def __getattr__(name: str) -> Any:
    """Import everything at the first use. It takes a second, which `cvxpsd --help` cannot spare."""
    if not name.startswith("_"):
        import cvxpsd._public as public

        globals().update({each: getattr(public, each) for each in __all__})
    if name not in globals():
        raise AttributeError(f"module 'cvxpsd' has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
