"""Every method that `estimate` knows."""

from cvxpsd.radar.method import Method
from cvxpsd.radar.methods.baselines import BASELINES
from cvxpsd.radar.methods.convex import CONVEX
from cvxpsd.radar.methods.debiased.estimator import DEBIASED
from cvxpsd.radar.methods.pulse_pair import PULSE_PAIR
from cvxpsd.radar.methods.refined import REFINED

METHODS: dict[str, Method] = {
    "refined": REFINED,
    "debiased": DEBIASED,
    "convex": CONVEX,
    **BASELINES,
    "pulse-pair": PULSE_PAIR,
}
