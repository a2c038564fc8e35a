"""How far to trust a fit: detection, error bars, and the check of the model."""
