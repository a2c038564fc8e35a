"""The default estimator: a Bayesian fit of Gaussian peaks. estimator.py is the way in."""
