"""The general path for smoothness: any term that CVXPY turns into cones."""
