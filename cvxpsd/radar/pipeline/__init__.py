"""`estimate`: its settings, its driver, the checks of a fit, and the Dataset that it returns."""
