"""A self-scaling ADMM. docs/solver.md derives it."""
