"""From raw samples to a clean gate, which any estimator can take."""
