"""Every method that `estimate` knows."""

from cvxpsd.estimators.baselines import BASELINES
from cvxpsd.estimators.convex import CONVEX
from cvxpsd.estimators.debiased.steps import DEBIASED
from cvxpsd.estimators.method import Method
from cvxpsd.estimators.pulse_pair import PULSE_PAIR
from cvxpsd.estimators.refined.estimator import REFINED

METHODS: dict[str, Method] = {
    "refined": REFINED,
    "debiased": DEBIASED,
    "convex": CONVEX,
    **BASELINES,
    "pulse-pair": PULSE_PAIR,
}
