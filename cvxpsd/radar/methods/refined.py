"""The default method. parametric/ does the work."""

from cvxpsd.radar.method import Method
from cvxpsd.radar.parametric.estimator import estimate_peaks

_UNUSED = "not used by this method"  # but kept, for the programs that read it

REFINED = Method(
    estimate_peaks,
    outputs={
        "lam": _UNUSED,
        "alpha": _UNUSED,
        "gaussian": "share of the power that a single Gaussian peak describes",
        "smoothing": _UNUSED,
    },
    batched=True,
    corrected=True,
    uneven=True,
    has_errors=True,
    fills_notch=True,
    fits_noise=True,
)
