"""One beam at a time: its exact likelihood, the echo that fits it, and its polarimetry."""
