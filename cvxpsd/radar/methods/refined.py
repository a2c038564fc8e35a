"""The default method. parametric/ does the work."""

from dataclasses import replace

from numpy.typing import NDArray

from cvxpsd.radar.method import Estimate, Method
from cvxpsd.radar.methods.convex import ALPHA, LAM, default_parameters
from cvxpsd.radar.parametric.estimator import estimate_peaks
from cvxpsd.radar.preprocessing.gate import Gate


def refined(gates: Gate, noise: NDArray) -> Estimate:
    """Fit Gaussian peaks. `lam` and `alpha` are those that "convex" would have chosen."""
    estimate = estimate_peaks(gates, noise)
    outputs = estimate.outputs | {"smoothing": 0.0}
    if gates.times is None:
        if gates.y.shape[-2] == 1:
            noise = noise * estimate.floor_over_noise().min(axis=1)
        outputs |= default_parameters(gates, noise)
    return replace(estimate, outputs=outputs)


REFINED = Method(
    refined,
    outputs={
        "lam": LAM,
        "alpha": ALPHA,
        "gaussian": "share of the power that a single Gaussian peak describes",
        "smoothing": "width of the smoothing applied along frequency, in bins",
    },
    batched=True,
    corrected=True,
    uneven=True,
    has_errors=True,
    fills_notch=True,
    beam_noise="own",
)
