"""How likely a gate's samples are, given its spectra."""
